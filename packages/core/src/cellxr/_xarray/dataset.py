"""Building the Dataset."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.indexes import PandasIndex

from cellxr._array.array import Array
from cellxr._base.errors import UsageError
from cellxr._model.names import printable_attrs
from cellxr._model.variables import Variable, plan_dataset
from cellxr._registry.handle import DatasetHandle
from cellxr._xarray.columns import ColumnVariable, LazyColumn
from cellxr._xarray.lazy import Element, LazyArray, shown_dtype
from cellxr._xarray.operands import SparseVariable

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


def build_dataset(handle: DatasetHandle, presentation: Presentation) -> xr.Dataset:
    dropped, elements = set(presentation.drop_variables or ()), handle.elements
    plan = plan_dataset(elements, presentation.gene_index, presentation.sparse, dropped)
    coords: dict[Any, xr.Variable] = {}
    indexes = {
        dim: PandasIndex(labels.rename(dim), dim, coord_dtype=np.dtype(object), fastpath=True)
        for dim, labels in plan.indexes.items()
        if dim not in dropped
    }
    for dim, index in indexes.items():
        coords |= index.create_variables()
        if (name := plan.index_names.get(dim)) is not None:
            coords[dim].encoding["stored_name"] = name
    variables = {
        name: _variable(variable, handle, presentation.sparse)
        for name, variable in plan.variables.items()
    }
    attrs = printable_attrs(elements.mapping("attrs"), handle.label)
    dataset = xr.Dataset(variables, xr.Coordinates(coords, indexes), attrs)
    dataset.encoding = {
        "source": handle.label,
        "format": handle.opened.format.name,
        "cellxr": handle,
    }
    dataset.set_close(handle.close)
    return dataset


def _variable(variable: Variable, handle: DatasetHandle, sparse: bool | None) -> xr.Variable:
    array, encoding = variable.values, dict(variable.encoding)
    if not isinstance(array, Array) or variable.address is None:
        return ColumnVariable(variable.dims, LazyColumn([array], array.dtype), None, encoding, True)
    if isinstance(array.dtype, pd.StringDtype):
        encoding["missing_text"] = "NA" if array.dtype.na_value is pd.NA else "NaN"
    if array.ndim > 1:
        encoding["stored_dims"] = variable.dims
        # Only where needed: xarray warns of any chunks that cut across the preferred ones.
        if math.prod(blocks := _dense_blocks(array)) < math.prod(array.shape):
            encoding["preferred_chunks"] = dict(zip(variable.dims, blocks, strict=True))
        encoding["layout"] = ("csr", "csc")[array.scan_axis] if array.is_sparse else "dense"
    lazy = LazyArray(
        Element(handle, variable.address, sparse, array.shape), shown_dtype(array.dtype)
    )
    if array.ndim == 1 and (not isinstance(array.dtype, np.dtype) or array.dtype.hasobject):
        return ColumnVariable(variable.dims, LazyColumn([lazy], lazy.dtype), None, encoding, True)
    kind = SparseVariable if array.is_sparse and sparse is not False else xr.Variable
    return kind(variable.dims, lazy, encoding=encoding)


def _dense_blocks(array: Array) -> list[int]:
    """Whole slices along the scan axis, as many as fit."""
    block = [max(length, 1) for length in array.shape]
    for axis in sorted(range(array.ndim), key=lambda axis: axis != array.scan_axis):
        others = math.prod(block) // block[axis] * array.dtype.itemsize
        if (fitting := max(1, DENSE_BLOCK_BYTES // max(others, 1))) < block[axis]:
            grain = array.grain[axis]
            block[axis] = fitting // grain * grain or fitting
    return block
