"""From a Dataset back to elements in slots: the inverse of opening."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from cellxr._array.array import Array
from cellxr._base.report import warn
from cellxr._base.spelling import keyword
from cellxr._export.categories import without_unused_categories
from cellxr._export.computing import compute_blocks
from cellxr._export.density import ComputedMatrices
from cellxr._export.graphs import square_graph
from cellxr._export.labels import exported_labels
from cellxr._export.origin import handles_of, is_from_concat, is_selection
from cellxr._export.unstructured import STRUCTURAL_DIMS, uns_of, warn_of_misplaced
from cellxr._model.content import SLOTS, Content
from cellxr._model.elements import DIMS
from cellxr._model.names import claim
from cellxr._model.variables import MATRIX_SLOTS
from cellxr._registry.handle import DatasetHandle
from cellxr._xarray.dataset import Presentation, build_dataset, with_indexes
from cellxr._xarray.inputs import AXES, source_of, with_both_axes
from cellxr._xarray.provenance import handle_of, origins
from cellxr._xarray.trees import array_of

#: Makes the element for a matrix or a graph, from its name and its variable.
MatrixMaker = Callable[[Hashable, xr.Variable], Any]
#: Of the files that a warning is about.
FILES_NAMED = 3


@dataclass(frozen=True)
class Choices:
    raw: bool = True
    unique_names: bool = False
    keep_categories: bool = False
    matrix: MatrixMaker = lambda _, variable: array_of(variable)


def content_of(dataset: xr.Dataset, scratch: Path) -> Content:
    """The dataset as a writer takes it. What has no place in a slot is left out with a warning.

    The labels are in memory. Slots are dicts of `Array`s, and tables dicts of their columns.
    `uns`, which takes in `attrs`, and `groups["raw"]` are functions. Dask arrays are computed
    now, into files in `scratch`.
    """
    matrices = ComputedMatrices(dataset)
    return matrices.checked(chosen_content(dataset, Choices(matrix=matrices.array), scratch))


def chosen_content(dataset: xr.Dataset, choices: Choices, scratch: Path | None = None) -> Content:
    """Like `content_of`. Without `scratch`, dask arrays are computed into memory."""
    dataset = with_both_axes(dataset)
    content = _content_without_source(dataset, choices)
    warn_of_misplaced(dataset, content)
    source, groups = _from_sources(dataset, content, choices)
    content = replace(content, uns=partial(uns_of, dataset, source), groups=groups)
    compute_blocks(_arrays_in(content), scratch)
    is_pruned = not choices.keep_categories and is_selection(dataset)
    return without_unused_categories(content) if is_pruned else content


def _arrays_in(content: Content) -> Iterator[Array]:
    for element in [content.X, *(e for slot in SLOTS for e in getattr(content, slot).values())]:
        if isinstance(element, dict | Array):
            yield from element.values() if isinstance(element, dict) else [element]


def _content_without_source(
    dataset: xr.Dataset, choices: Choices, cells: np.ndarray | None = None
) -> Content:
    genes = exported_labels(dataset, "gene", unique=choices.unique_names)
    label_variables = {genes.redundant, *STRUCTURAL_DIMS}
    if cells is None:
        cells, redundant = exported_labels(dataset, "cell", unique=choices.unique_names)
        label_variables.add(redundant)
    slots: dict[str, dict[str, Any]] = {slot: {} for slot in ("X", *SLOTS)}
    for name, variable in dataset.variables.items():
        if name not in label_variables and STRUCTURAL_DIMS.intersection(variable.dims):
            _place(dataset, name, slots, choices.matrix)
    index_names = [
        dataset.variables[dim].encoding.get("stored_name") if dim in dataset.variables else None
        for dim in AXES
    ]
    return Content(
        cells=cells,
        genes=genes.values,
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
        if dims & STRUCTURAL_DIMS == {dim}:
            # Only what was stored with more axes has a layout. One component of that is a column.
            is_stored_so = encoding.get("slot") == f"{frame}m" and "layout" not in encoding
            is_stored_so &= encoding.get("variable_name") == name
            return f"{frame}m" if variable.ndim > 1 or is_stored_so else frame
    return None


def _place(
    dataset: xr.Dataset, name: Hashable, slots: dict[str, dict[str, Any]], matrix: MatrixMaker
) -> None:
    variable = dataset.variables[name]
    encoding, slot = variable.encoding, _slot_of(name, variable)
    if slot is None:
        message = f"left out: no slot holds {variable.dtype} by {variable.dims}"
        warn(source_of(dataset), str(name), message)
        return
    if variable.ndim > 1:
        stored_order = [dim for dim in encoding.get("stored_dims", ()) if dim in variable.dims]
        variable = variable.transpose(*dict.fromkeys([*DIMS[slot], *stored_order]), ...)
    if (element := _element(dataset, name, variable, slot, matrix)) is None:
        return
    # Assigning a variable under a new name copies its encoding.
    is_as_opened = encoding.get("variable_name") == name and encoding.get("slot") == slot
    stored, elements = encoding["stored_name"] if is_as_opened else str(name), slots[slot]
    if is_as_opened and "column" in encoding and isinstance(elements.get(stored, {}), dict):
        elements.setdefault(stored, {})[encoding["column"]] = element
    else:
        elements[claim(str(name) if stored in elements else stored, set(elements))] = element


def _element(
    dataset: xr.Dataset, name: Hashable, variable: xr.Variable, slot: str, matrix: MatrixMaker
) -> Array | dict[str, Array] | None:
    array = matrix(name, variable) if slot in MATRIX_SLOTS else array_of(variable)
    if slot in ("obsp", "varp"):
        return square_graph(dataset, name, variable, array)
    if (form := variable.encoding.get("awkward_form")) is not None:
        array = array.select()
        array.encoding = {"awkward_form": form}
    if slot in ("obsm", "varm") and array.ndim == 2 and not array.is_sparse:
        columns = dataset.indexes.get(variable.dims[1])
        if columns is not None and columns.is_unique and columns.inferred_type == "string":
            return {column: array.select(slice(None), n) for n, column in enumerate(columns)}
    return array


def _from_sources(
    dataset: xr.Dataset, content: Content, choices: Choices
) -> tuple[DatasetHandle | None, dict[str, Any]]:
    """The file whose `uns` applies, and the groups. It warns of the rest that the files have."""
    if is_from_concat(dataset):  # which has given those warnings
        return None, {}
    handle = handle_of(dataset)
    holders: dict[str, list[DatasetHandle]] = {}
    for own in handles_of(dataset):
        for name in [*own.children(), *(["uns"] if own.elements.mapping("uns") else [])]:
            holders.setdefault(name, []).append(own)
    for name in holders.keys() & content.layers.keys() - {"raw"}:
        del holders[name]  # some formats offer a layer as a group too
    if not choices.raw:
        holders.pop("raw", None)
    cells = origins(dataset, "cell") if handle is not None and holders else None
    source, groups = handle if cells is None or len(cells) < 2 else None, {}
    if source is not None:
        holders.pop("uns", None)
    if handle is not None and "raw" in holders and cells is not None and cells.keys() <= {handle}:
        rows = cells.get(handle, np.arange(0))
        groups["raw"] = partial(_raw, handle.children()["raw"], rows, content, choices)
        del holders["raw"]
    for name, files in holders.items():
        labels = ", ".join(file.label for file in files[:FILES_NAMED])
        labels += f" and {len(files) - FILES_NAMED} more" if len(files) > FILES_NAMED else ""
        warn(labels, name, f"left out: {_why_left_out(name)}")
    return source, groups


def _why_left_out(name: str) -> str:
    group = keyword("group", name, quote="'")
    if name == "uns":
        return "the dataset is joined or computed, and no longer belongs to one file"
    if name == "raw":
        reason = "it is not certain which of the file's cells these are"
        return f"{reason}. To have it, open the file with {group} and select the same cells."
    return f"it is a dataset of its own. To have it, open the file with {group}."


def _raw(handle: DatasetHandle, rows: np.ndarray, main: Content, choices: Choices) -> Content:
    raw = with_indexes(build_dataset(handle, Presentation(drop_variables="cell")))
    per_cell = [name for name, v in raw.data_vars.items() if "cell" in v.dims and name != "X"]
    content = _content_without_source(raw.drop_vars(per_cell).isel(cell=rows), choices, main.cells)
    return replace(content, cell_index_name=main.cell_index_name)
