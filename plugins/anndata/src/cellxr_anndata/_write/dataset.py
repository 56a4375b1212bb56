"""From the slots of a dataset to the groups of an AnnData store."""

from __future__ import annotations

from typing import Any

import numpy as np
from cellxr.plugin import Array, Content, Output, keyword

from cellxr_anndata._write.matrices import write_dense, write_sparse
from cellxr_anndata._write.store import Store, marks
from cellxr_anndata._write.values import Encoder

_AXES = {"cell": 0, "gene": 1}


def write_dataset(content: Content, store: Store, output: Output) -> None:
    encoder = Encoder(store, output)
    store.group("", marks("anndata", "0.1.0"))
    encoder.frame("obs", content.cells, content.cell_index_name, content.obs)
    _write_genes(encoder, content, "")
    for slot in ("layers", "obsm", "obsp", "varp"):
        _write_slot(encoder, content, "", slot)
    encoder.value("uns", content.uns)
    for name, group in content.groups.items():
        if name != "raw":
            group = keyword("group", name, quote="'")
            output.warn(name, f"left out: convert this further dataset with {group}")
        elif (raw := group()).X is not None:
            store.group("raw", marks("raw", "0.1.0"))
            _write_genes(encoder, raw, "raw/")
        else:
            output.warn(name, "left out: it has no matrix")


def _write_genes(encoder: Encoder, content: Content, prefix: str) -> None:
    """The parts that `raw` has of its own."""
    encoder.frame(f"{prefix}var", content.genes, content.gene_index_name, content.var)
    _write_slot(encoder, content, prefix, "varm")
    if content.X is not None:
        _write_array(encoder, f"{prefix}X", content.X, encoder.output.layout)


def _write_slot(encoder: Encoder, content: Content, prefix: str, slot: str) -> None:
    elements, path = getattr(content, slot), prefix + slot
    encoder.store.group(path, marks("dict", "0.1.0"))
    for name, key in encoder.keys(path, elements).items():
        if not isinstance(element := elements[name], dict):
            layout = encoder.output.layout if slot == "layers" else None
            _write_array(encoder, f"{path}/{key}", element, layout)
        elif slot == "obsm":
            encoder.frame(f"{path}/{key}", content.cells, content.cell_index_name, element)
        else:
            encoder.frame(f"{path}/{key}", content.genes, content.gene_index_name, element)


def _write_array(encoder: Encoder, path: str, array: Array, layout: str | None) -> None:
    is_numeric = isinstance(array.dtype, np.dtype) and array.dtype.kind in "biufc"
    if array.is_sparse or (layout and is_numeric):
        axis = _AXES[layout] if layout else array.scan_axis
        write_sparse(encoder.store, path, array, axis, encoder.output)
    elif is_numeric:
        write_dense(encoder.store, path, array, encoder.output)
    elif (form := array.encoding.get("awkward_form")) is not None:
        encoder.awkward(path, _ragged(array.load(), form))
    else:
        encoder.value(path, array)


def _ragged(items: np.ndarray, form: str) -> Any:
    """The awkward array that these items were taken from, or a selection of it."""
    import awkward as ak

    stored = ak.forms.from_json(form)
    if not len(items):
        return ak.Array(stored.length_zero_array())
    return ak.enforce_type(ak.from_iter([ak.to_list(item) for item in items]), stored.type)
