"""Where each generation of Seurat keeps its parts.

The slots decide, not the version: an object of version 5 may hold assays of version 3.
"""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
from cellxr import CellxrError, FormatError
from cellxr.plugin import as_array

from cellxr_rds._bare import table_matrix
from cellxr_rds._frames import (
    flat_columns,
    is_frame,
    members,
    plain,
    range_columns,
    row_count,
    row_labels,
    vectors_and_matrices,
)
from cellxr_rds._links import Links
from cellxr_rds._matrices import dimnames, matrix
from cellxr_rds._node import Node
from cellxr_rds._on_disk import any_dimnames, any_matrix
from cellxr_rds._seurat.layers import COUNTS, DATA, SCALED
from cellxr_rds._seurat.model import Assay, Frame, Graph, Image, Labelled, Lazy, Reduction, Seurat
from cellxr_rds._seurat.saved import saved_layers
from cellxr_rds._vectors import column, lazy_column, numbers, shape_of, unsupported

#: The slots of a reduction's loadings, since version 3 and before it.
_LOADINGS = {
    "feature.loadings": "loadings",
    "feature.loadings.projected": "loadings_projected",
    "gene.loadings": "loadings",
    "gene.loadings.full": "loadings_projected",
}
#: What Seurat calls the one assay of version 2 when it updates an object.
_OLD_ASSAY = "RNA"


def is_seurat(node: Node) -> bool:
    return node.has("assays", "meta.data") or _is_version_2(node)


def _is_version_2(node: Node) -> bool:
    return node.has("raw.data", "data", "cell.names", "ident")


def read(node: Node, links: Links) -> Seurat:
    is_old = _is_version_2(node)
    uns: Lazy = {}
    attrs = {"r_class": node.class_name}
    if (version := node.get("version")) is not None and version.length:
        uns["version"] = partial(_version, version)
    for slot in ("project.name", "misc"):
        if (part := node.get(slot)) is not None and part.length:
            uns[slot] = partial(plain, part)
    if is_old:
        assays = _assays_of_version_2(node, links)
    else:
        assays = {
            name: partial(_assay, name, assay, node, links)
            for name, assay in members(node.get("assays"), "assay").items()
        }
    return Seurat(
        label=node.stream.label,
        attrs=attrs,
        assays=assays,
        active=_OLD_ASSAY if is_old else node.string("active.assay"),
        cell_columns=partial(_cell_columns, node),
        reductions=partial(_reductions, node.get("dr" if is_old else "reductions")),
        graphs=partial(_graphs, node),
        images=lambda: {name: _image(own) for name, own in members(node.get("images")).items()},
        uns=uns,
    )


def _version(node: Node) -> str:
    if node.kind == "character":
        return str(node.values[0])
    return ".".join(map(str, node.expect("list")[0].expect("integer")))


def _is_present(node: Node | None) -> bool:
    """Seurat marks an absent matrix by one of 0 by 0, or by a lone NA."""
    if node is None or (node.is_vector and not node.length):
        return False
    if (dim := node.get("Dim")) is not None:
        return 0 not in shape_of(dim)
    return not (node.kind == "logical" and node.length == 1)


def _axis_labels(node: Node) -> tuple[Any, Any]:
    return (row_labels(node), node.labels("names")) if is_frame(node) else any_dimnames(node)


def _layer(node: Node, links: Links) -> Labelled:
    genes, cells = _axis_labels(node)
    array = table_matrix(node) if is_frame(node) else any_matrix(node, links)
    return Labelled(array.T, cells, genes)


def _labelled(node: Node) -> Labelled:
    if is_frame(node):
        return Labelled(table_matrix(node), row_labels(node))
    return Labelled(matrix(node), *dimnames(node))


def _assay(name: str, node: Node, seurat: Node, links: Links) -> Assay:
    if node.has("layers", "cells", "features"):
        assay = _layered_assay(node, links)
    elif node.has("counts", "data"):
        assay = _slotted_assay(node, {COUNTS: "counts", DATA: "data", SCALED: SCALED}, links)
    else:
        raise unsupported(node)
    saved = saved_layers(seurat, name, assay, links)
    # Before SCTAssay, SCTransform made a plain assay and left its model in `misc`.
    is_corrected = node.has("SCTModel.list") or name == "SCT"
    with suppress(CellxrError):
        is_corrected |= "vst.out" in members(node.get("misc"))
    return replace(assay, layers=saved | assay.layers, is_corrected=is_corrected)


def _slotted_assay(
    node: Node, slots: dict[str, str], links: Links, labelled_by: str = COUNTS
) -> Assay:
    """Up to version 4, each matrix has a slot and labels of its own."""
    present = {name: node[slot] for name, slot in slots.items() if _is_present(node.get(slot))}
    holders = sorted(present, key=lambda name: name != labelled_by)
    pairs = (_axis_labels(present[name]) for name in holders)
    if (axes := next((own for own in pairs if all(a is not None for a in own)), None)) is None:
        raise FormatError(f"an assay of class {node.class_name} has no matrix with labels")
    return Assay(
        cells=axes[1],
        genes=axes[0],
        layers={name: partial(_layer, own, links) for name, own in present.items()},
        gene_columns=partial(_gene_columns, node, ("meta.features", "hvg.info")),
        variable_genes=lambda: node.labels("var.features" if node.has("counts") else "var.genes"),
    )


