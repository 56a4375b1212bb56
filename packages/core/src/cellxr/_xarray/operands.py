"""Keeps a lazy sparse matrix sparse in `concat`, `reindex` and `align`.

There xarray hands its lazy wrappers to `np.asarray`, unless they are duck arrays. They cannot
always be, since xarray reads a duck array to print it. But it asks NumPy for the operands' common
type first, so ours become duck arrays at that question, until they are read.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr
from xarray.core import indexing


class _Operand:
    array: Any
    dtype: Any
    _is_wanted = False

    @property
    def _is_loaded(self) -> bool:
        return isinstance(self.array, indexing.NumpyIndexingAdapter)

    def get_duck_array(self) -> Any:
        self._is_wanted = False
        return super().get_duck_array()  # type: ignore[misc]

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        from cellxr._sparse.operands import replace  # imports scipy

        if func in (np.ndim, np.shape):
            return getattr(self, func.__name__)
        convert = _announced if func is np.result_type else _Operand.get_duck_array
        args, kwargs = replace((args, kwargs), _Operand, convert)
        return func(*args, **kwargs)

    def __getattr__(self, name: str) -> Any:
        if name == "__array_ufunc__" and (self._is_wanted or self._is_loaded):
            return NotImplemented  # xarray only asks whether there is one
        raise AttributeError(name)

    def astype(self, dtype: Any, **options: Any) -> Any:
        return self.get_duck_array().astype(dtype, **options)

    def transpose(self, order: Any) -> Any:
        turned = self.array.transpose(order)
        if not isinstance(turned, indexing.ExplicitlyIndexed):
            return turned
        protected = _Uncached(turned)  # type: ignore[arg-type]
        return _Cached(protected) if isinstance(self, _Cached) else protected

    def _repr_inline_(self, width: int) -> str:
        if not self._is_loaded:
            return "..."
        values = self.get_duck_array()
        if isinstance(values, np.ndarray):
            return xr.core.formatting.format_array_flat(values, width)
        return values._repr_inline_(width)


def _announced(operand: _Operand) -> np.dtype:
    operand._is_wanted = True
    return operand.dtype


class _Cached(_Operand, indexing.MemoryCachedArray):
    pass


class _Uncached(_Operand, indexing.CopyOnWriteArray):
    pass


def _as_operand(data: Any) -> Any:
    if type(data) is indexing.MemoryCachedArray:
        return _Cached(data.array)
    return _Uncached(data.array) if type(data) is indexing.CopyOnWriteArray else data


class SparseVariable(xr.Variable):
    """Swaps xarray's wrappers, which it adds on opening and renews in each copy, for ours."""

    __slots__ = ()

    @xr.Variable.data.setter  # type: ignore[attr-defined]
    def data(self, data: Any) -> None:
        xr.Variable.data.fset(self, _as_operand(data))  # type: ignore[attr-defined]

    def _replace(self, *args: Any, **changes: Any) -> Any:
        new = super()._replace(*args, **changes)
        new._data = _as_operand(new._data)
        return new if isinstance(new._data, indexing.ExplicitlyIndexed) else new.to_base_variable()
