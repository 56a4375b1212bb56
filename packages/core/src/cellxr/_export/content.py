"""From a Dataset back to elements in slots: the inverse of opening."""

from __future__ import annotations

from collections.abc import Hashable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cellxr._array.array import Array
from cellxr._base.report import warn
from cellxr._export.computing import compute_blocks
from cellxr._export.graphs import square_graph
from cellxr._export.labels import exported_labels
from cellxr._model.content import SLOTS, Content
from cellxr._model.elements import DIMS
from cellxr._model.names import claim
from cellxr._model.unstructured import load_uns
from cellxr._registry.handle import DatasetHandle
from cellxr._xarray.dataset import Presentation, build_dataset, with_indexes
from cellxr._xarray.inputs import AXES, source_of, with_both_axes
from cellxr._xarray.provenance import Origins, handle_of, origins
from cellxr._xarray.trees import array_of

_STRUCTURAL_DIMS = {"cell", "gene", "cell_2", "gene_2"}


def content_of(dataset: xr.Dataset, scratch: Path | None = None) -> Content:
    """The dataset as a writer takes it. What has no place in a slot is left out with a warning.

    The labels are in memory. Slots are dicts of `Array`s, and tables dicts of their columns.
    `uns`, which takes in `attrs`, and `groups["raw"]` are functions. Dask arrays are computed
    now: into memory, or into files in `scratch`.
    """
    dataset = with_both_axes(dataset)
    content, cells = _content_without_source(dataset), origins(dataset, "cell")
    compute_blocks(_arrays_in(content), scratch)
    uns = partial(_uns, dataset, cells)
    return replace(content, uns=uns, groups=_groups(dataset, content, cells))


def _arrays_in(content: Content) -> Iterator[Array]:
    for element in [content.X, *(e for slot in SLOTS for e in getattr(content, slot).values())]:
        if element is not None:
            yield from element.values() if isinstance(element, dict) else [element]


def _content_without_source(dataset: xr.Dataset) -> Content:
    (cells, used_for_cells), (genes, used_for_genes) = (
        exported_labels(dataset, dim) for dim in AXES
    )
    slots: dict[str, dict[str, Any]] = {slot: {} for slot in ("X", *SLOTS)}
    for name, variable in dataset.variables.items():
        is_labels = name in (used_for_cells, used_for_genes, *_STRUCTURAL_DIMS)
        if not is_labels and _STRUCTURAL_DIMS.intersection(variable.dims):
            _place(dataset, name, slots)
    index_names = [
        dataset.variables[dim].encoding.get("stored_name") if dim in dataset.variables else None
        for dim in AXES
    ]
    return Content(
        cells=cells,
        genes=genes,
        cell_index_name=index_names[0],
        gene_index_name=index_names[1],
        X=slots.pop("X").get("X"),
        attrs=dict(dataset.attrs),
        **slots,  # type: ignore[arg-type]
    )


def _slot_of(name: Hashable, variable: xr.Variable) -> str | None:
    dims, encoding = set(variable.dims), variable.encoding
    if dims == set(AXES):
        # Concatenation may have broadcast a column of text.
        is_matrix = variable.dtype.kind in "biufc" or encoding.get("slot") in ("X", "layers")
        return None if not is_matrix else "X" if name == "X" else "layers"
    for dim, frame in zip(AXES, ("obs", "var"), strict=True):
        if dims == {dim, f"{dim}_2"}:
            return f"{frame}p"
        if dims & _STRUCTURAL_DIMS == {dim}:
            # Only what was stored with more axes has a layout. One component of that is a column.
            is_stored_so = encoding.get("slot") == f"{frame}m" and "layout" not in encoding
            is_stored_so &= encoding.get("variable_name") == name
            return f"{frame}m" if variable.ndim > 1 or is_stored_so else frame
    return None


def _place(dataset: xr.Dataset, name: Hashable, slots: dict[str, dict[str, Any]]) -> None:
    variable = dataset.variables[name]
    encoding, slot = variable.encoding, _slot_of(name, variable)
    if slot is None:
        message = f"left out: no slot holds {variable.dtype} by {variable.dims}"
        warn(source_of(dataset), str(name), message)
        return
    if variable.ndim > 1:
        stored_order = [dim for dim in encoding.get("stored_dims", ()) if dim in variable.dims]
        variable = variable.transpose(*dict.fromkeys([*DIMS[slot], *stored_order]), ...)
    if (element := _element(dataset, name, variable, slot)) is None:
        return
    # Assigning a variable under a new name copies its encoding.
    is_as_opened = encoding.get("variable_name") == name and encoding.get("slot") == slot
    stored, elements = encoding["stored_name"] if is_as_opened else str(name), slots[slot]
    if is_as_opened and "column" in encoding and isinstance(elements.get(stored, {}), dict):
        elements.setdefault(stored, {})[encoding["column"]] = element
    else:
        elements[claim(str(name) if stored in elements else stored, set(elements))] = element


def _element(
    dataset: xr.Dataset, name: Hashable, variable: xr.Variable, slot: str
) -> Array | dict[str, Array] | None:
    if slot in ("obsp", "varp"):
        return square_graph(dataset, name, variable)
    array = array_of(variable)
    if (form := variable.encoding.get("awkward_form")) is not None:
        array = array.select()
        array.encoding = {"awkward_form": form}
    if slot in ("obsm", "varm") and array.ndim == 2 and not array.is_sparse:
        columns = dataset.indexes.get(variable.dims[1])
        if columns is not None and columns.is_unique and columns.inferred_type == "string":
            return {column: array.select(slice(None), n) for n, column in enumerate(columns)}
    return array


def _uns(dataset: xr.Dataset, cells: Origins | None) -> dict[str, Any]:
    handle = handle_of(dataset)
    stored = {} if handle is None else load_uns(handle.elements)
    if stored and cells is not None and len(cells) > 1:
        warn(source_of(dataset), "uns", "left out: the cells come from several files")
        stored = {}
    others = {
        str(name): variable.values[()]
        for name, variable in dataset.data_vars.variables.items()
        if not _STRUCTURAL_DIMS.intersection(variable.dims)
    }
    return {**{str(key): value for key, value in dataset.attrs.items()}, **stored, **others}


def _groups(dataset: xr.Dataset, content: Content, cells: Origins | None) -> dict[str, Any]:
    handle = handle_of(dataset)
    if handle is None or (raw := handle.children().get("raw")) is None:
        return {}
    if cells is None or cells.keys() - {handle}:
        message = (
            "left out: it is not certain which of the file's cells these are. "
            "To have it, open the file with group='raw' and select the same cells."
        )
        warn(handle.label, "raw", message)
        return {}
    return {"raw": partial(_raw, raw, cells.get(handle, np.arange(0)), content)}


def _raw(handle: DatasetHandle, rows: np.ndarray, main: Content) -> Content:
    raw = with_indexes(build_dataset(handle, Presentation(drop_variables="cell")))
    per_cell = [name for name, v in raw.data_vars.items() if "cell" in v.dims and name != "X"]
    content = _content_without_source(raw.drop_vars(per_cell).isel(cell=rows))
    return replace(content, cells=main.cells, cell_index_name=main.cell_index_name)
