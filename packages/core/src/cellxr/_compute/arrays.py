"""Any variable as an `Array`: lazy, in memory or computed by dask."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._array.array import Array, Values
from cellxr._array.blocks import Sparsified
from cellxr._array.in_memory import DeferredArray, as_array
from cellxr._array.runs import Selection
from cellxr._array.values import is_sparse, sparse_dtype
from cellxr._compute.tracing import is_dask, mosaic_of
from cellxr._sparse import SparseArray
from cellxr._xarray.inputs import column_values
from cellxr._xarray.lazy import LazyArray, lazy_array_of


def array_of(variable: xr.Variable) -> Array:
    """The values in the order of the variable's dimensions. Nothing is read or computed yet."""
    if (mosaic := mosaic_of(variable)) is not None:
        return mosaic
    lazy = lazy_array_of(variable)
    if lazy is not None and list(lazy.order) == sorted(lazy.order):
        return _Guarded(lazy)
    if variable.ndim == 1 and not (is_dask(variable) and variable.dtype.kind in "biufc"):
        return _column(variable)
    return _Computed(variable.data) if is_dask(variable) else in_memory(variable.data)


def in_memory(values: Any) -> Array:
    if not isinstance(values, SparseArray):
        return as_array(values if is_sparse(values) else np.asarray(values))
    if not np.any(values.fill_value):
        return as_array(values.to_scipy())
    # Dividing by each cell's total leaves NaN in empty cells, and the rest as sparse as it was.
    return _Filled(values) if np.all(values.fill_value) else Sparsified(_Filled(values))


def _column(variable: xr.Variable) -> Array:
    dtype, missing = variable.dtype, variable.encoding.get("missing_text")
    if isinstance(dtype, np.dtype) and dtype.kind in "OSUT":
        dtype = np.dtype(object)
        if missing is not None:
            dtype = pd.StringDtype(na_value=pd.NA if missing == "NA" else np.nan)

    def read() -> Values:
        values = column_values(variable)
        return pd.array(values, dtype) if isinstance(dtype, pd.StringDtype) else values

    return DeferredArray(variable.shape, dtype, read)


class _Guarded(Array):
    """A stored array whose errors name its file."""

    def __init__(self, lazy: LazyArray) -> None:
        self._element, self._view = lazy.element, lazy.view()
        self.shape, self.dtype, self.name = lazy.shape, self._view.dtype, lazy.element.name
        self.is_sparse, self.scan_axis = self._view.is_sparse, self._view.scan_axis

    @property
    def grain(self) -> tuple[int, ...]:
        return self._view.grain

    def read(self, selection: Selection) -> Values:
        return self._element.handle.guarded(self.name, lambda: self._view.read(selection))


class _Filled(Array):
    """A `SparseArray` in which what is not stored is not zero."""

    def __init__(self, values: SparseArray) -> None:
        self._values, self.shape, self.dtype = values, values.shape, values.dtype
        self.scan_axis = int(values._matrix.layout == "csc")

    def read(self, selection: Selection) -> Values:
        rows, columns = (runs.key() for runs in selection)
        if self.scan_axis:
            return np.asarray(self._values[:, columns][rows, :])
        return np.asarray(self._values[rows, :][:, columns])


class _Computed(Array):
    """A dask array. Each read computes the blocks that it touches."""

    def __init__(self, array: Any) -> None:
        self._array, self.shape = array, array.shape
        self.is_sparse = isinstance(array._meta, SparseArray) or is_sparse(array._meta)
        is_text = array.dtype.kind in "SUT"
        self.dtype = np.dtype(object) if is_text else array.dtype
        if self.is_sparse:
            self.dtype = sparse_dtype(array.dtype)
        self.scan_axis = int(np.argmax(array.numblocks))

    def block_edges(self, selection: Selection, budget: int) -> list[int]:
        edges = np.cumsum([0, *self._array.chunks[self.scan_axis]])
        return np.unique(np.searchsorted(selection[self.scan_axis].indices(), edges)).tolist()

    def read(self, selection: Selection) -> Values:
        import scipy.sparse as sp

        array = self._array
        for axis, runs in enumerate(selection):
            array = array[(*[slice(None)] * axis, runs.key())]
        values = in_memory(array.compute()).load()
        if self.is_sparse:
            values = values.astype(self.dtype, copy=False)
            return (sp.csr_array, sp.csc_array)[self.scan_axis](values)
        return values.toarray() if is_sparse(values) else values
