"""Any variable as an expression tree: lazy, in memory or computed by dask."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._array.array import Array, Node
from cellxr._array.blocks import Sparsified
from cellxr._array.in_memory import DeferredArray, as_array
from cellxr._array.joined import Joined
from cellxr._array.runs import Selection
from cellxr._array.values import Values, is_sparse, sparse_dtype
from cellxr._sparse import SparseArray, densify, matrix_of
from cellxr._xarray.inputs import column_values
from cellxr._xarray.lazy import is_dask, tree_of


def array_of(variable: xr.Variable) -> Array:
    """The values in the order of the variable's dimensions. Nothing is read or computed yet."""
    if variable.ndim == 1 and (
        variable.dtype.kind in "OSUT" and isinstance(variable.dtype, np.dtype)
    ):
        return _text_column(variable)
    if (tree := tree_of(variable)) is not None:
        return tree
    if is_dask(variable):
        return _from_dask(variable)
    return as_array(column_values(variable)) if variable.ndim == 1 else in_memory(variable.data)


def in_memory(values: Any) -> Array:
    if not isinstance(values, SparseArray):
        return as_array(values if is_sparse(values) else np.asarray(values))
    if not np.any(values.fill_value):
        return as_array(values.to_scipy())
    # Dividing by each cell's total leaves NaN in empty cells, and the rest as sparse as it was.
    return _Filled(values) if np.all(values.fill_value) else Sparsified(_Filled(values))


def _text_column(variable: xr.Variable) -> Array:
    """With the pandas text dtype that it was stored with, which xarray cannot hold."""
    if (missing := variable.encoding.get("missing_text")) is None:
        return DeferredArray(variable.shape, object, lambda: variable.values)
    dtype = pd.StringDtype(na_value=pd.NA if missing == "NA" else np.nan)
    return DeferredArray(variable.shape, dtype, lambda: pd.array(variable.values, dtype))


class _Filled(Array):
    """A `SparseArray` in which what is not stored is not zero."""

    def __init__(self, values: SparseArray) -> None:
        self._values, self.shape, self.dtype = values, values.shape, values.dtype
        self.scan_axis = int(matrix_of(values).layout == "csc")

    def read(self, selection: Selection) -> Values:
        rows, columns = (runs.key() for runs in selection)
        if self.scan_axis:
            return np.asarray(self._values[:, columns][rows, :])
        return np.asarray(self._values[rows, :][:, columns])


class DaskBlock(Node):
    """One block of a dask array. Each read computes it, until `result` is set."""

    def __init__(self, task: Any, shape: tuple[int, ...], dtype: Any, sparse_axis: int | None):
        self.shape, self.dtype = shape, dtype
        self.is_sparse, self.scan_axis = sparse_axis is not None, sparse_axis or 0
        #: A `dask.delayed` that gives the block as dask computes it.
        self.task = task
        self.result: Array | None = None

    def read(self, selection: Selection) -> Values:
        axis = self.scan_axis if self.is_sparse else None
        result = self.result or as_array(block_values(self.task.compute(), axis))
        return result.read(selection)

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        return 0 if self.result is None else self.result.slice_bytes(selection)


def block_values(block: Any, sparse_axis: int | None) -> Values:
    """A computed block as CSR (axis 0), as CSC (axis 1) or dense."""
    array = in_memory(block)
    if sparse_axis is None:
        return densify(array.load()) if array.is_sparse else array.load()
    return (
        (array if array.is_sparse else Sparsified(array))
        .load()
        .asformat(("csr", "csc")[sparse_axis])
    )


def sparse_axis_of(variable: xr.Variable) -> int | None:
    """The axis by which a chunked matrix is compressed, or None if it is a dense one.

    xarray's own blocks are dense. The encoding, which arithmetic drops, says what they came from.
    """
    array, encoding = variable.data, variable.encoding
    if variable.ndim != 2 or variable.dtype.kind not in "biufc":
        return None
    if encoding.get("layout") in ("csr", "csc"):
        stored = encoding["stored_dims"]
        return int((encoding["layout"] == "csc") != (variable.dims == stored[::-1]))
    has_sparse_blocks = isinstance(array._meta, SparseArray) or is_sparse(array._meta)
    return int(np.argmax(array.numblocks)) if has_sparse_blocks else None


def _from_dask(variable: xr.Variable) -> Array:
    """The graph is not optimised: fusing would hide the tasks that other variables share."""
    array, sparse_axis = variable.data, sparse_axis_of(variable)
    tasks, dtype = (
        array.to_delayed(optimize_graph=False),
        np.dtype(object) if array.dtype.kind in "SUT" else array.dtype,
    )
    dtype = dtype if sparse_axis is None else sparse_dtype(dtype)

    def tree(position: tuple[int, ...]) -> Array:
        if (axis := len(position)) == array.ndim:
            shape = tuple(own[number] for own, number in zip(array.chunks, position, strict=True))
            return DaskBlock(tasks[position], shape, dtype, sparse_axis)
        parts = [tree((*position, number)) for number in range(array.numblocks[axis])]
        return parts[0] if len(parts) == 1 else Joined(parts, axis, dtype)

    return tree(())
