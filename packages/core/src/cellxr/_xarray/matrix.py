"""A lazy matrix that xarray takes for a duck array.

xarray makes its own kind of lazy array dense in `concat`, `reindex` and `align`, and hands it to
flox in `groupby`. It does neither to a duck array. Ours reads its values when NumPy asks for
them, and its variable reads them for `.data` and `.load()`, as with any other backend.
"""

from __future__ import annotations

import html
import sys
from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing

from cellxr._xarray.lazy import LazyArray, LazyVariable, Wrapper, unwrapped
from cellxr._xarray.printing import is_printing

_NEED_NO_VALUES = (np.ndim, np.shape, np.size)
_DATA_SLOT: Any = xr.Variable._data  # type: ignore[misc]


class LazyMatrix(Wrapper, np.lib.mixins.NDArrayOperatorsMixin):
    """`inner` is a `LazyArray` within xarray's wrappers for caching and assignment."""

    ndim = 2

    def __init__(self, inner: Any) -> None:
        self.inner, self.shape, self.dtype = inner, inner.shape, inner.dtype
        self.size = inner.size

    @property
    def is_lazy(self) -> bool:
        return isinstance(unwrapped(self), LazyArray)

    def read(self) -> Any:
        return self.inner.get_duck_array()

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        values = self.read()
        return np.array(values, dtype) if copy else np.asarray(values, dtype)

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        from cellxr._sparse.operands import replace  # imports scipy

        if func in _NEED_NO_VALUES and len(args) == 1 and not kwargs:
            return getattr(self, func.__name__)
        convert = (lambda matrix: matrix.dtype) if func is np.result_type else LazyMatrix.read
        args, kwargs = replace((args, kwargs), LazyMatrix, convert)
        return func(*args, **kwargs)

    def __array_ufunc__(self, ufunc: Any, method: str, *args: Any, **kwargs: Any) -> Any:
        return self.__array_function__(getattr(ufunc, method), (), args, kwargs)

    def __getattr__(self, name: str) -> Any:
        # Libraries probe for attributes, which must not start a read.
        is_known = hasattr(np.ndarray, name) or name in ("to_scipy", "nnz", "fill_value")
        if name[0] == "_" or not is_known or name == "nbytes":
            raise AttributeError(name)
        return getattr(self.read(), name)

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: Any) -> Any:
        """Outer indexing stays lazy. xarray spells it with arrays of shapes (n, 1) and (1, m)."""
        parts = indexing.expanded_indexer(key, 2) if isinstance(key, tuple) and len(key) < 3 else ()
        shapes = [part.shape for part in parts if isinstance(part, np.ndarray)]
        is_grid = len(shapes) == 2 and shapes[0][1:] == (1,) and shapes[1][:-1] == (1,)
        is_outer = is_grid or [len(shape) for shape in shapes] == [1]
        if not is_outer or not all(
            isinstance(p, slice) or np.asarray(p).dtype.kind == "i" for p in parts
        ):
            return self.read()[key]
        outer = tuple(part.ravel() if isinstance(part, np.ndarray) else part for part in parts)
        return as_duck(self.inner.oindex[indexing.OuterIndexer(outer)])

    def transpose(self, order: Any = (1, 0)) -> Any:
        turned = self.inner.transpose(order)  # which drops xarray's wrappers
        is_cached = isinstance(self.inner, indexing.MemoryCachedArray)
        return as_duck(protected(turned, is_cached) if self.is_lazy else turned)

    def __copy__(self) -> LazyMatrix:
        """As in xarray, loading a copy does not load the original."""
        is_cached = isinstance(self.inner, indexing.MemoryCachedArray)
        return LazyMatrix(indexing.MemoryCachedArray(self.inner.array) if is_cached else self.inner)

    def _repr_inline_(self, width: int) -> str:
        if self.is_lazy:
            return "lazy, sparse" if unwrapped(self).tree.is_sparse else "lazy, dense"
        values = self.read()
        if isinstance(values, np.ndarray):
            return xr.core.formatting.format_array_flat(values, width)
        return values._repr_inline_(width)

    def __repr__(self) -> str:
        if not self.is_lazy:
            return repr(self.read())
        rows, columns = self.shape
        return f"[{rows:,} x {columns:,} values with dtype={self.dtype}: {self._repr_inline_(0)}]"

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(repr(self))}</pre>"


def protected(lazy: LazyArray, cache: bool) -> Any:
    """`lazy` in the wrappers that `xr.open_dataset` puts around a backend's arrays."""
    assignable = indexing.CopyOnWriteArray(lazy)  # type: ignore[arg-type]
    return indexing.MemoryCachedArray(assignable) if cache else assignable


def as_duck(data: Any) -> Any:
    """A matrix in xarray's wrappers as a `LazyMatrix`, or as its values if they have been read."""
    if not isinstance(data, indexing.MemoryCachedArray | indexing.CopyOnWriteArray):
        return data
    if isinstance(inner := unwrapped(data), indexing.NumpyIndexingAdapter):
        return inner.array
    return LazyMatrix(data) if isinstance(inner, LazyArray) and data.ndim == 2 else data


class MatrixVariable(LazyVariable):
    """Holds a `LazyMatrix`, and gives out only its values."""

    __slots__ = ()

    @property
    def _data(self) -> Any:
        data = _DATA_SLOT.__get__(self)
        # `xr.DataArray(ds.X)` moves this to a plain variable, which never loads a duck array.
        is_moving = sys._getframe(1).f_code.co_name == "as_compatible_data"
        return data.inner if is_moving and isinstance(data, LazyMatrix) else data

    @_data.setter
    def _data(self, data: Any) -> None:
        _DATA_SLOT.__set__(self, data)

    @property
    def data(self) -> Any:
        if not isinstance(self._data, LazyMatrix):
            return super().data
        # To print a duck array, xarray asks for its `.data`.
        return self._data if is_printing() else self._data.read()

    @data.setter
    def data(self, data: Any) -> None:
        xr.Variable.data.fset(self, as_duck(data))  # type: ignore[attr-defined]

    @property
    def _in_memory(self) -> bool:
        return self._plain()._in_memory

    def _plain(self) -> xr.Variable:
        """The variable as another backend would have made it."""
        data = self._data.inner if isinstance(self._data, LazyMatrix) else self._data
        return xr.Variable(self._dims, data, self._attrs, self._encoding, fastpath=True)

    def _replace(self, *args: Any, **changes: Any) -> Any:
        new = super()._replace(*args, **changes)
        new._data = (
            new._data.__copy__() if isinstance(new._data, LazyMatrix) else as_duck(new._data)
        )
        return new if isinstance(new._data, LazyMatrix | LazyArray) else new._plain()

    def __getitem__(self, key: Any) -> Any:
        part = self._plain()[key]
        return self._replace(dims=part.dims, data=part._data)

    def __setitem__(self, key: Any, value: Any) -> None:
        self._plain()[key] = value

    def transpose(self, *dims: Any, **options: Any) -> Any:
        order = self._plain().transpose(*dims, **options).dims
        if order == self.dims:
            return self.copy(deep=False)
        return self._replace(dims=order, data=indexing.as_indexable(self._data).transpose((1, 0)))

    def load(self, **options: Any) -> Any:
        self._data = self._plain().load(**options)._data
        return self

    async def load_async(self, **options: Any) -> Any:
        self._data = (await self._plain().load_async(**options))._data
        return self

    def chunk(self, *args: Any, **options: Any) -> Any:
        plain = self._plain()
        lazy = LazyVariable(self.dims, plain._data, self.attrs, self.encoding, fastpath=True)
        return lazy.chunk(*args, **options)
