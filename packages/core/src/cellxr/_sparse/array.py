"""`SparseArray`: NumPy's interface to a sparse matrix."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from cellxr._sparse import indexing
from cellxr._sparse.fill import Fill
from cellxr._sparse.matrix import Matrix, compressed


class SparseArray(np.lib.mixins.NDArrayOperatorsMixin):
    """A sparse matrix that behaves as a NumPy array, so that xarray can hold it."""

    ndim = 2

    def __init__(self, matrix: Any, fill_value: Any = 0) -> None:
        kind = sparse.csc_array if matrix.format == "csc" else sparse.csr_array
        stored = kind(matrix)
        if not stored.has_canonical_format:
            stored = stored.copy()
            stored.sum_duplicates()
        self._matrix = Matrix(stored, Fill.constant(fill_value, stored.dtype))

    @classmethod
    def _wrap(cls, matrix: Any) -> SparseArray:
        stored = compressed(matrix.format, matrix.shape, matrix.data, matrix.indices, matrix.indptr)
        return cls._of(Matrix(stored, Fill.constant(0, matrix.dtype)))

    @classmethod
    def _of(cls, matrix: Matrix) -> SparseArray:
        array = cls.__new__(cls)
        array._matrix = matrix
        return array

    shape = property(lambda self: self._matrix.shape)
    dtype = property(lambda self: self._matrix.dtype)
    size = property(lambda self: self.shape[0] * self.shape[1])
    nnz = property(lambda self: self._matrix.stored.nnz)
    T = property(lambda self: self.transpose())

    @property
    def nbytes(self) -> int:
        stored = self._matrix.stored
        return stored.data.nbytes + stored.indices.nbytes + stored.indptr.nbytes

    def to_scipy(self) -> Any:
        return self._matrix.stored

    def transpose(self, axes: Any = (1, 0)) -> SparseArray:
        return self if tuple(axes) == (0, 1) else self._of(self._matrix.transpose())

    def astype(self, dtype: Any, **options: Any) -> SparseArray:
        matrix = self._matrix
        return self._of(matrix.with_values(matrix.values.astype(dtype), Fill.constant(0, dtype)))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        result = indexing.getitem(self._matrix, key)
        return self._of(result) if isinstance(result, Matrix) else result

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return np.asarray(self._matrix.to_dense(), dtype)

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, **options: Any) -> Any:
        return getattr(ufunc, method)(*_dense(inputs), **options)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func is np.transpose:
            return self.transpose(*args[1:], **kwargs)
        if func is np.moveaxis and np.array_equal(args[1], args[2]):
            return self
        return func(*_dense(args), **{name: _dense(value) for name, value in kwargs.items()})


def _dense(value: Any) -> Any:
    if isinstance(value, list | tuple):
        return type(value)(map(_dense, value))
    return np.asarray(value) if isinstance(value, SparseArray) else value
