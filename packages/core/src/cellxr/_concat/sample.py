"""What is kept of one sample until all are joined. Its Dataset is not: there may be thousands."""

from __future__ import annotations

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._array.array import Array
from cellxr._array.in_memory import as_array
from cellxr._base.threads import concurrently
from cellxr._model.labels import as_text
from cellxr._xarray.inputs import AXES, column_values, with_both_axes
from cellxr._xarray.labels import label_index
from cellxr._xarray.lazy import tree_of
from cellxr._xarray.provenance import handle_of
from cellxr._xarray.trees import array_of


class ElementKey(NamedTuple):
    """What an element is matched by. Its variable's name depends on what else its file holds."""

    slot: str
    name: str
    column: str | None = None


@dataclass
class Element:
    variable_name: str
    dims: tuple[Hashable, ...]
    #: An `Array`, or for a per-gene column its values.
    values: Any
    encoding: dict[str, Any]
    attrs: dict[Hashable, Any]
    #: The labels of its further dimensions.
    labels: dict[Hashable, np.ndarray]


class Sample:
    def __init__(self, dataset: xr.Dataset, shared_text: dict[str, str]) -> None:
        """Samples repeat the same gene names, which `shared_text` holds once for all."""
        dataset = with_both_axes(dataset)
        self._shared_text = shared_text
        self.file = str(dataset.encoding.get("source", ""))
        self.attrs, self.cell_count = dataset.attrs, dataset.sizes["cell"]
        self.index_names = {
            dim: dataset.variables[dim].encoding.get("stored_name")
            for dim in AXES
            if dim in dataset.variables
        }
        self.cells, self.stored_cells = _cell_labels(dataset)
        self.genes = self._shared(_labels(dataset, "gene"))
        self.stored_genes = self.genes
        if _has_original(dataset, "gene"):
            self.stored_genes = self._shared(dataset.variables["gene_original"].values)
        self.elements: dict[ElementKey, Element] = {}
        #: The names of what cannot be joined along cells.
        self.others = _beside(dataset)
        for name, variable in dataset.variables.items():
            is_labels = name in dataset.dims or (
                name in ("cell_original", "gene_original") and _has_original(dataset, str(name)[:4])
            )
            if not is_labels:
                self._add(dataset, str(name), variable)
        columns = [own for key, own in self.elements.items() if key.slot == "var"]
        values = concurrently(lambda own: column_values(own.values), columns)
        for column, own in zip(columns, values, strict=True):
            column.values = self._shared(own)

    def _shared(self, values: Any) -> Any:
        if not isinstance(values, np.ndarray) or values.dtype.kind not in "OUT":
            return values
        if pd.api.types.infer_dtype(values) != "string":
            return values
        items = values.tolist()
        return np.fromiter(map(self._shared_text.setdefault, items, items), object, len(items))

    def _add(self, dataset: xr.Dataset, name: str, variable: xr.Variable) -> None:
        if (slot := _slot_of(name, variable)) is None:
            self.others.append(name)
            return
        encoding = variable.encoding
        # Assigning a variable under a new name copies its encoding.
        is_as_opened = encoding.get("variable_name") == name
        if is_as_opened and "column" in encoding and slot == "obs":
            key = ElementKey("obsm", encoding["stored_name"], encoding["column"])
        elif is_as_opened and encoding.get("slot") == slot:
            key = ElementKey(slot, encoding["stored_name"])
        else:
            key = ElementKey(slot, name)
        if key in self.elements:
            key = ElementKey(slot, f"{slot}_{name}")
        if variable.ndim > 1:
            variable = variable.transpose("cell", ...)
        values = variable if slot == "var" else _tree(variable)
        labels = {
            d: dataset.variables[d].values
            for d in variable.dims
            if d not in AXES and d in dataset.coords
        }
        kept = {name: encoding[name] for name in _KEPT_ENCODING if name in encoding}
        self.elements[key] = Element(name, variable.dims, values, kept, variable.attrs, labels)

    def gene_ids(self) -> np.ndarray | None:
        named = (
            e
            for k, e in self.elements.items()
            if k.slot == "var" and "gene_id" in (k.name, e.variable_name)
        )
        return next((as_text(element.values) for element in named), None)


_KEPT_ENCODING = ("missing_text", "is_table", "awkward_form")


def _slot_of(name: str, variable: xr.Variable) -> str | None:
    dims = set(variable.dims)
    if dims == set(AXES):
        return None if variable.dtype.kind not in "biufc" else "X" if name == "X" else "layers"
    if variable.ndim == 1:
        return {"cell": "obs", "gene": "var"}.get(str(variable.dims[0]))
    return "obsm" if dims & {"cell", "gene", "cell_2", "gene_2"} == {"cell"} else None


def _labels(dataset: xr.Dataset, dim: str) -> np.ndarray:
    """From the variable, since a dataset that was opened here has no xarray indexes."""
    return as_text(dataset[dim].values)


def _tree(variable: xr.Variable) -> Array:
    if (tree := tree_of(variable)) is not None:
        return tree
    return as_array(column_values(variable)) if variable.ndim == 1 else array_of(variable)


def _has_original(dataset: xr.Dataset, dim: str) -> bool:
    """Whether a variable holds the stored form of the labels that the dataset still has."""
    variable = dataset.variables.get(f"{dim}_original")
    is_labels = variable is not None and variable.encoding.get("slot") == "index"
    return is_labels and label_index(dataset, dim) is not None


def _cell_labels(dataset: xr.Dataset) -> tuple[Array, Array]:
    index, has_original = label_index(dataset, "cell"), _has_original(dataset, "cell")
    if index is not None and not index.is_read:
        return index.tree, index.stored_tree if has_original else index.tree
    shown = as_array(_labels(dataset, "cell"))
    return shown, _tree(dataset.variables["cell_original"]) if has_original else shown


def _beside(dataset: xr.Dataset) -> list[str]:
    """What the source holds apart from the dataset's variables."""
    if (handle := handle_of(dataset)) is None:
        return []
    return [*handle.children(), *["uns"] * bool(handle.elements.mapping("uns"))]
