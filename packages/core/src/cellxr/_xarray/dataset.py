"""Building the Dataset."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from cellxr._array.array import Array
from cellxr._base.errors import UsageError
from cellxr._model.label_arrays import RememberedLabels, UniqueLabels
from cellxr._model.names import printable_attrs
from cellxr._model.variables import MATRIX_SLOTS, Address, Variable, plan_dataset
from cellxr._registry.handle import DatasetHandle
from cellxr._registry.stored import Stored
from cellxr._xarray.columns import ColumnVariable, LazyColumn
from cellxr._xarray.labels import LabelIndex, label_variable
from cellxr._xarray.lazy import LazyArray, LazyVariable
from cellxr._xarray.matrix import MatrixVariable, protected

#: With `chunks=`, xarray makes every block dense.
DENSE_BLOCK_BYTES = 128_000_000


@dataclass(frozen=True)
class Presentation:
    """The keywords that every engine takes, and that no plugin sees."""

    drop_variables: str | Iterable[str] | None = None
    gene_index: str | None = None
    sparse: bool | None = None

    def __post_init__(self) -> None:
        if self.sparse is not None and not isinstance(self.sparse, bool):
            raise UsageError(f"sparse takes None, True or False, not {self.sparse!r}")
        names = self.drop_variables
        dropped = [names] if isinstance(names, str) else [] if names is None else list(names)
        object.__setattr__(self, "drop_variables", dropped)


def build_dataset(
    handle: DatasetHandle, presentation: Presentation, *, defer_labels: bool = False
) -> xr.Dataset:
    """The coordinates have no xarray index yet: `open_dataset` adds them, unless told not to."""
    dropped, elements = set(presentation.drop_variables or ()), handle.elements
    gene_index, sparse = presentation.gene_index, presentation.sparse
    plan = plan_dataset(elements, gene_index, sparse, dropped, defer_labels)
    coords, trees = {}, {axis: _label_trees(handle, axis) for axis in ("cell", "gene")}
    for dim, labels in plan.labels.items():
        index = labels.index
        if labels.axis is not None:
            index = LabelIndex.of(*trees[labels.axis], index)
        coords[dim] = label_variable(dim, index, labels.stored_name)
    variables = {name: _variable(own, handle, sparse) for name, own in plan.variables.items()}
    if plan.labels["cell"].index is None and "cell_original" in variables:
        # xarray never loads an index. Through this variable, `load()` reads the labels for it.
        variables["cell_original"] = lazy_variable(("cell",), trees["cell"][1], {"slot": "index"})
    attrs = printable_attrs(elements.mapping("attrs"), handle.label)
    kept = {dim: variable for dim, variable in coords.items() if dim not in dropped}
    dataset = xr.Dataset(variables, xr.Coordinates(kept, indexes={}), attrs)
    dataset.encoding = {
        "source": handle.label,
        "format": handle.opened.format.name,
        "cellxr": handle,
    }
    dataset.set_close(handle.close)
    return dataset


def _label_trees(handle: DatasetHandle, axis: str) -> tuple[Array, Array]:
    address = Address("index", axis)
    stored = RememberedLabels(Stored(handle, address, handle.array(address, None)))
    return UniqueLabels(stored), stored


def with_indexes(dataset: xr.Dataset) -> xr.Dataset:
    labels = {dim: dataset.variables[dim] for dim in dataset.dims if dim in dataset.coords}
    indexed = dataset.assign_coords(xr.Coordinates(labels))
    indexed.set_close(dataset._close)
    return indexed


def _variable(variable: Variable, handle: DatasetHandle, sparse: bool | None) -> xr.Variable:
    if not isinstance(variable.values, Array) or variable.address is None:
        return column_variable(variable.dims, variable.values, variable.encoding)
    tree = Stored(handle, variable.address, variable.values, sparse)
    return lazy_variable(variable.dims, tree, {**variable.encoding, **tree.encoding})


def column_variable(dims: tuple[str, ...], values: Any, encoding: dict[str, Any]) -> xr.Variable:
    """A variable over one axis of values in memory, or over a `LazyArray` of text or categories."""
    if isinstance(values, np.ndarray) and not values.dtype.hasobject:
        return xr.Variable(dims, values, encoding=encoding)
    return ColumnVariable(dims, LazyColumn(values), None, encoding, fastpath=True)


def lazy_variable(
    dims: tuple[Any, ...], tree: Array, encoding: Mapping[str, Any], *, cache: bool | None = None
) -> xr.Variable:
    """A variable over `tree`. Without `cache`, it lacks the wrappers that `open_dataset` adds."""
    lazy, encoding = LazyArray(tree), dict(encoding)
    if tree.ndim == 1 and (not isinstance(tree.dtype, np.dtype) or tree.dtype.hasobject):
        return column_variable(dims, lazy, encoding)
    if tree.ndim > 1:
        encoding["stored_dims"] = dims
        encoding["layout"] = ("csr", "csc")[tree.scan_axis] if tree.is_sparse else "dense"
        encoding.pop("preferred_chunks", None)
        # Only where needed: xarray warns of any chunks that cut across the preferred ones.
        if math.prod(blocks := _dense_blocks(tree)) < math.prod(tree.shape):
            encoding["preferred_chunks"] = dict(zip(dims, blocks, strict=True))
    is_matrix = tree.is_sparse or (
        encoding.get("slot") in MATRIX_SLOTS and tree.dtype.kind in "biufc"
    )
    variable = (MatrixVariable if is_matrix else LazyVariable)(dims, lazy, None, encoding, True)
    if cache is not None:
        variable.data = protected(lazy, cache)
    return variable


def _dense_blocks(array: Array) -> list[int]:
    """Whole slices along the scan axis, as many as fit."""
    block = [max(length, 1) for length in array.shape]
    for axis in sorted(range(array.ndim), key=lambda axis: axis != array.scan_axis):
        others = math.prod(block) // block[axis] * array.dtype.itemsize
        if (fitting := max(1, DENSE_BLOCK_BYTES // max(others, 1))) < block[axis]:
            grain = array.grain[axis]
            block[axis] = fitting // grain * grain or fitting
    return block
