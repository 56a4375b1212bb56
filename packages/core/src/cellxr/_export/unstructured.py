"""What goes into `uns`: the source's own, the attributes, and variables that have neither axis."""

from __future__ import annotations

import re
from typing import Any

import xarray as xr

from cellxr._base.report import warn
from cellxr._model.content import Content
from cellxr._model.unstructured import load_uns
from cellxr._registry.handle import DatasetHandle
from cellxr._xarray.inputs import source_of

STRUCTURAL_DIMS = {"cell", "gene", "cell_2", "gene_2"}
#: What xarray calls the index of a Series or a data frame that has no name.
_UNNAMED_DIM = re.compile(r"dim_\d+|index")


def uns_of(dataset: xr.Dataset, source: DatasetHandle | None) -> dict[str, Any]:
    attrs = {str(key): value for key, value in dataset.attrs.items()}
    stored = {} if source is None else load_uns(source.elements)
    return attrs | stored | {name: v.values[()] for name, v in _loose_variables(dataset).items()}


def _loose_variables(dataset: xr.Dataset) -> dict[str, xr.Variable]:
    return {
        str(name): variable
        for name, variable in dataset.variables.items()
        if not STRUCTURAL_DIMS.intersection(variable.dims)
        and name not in dataset.xindexes
        and name not in dataset.dims
    }


def warn_of_misplaced(dataset: xr.Dataset, content: Content) -> None:
    """A Series that is assigned to a dataset gets an axis of its own, named after its index."""
    for name, variable in _loose_variables(dataset).items():
        if not variable.ndim:
            continue
        own, index = variable.dims[0], dataset.indexes.get(variable.dims[0])
        for dim, labels in (("cell", content.cells), ("gene", content.genes)):
            is_unnamed = _UNNAMED_DIM.fullmatch(str(own)) and variable.shape[0] == len(labels)
            has_text = index is not None and index.inferred_type == "string"
            if is_unnamed or (has_text and _mostly_among(index, labels)):
                message = (
                    f"goes to uns, since its axis is {own!r}. If it has a value for each {dim}, "
                    f"assign it as series.rename_axis({dim!r})."
                )
                warn(source_of(dataset), name, message)
                break


def _mostly_among(index: Any, labels: Any) -> bool:
    """Either may be a selection of the other."""
    return 2 * int(index.isin(labels).sum()) > min(len(index), len(labels))