def _assays_of_version_2(node: Node, links: Links) -> Lazy:
    slots = {COUNTS: "raw.data", DATA: "data", SCALED: SCALED}
    holders = members(node.get("assay"), "assay")
    assays: Lazy = {_OLD_ASSAY: partial(_slotted_assay, node, slots, links, DATA)}
    for name, holder in holders.items():
        assays.setdefault(name, partial(_slotted_assay, holder, slots, links, DATA))
    # Filtering leaves `raw.data` whole.
    if _is_present(node.get("raw.data")) and _is_present(node.get("data")):
        raw, kept = (
            [0 if own is None else len(own) for own in _axis_labels(node[slot])]
            for slot in ("raw.data", "data")
        )
        if raw[0] > kept[0] or raw[1] > kept[1]:
            assays.setdefault("raw", partial(_slotted_assay, node, {COUNTS: "raw.data"}, links))
    return assays


def _layered_assay(node: Node, links: Links) -> Assay:
    """In version 5, two logical matrices say which cells and genes each layer has."""
    cells, genes = (dimnames(node[slot])[0] for slot in ("cells", "features"))
    if cells is None or genes is None:
        raise FormatError(f"an assay of class {node.class_name} has no labels")

    def layer(name: str, stored: Node) -> Labelled:
        array = any_matrix(stored, links).T
        return Labelled(
            array, _layer_positions(node["cells"], name), _layer_positions(node["features"], name)
        )

    layers = members(node.get("layers"), "layer").items()
    return Assay(
        cells=cells,
        genes=genes,
        layers={name: partial(layer, name, own) for name, own in layers if _is_present(own)},
        gene_columns=partial(_gene_columns, node, ("meta.data",)),
        variable_genes=partial(_ranked_genes, node, genes),
    )


def _layer_positions(flags: Node, layer: str) -> np.ndarray | None:
    """The positions of a layer's cells or genes. Only its column is read: there may be hundreds."""
    names = flags["dimnames"].expect("list")[1].labels()
    shape = shape_of(flags["dim"])[::-1]
    if names is None or layer not in names or flags.length != math.prod(shape):
        raise FormatError(f"the assay does not say which cells and genes {layer!r} has")
    is_own = flags.stored("logical").array(shape).select(names.tolist().index(layer)).load() == 1
    return None if is_own.all() else np.flatnonzero(is_own)


def _ranked_genes(assay: Node, genes: np.ndarray) -> np.ndarray | None:
    columns = members(assay.get("meta.data"))
    if (chosen := columns.get("var.features")) is None:
        return None
    if chosen.kind == "character":
        positions = np.flatnonzero([name is not None for name in chosen.values])
    else:
        positions = np.flatnonzero(numbers(chosen) == 1)
    if (ranks := columns.get("var.features.rank")) is not None:
        positions = positions[np.argsort(numbers(ranks)[positions], kind="stable")]
    return genes[positions]


def _frame(node: Node, rows: Any) -> Frame:
    return Frame(rows, *vectors_and_matrices(flat_columns(node)))


def _gene_columns(assay: Node, slots: tuple[str, ...]) -> list[Frame]:
    tables = [table for table in map(assay.get, slots) if table is not None]
    is_by_position = assay.has("layers")
    frames = [_frame(own, None if is_by_position else row_labels(own)) for own in tables]
    ranges = assay.get("ranges")
    return [*frames, Frame(None, range_columns(ranges), {})]


def _cell_columns(node: Node) -> list[Frame]:
    ident = node.get("active.ident") or node.get("ident")
    cells = None if ident is None else ident.labels("names")
    frames = []
    if (table := node.get("meta.data") or node.get("data.info")) is not None:
        # A table that went through dplyr has lost its row names, but not its order.
        rows = row_labels(table)
        if rows is None and cells is not None and len(cells) == row_count(table):
            rows = cells
        frames.append(_frame(table, rows))
    if ident is not None and ident.length:
        frames.append(Frame(cells, {"active.ident": partial(lazy_column, ident)}, {}))
    return frames


def _reductions(holder: Node | None) -> dict[str, Reduction]:
    return {name: _reduction(node) for name, node in members(holder, "reduction").items()}


def _reduction(node: Node) -> Reduction:
    stdev = node.get("stdev") or node.get("sdev")
    return Reduction(
        assay=node.string("assay.used"),
        embeddings=lambda: _labelled(node["cell.embeddings"]),
        loadings={
            suffix: partial(_labelled, node[slot])
            for slot, suffix in _LOADINGS.items()
            if _is_present(node.get(slot))
        },
        stdev=partial(column, stdev) if stdev is not None and stdev.length else None,
    )


def _graphs(node: Node) -> dict[str, Graph]:
    graphs = members(node.get("graphs"), "graph")
    if (dim := node.get("snn", "Dim")) is not None and shape_of(dim)[0] > 1:  # 1 by 1 if unset
        graphs["snn"] = node["snn"]
    return {
        name: Graph(own.string("assay.used"), partial(_labelled, own))
        for name, own in graphs.items()
    }


def _image(node: Node) -> Image:
    slots = ("scale.factors", "spot.radius", "coordinates", "coords_x_orientation", "image")
    details: Lazy = {"class": lambda: node.class_name}
    for slot in slots:
        if (part := node.get(slot)) is not None and part.length:
            details[slot] = partial(plain, part)
    return Image(partial(_positions, node), details)


def _positions(image: Node) -> Labelled:
    if (table := image.get("coordinates")) is not None:
        columns = members(table)
        names = ("imagecol", "imagerow") if "imagecol" in columns else ("x", "y")
        if all(name in columns for name in names):
            values = [np.asarray(column(columns[name]), np.float64) for name in names]
            return Labelled(as_array(np.column_stack(values)), row_labels(table))
    for boundary in members(image.get("boundaries")).values():
        if boundary.has("coords", "cells"):
            points = matrix(boundary["coords"]).select(slice(None), slice(2))
            return Labelled(points, boundary.labels("cells"))
    raise CellxrError(f"an image of class {image.class_name} has no centre for each cell")
