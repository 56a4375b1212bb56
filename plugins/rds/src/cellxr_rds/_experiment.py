"""Where a SummarizedExperiment and its subclasses keep their parts."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, Content, skipping

from cellxr_rds._frames import flat_columns, is_frame, labels, members, plain, row_count
from cellxr_rds._matrices import from_triplets, is_matrix, matrix
from cellxr_rds._node import Node
from cellxr_rds._vectors import column, numbers

Lazy = dict[str, Callable[[], Any]]
_CONTAINERS = ("reducedDims", "altExps", "colPairs", "rowPairs")


def describe(experiment: Node, label: str) -> Content:
    _check_class(experiment)
    assays = _assays(experiment["assays"])
    main = "counts" if "counts" in assays else next(iter(assays), None)
    cell_table, gene_table = experiment["colData"], experiment["elementMetadata"]
    ranges = experiment.get("rowRanges")
    cell_parts = members(experiment.get("int_colData"))
    gene_parts = members(experiment.get("int_elementMetadata"))
    obs, obsm = _annotations(cell_table, cell_parts)
    var, varm = _annotations((ranges and ranges.get("elementMetadata")) or gene_table, gene_parts)
    embeddings = members(cell_parts.get("reducedDims") or experiment.get("reducedDims"))
    return Content(
        cells=labels(cell_table.strings("rownames"), row_count(cell_table), "columns"),
        genes=labels(_row_names(experiment), row_count(gene_table), "rows"),
        X=None if main is None else partial(_assay, assays[main]),
        layers={name: partial(_assay, node) for name, node in assays.items() if name != main},
        obs=obs,
        var=_joined(var, _positions(ranges), "rowRanges"),
        obsm=_joined({k: partial(_embedding, v) for k, v in embeddings.items()}, obsm, "colData"),
        varm=varm,
        obsp=_graphs(cell_parts.get("colPairs")),
        varp=_graphs(gene_parts.get("rowPairs")),
        attrs=_attrs(experiment, list(assays), main, label),
        uns=lambda: plain(metadata) if (metadata := experiment.get("metadata")) else {},
        groups={
            name: partial(_alternative, node, label)
            for name, node in members(cell_parts.get("altExps")).items()
        },
    )


def _check_class(node: Node) -> None:
    """Subclasses have names of their own, and the file does not list their ancestors."""
    if node.kind == "S4" and all(map(node.get, ("assays", "colData", "elementMetadata"))):
        return
    convert = "Seurat::as.SingleCellExperiment()" if "eurat" in node.class_name else None
    raise FormatError(
        f"holds an R object of class {node.class_name}, not a SummarizedExperiment",
        remedy=f"In R, convert it with {convert or 'SingleCellExperiment()'} and save it again.",
    )


def _alternative(wrapper: Node, label: str) -> Content:
    return describe(wrapper.get("se") or wrapper, label)


def _assays(holder: Node) -> dict[str, Node]:
    if (environment := holder.get(".xData")) is None:
        return members(holder["data"], "assay")
    # Older versions of Bioconductor keep them in a field of a reference class.
    fields = environment.variables()
    return members(fields.get(".->data") or fields["data"], "assay")


def _assay(node: Node) -> Array:
    return matrix(node).T


def _row_names(experiment: Node) -> list[str | None] | None:
    return (
        experiment.strings("NAMES")
        or experiment.strings("rowRanges", "partitioning", "NAMES")
        or experiment.strings("rowRanges", "ranges", "NAMES")
    )


def _joined(first: Lazy, second: Lazy, prefix: str) -> Lazy:
    return first | {f"{prefix}.{k}" if k in first else k: v for k, v in second.items()}


def _annotations(table: Node, internal: dict[str, Node]) -> tuple[Lazy, Lazy]:
    """The columns that are vectors, and those that are matrices."""
    columns = flat_columns(table)
    for name, node in internal.items():
        if name not in _CONTAINERS and not is_frame(node):
            columns[f"internal.{name}" if name in columns else name] = node
    vectors: Lazy = {}
    matrices: Lazy = {}
    for name, node in columns.items():
        if is_matrix(node) and not ((dim := node.get("dim")) and len(dim.values) == 1):
            matrices[name] = partial(matrix, node)
        else:
            vectors[name] = partial(column, node)
    return vectors, matrices


def _positions(ranges: Node | None) -> Lazy:
    """Where each gene lies, if it has one range."""
    if ranges is None or ranges.get("ranges", "width") is None:
        return {}
    start, width = ranges["ranges"]["start"], ranges["ranges"]["width"]
    return {
        "seqnames": lambda: column(ranges["seqnames"]),
        "start": lambda: column(start),
        "end": lambda: column(start) + (column(width) - 1),
        "strand": lambda: column(ranges["strand"]),
    }


def _embedding(node: Node) -> Any:
    if is_frame(node):
        return {name: partial(column, part) for name, part in flat_columns(node).items()}
    return matrix(node.get("sampleFactors") or node)


def _graphs(pairs: Node | None) -> Lazy:
    return {name: partial(_graph, node) for name, node in members(pairs).items()}


def _graph(node: Node) -> Array:
    hits = node.get("hits") or node
    rows, columns = (hits[end].expect("integer").astype(np.int64) - 1 for end in ("from", "to"))
    weights = next(iter(members(hits.get("elementMetadata")).values()), None)
    data = np.ones(len(rows), bool) if weights is None else numbers(weights)
    size = hits.bounded(hits["nLnode"].expect("integer")[0])
    return from_triplets(data, rows, columns, (size, size))


def _attrs(experiment: Node, assays: list[str], main: str | None, label: str) -> dict[str, Any]:
    attrs: dict[str, Any] = {"r_class": experiment.class_name, "assays": assays}
    if main is not None:
        attrs["main_assay"] = main
    with skipping(label, "mainExpName"):
        name = members(experiment.get("int_metadata")).get("mainExpName")
        if name is not None and name.kind == "character" and any(name.values):
            attrs["main_experiment"] = name.values[0]
    return attrs
