"""Where a SummarizedExperiment and its subclasses keep their parts."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
from cellxr.plugin import Array, Content, as_array, skipping

from cellxr_rds._frames import (
    Lazy,
    flat_columns,
    is_frame,
    joined,
    labels,
    members,
    plain,
    range_columns,
    row_count,
    vectors_and_matrices,
)
from cellxr_rds._links import Links
from cellxr_rds._matrices import from_triplets, matrix
from cellxr_rds._node import Node
from cellxr_rds._on_disk import any_matrix
from cellxr_rds._vectors import column, numbers

_CONTAINERS = ("reducedDims", "altExps", "colPairs", "rowPairs")


def is_experiment(node: Node) -> bool:
    return node.has("assays", "colData", "elementMetadata")


def describe(experiment: Node, links: Links) -> Content:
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
        X=None if main is None else partial(_assay, assays[main], links),
        layers={
            name: partial(_assay, node, links) for name, node in assays.items() if name != main
        },
        obs=obs,
        var=joined(var, range_columns(ranges), "rowRanges"),
        obsm=joined({k: partial(_embedding, v) for k, v in embeddings.items()}, obsm, "colData"),
        varm=varm,
        obsp=_graphs(cell_parts.get("colPairs")),
        varp=_graphs(gene_parts.get("rowPairs")),
        attrs=_attrs(experiment, list(assays), main),
        uns=lambda: plain(metadata) if (metadata := experiment.get("metadata")) else {},
        groups={
            name: partial(_alternative, node, links)
            for name, node in members(cell_parts.get("altExps")).items()
        },
    )


def _alternative(wrapper: Node, links: Links) -> Content:
    return describe(wrapper.get("se") or wrapper, links)


def _assays(holder: Node) -> dict[str, Node]:
    if (environment := holder.get(".xData")) is None:
        return members(holder["data"], "assay")
    # Older versions of Bioconductor keep them in a field of a reference class.
    fields = environment.expect("environment")
    return members(fields.get(".->data") or fields["data"], "assay")


def _assay(node: Node, links: Links) -> Array:
    return any_matrix(node, links).T


def _row_names(experiment: Node) -> list[str | None] | None:
    return (
        experiment.strings("NAMES")
        or experiment.strings("rowRanges", "partitioning", "NAMES")
        or experiment.strings("rowRanges", "ranges", "NAMES")
    )


def _annotations(table: Node, internal: dict[str, Node]) -> tuple[Lazy, Lazy]:
    """The columns that are vectors, and those that are matrices."""
    columns = flat_columns(table)
    for name, node in internal.items():
        if name not in _CONTAINERS and not is_frame(node):
            columns[f"internal.{name}" if name in columns else name] = node
    return vectors_and_matrices(columns)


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
    size = hits.stream.bounded(hits["nLnode"].expect("integer")[0])
    return as_array(from_triplets(data, rows, columns, (size, size)))


def _attrs(experiment: Node, assays: list[str], main: str | None) -> dict[str, Any]:
    attrs: dict[str, Any] = {"r_class": experiment.class_name, "assays": assays}
    if main is not None:
        attrs["main_assay"] = main
    with skipping(experiment.stream.label, "mainExpName"):
        name = members(experiment.get("int_metadata")).get("mainExpName")
        if name is not None and name.kind == "character" and any(name.values):
            attrs["main_experiment"] = name.values[0]
    return attrs
