"""monocle 2's CellDataSet, and the other subclasses of Biobase's eSet."""

from __future__ import annotations

from functools import partial

from cellxr.plugin import Array, Content

from cellxr_rds._frames import flat_columns, labels, row_count, row_labels, vectors_and_matrices
from cellxr_rds._matrices import matrix
from cellxr_rds._node import Node
from cellxr_rds._vectors import shape_of

#: The slots that may hold an embedding, as components by cells.
_EMBEDDINGS = ("reducedDimS", "reducedDimA")


def is_expression_set(node: Node) -> bool:
    return node.has("assayData", "phenoData", "featureData")


def describe(node: Node) -> Content:
    holder = node.get("assayData", ".xData") or node["assayData"]
    assays = holder.values if holder.kind == "environment" else holder.items("assay")
    main = next((name for name in ("counts", "exprs", *assays) if name in assays), None)
    cells, genes = node["phenoData"]["data"], node["featureData"]["data"]
    obs, obsm = vectors_and_matrices(flat_columns(cells))
    var, varm = vectors_and_matrices(flat_columns(genes))
    for slot in _EMBEDDINGS:
        dim = node.get(slot, "dim")
        if dim is not None and node[slot].length and shape_of(dim)[1:] == (row_count(cells),):
            obsm[slot] = partial(_transposed, node[slot])
    attrs = {"r_class": node.class_name, "assays": list(assays)}
    return Content(
        cells=labels(row_labels(cells), row_count(cells), "columns"),
        genes=labels(row_labels(genes), row_count(genes), "rows"),
        X=None if main is None else partial(_transposed, assays[main]),
        layers={name: partial(_transposed, own) for name, own in assays.items() if name != main},
        obs=obs,
        var=var,
        obsm=obsm,
        varm=varm,
        attrs=attrs if main is None else attrs | {"main_assay": main},
    )


def _transposed(node: Node) -> Array:
    return matrix(node).T
