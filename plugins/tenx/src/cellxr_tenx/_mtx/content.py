"""One matrix with its labels and layers, transposed if needed so that cells are rows."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import Array, Content, DeferredArray, keyword, warn

from cellxr_tenx._mtx.file_sets import FileSet
from cellxr_tenx._mtx.header import Header, read_header
from cellxr_tenx._mtx.labelling import Labelling, Request
from cellxr_tenx._mtx.matrix import deferred_matrix


def content_of(files: FileSet, request: Request) -> Content:
    labelling = Labelling(files, request)
    orientation, cells, genes = labelling.decide()
    by_row = orientation.cells_in_rows
    matrix = deferred_matrix(labelling.file, labelling.header, by_row)

    def layer(name: str) -> Array:
        if name == files.matrix:
            return matrix
        other = request.file_at(name).decompressed()
        return deferred_matrix(other, read_header(other), by_row)

    return Content(
        cells=cells.labels,
        genes=genes.labels,
        gene_index_name=genes.index_name,
        X=matrix,
        obs=cells.columns,
        var=genes.columns,
        layers={key: partial(layer, name) for key, name in files.layers.items()},
        attrs=_attributes(labelling.header) | orientation.attrs,
    )


def with_layers(parts: dict[str, Callable[[], Content]], groups: dict[str, str]) -> Content:
    """The first part, with each part as a layer, and as the group that `groups` names for it."""
    main_name = next(iter(parts))
    main = parts[main_name]()

    def layer(name: str) -> Array:
        return main.X if name == main_name else _aligned(parts[name](), main, groups[name])

    return replace(
        main,
        layers={name: partial(layer, name) for name in parts},
        groups={groups[name]: part for name, part in parts.items()},
    )


def _aligned(part: Content, main: Content, group: str) -> Array:
    """kb lists only the barcodes that a matrix has counts for, so an absent one is zero."""
    remedy = "Open it with " + keyword("group", group, quote="'") + "."
    if part.genes != main.genes:
        raise FormatError("has other genes than the main matrix", remedy=remedy)
    if part.cells == main.cells:
        return part.X
    if len(set(main.cells)) < len(main.cells) or len(set(part.cells)) < len(part.cells):
        raise FormatError("cannot be matched to the cells, since barcodes repeat", remedy=remedy)
    places = pd.Index(main.cells).get_indexer(part.cells)
    if left_out := int((places < 0).sum()):
        warn("", group, f"{left_out:,} barcodes that X lacks are left out of this layer. {remedy}")
    shape = main.X.shape

    def parse() -> Any:
        from scipy.sparse import coo_array

        kept = np.flatnonzero(places >= 0)
        entries = coo_array(part.X.select(kept).load())
        return coo_array((entries.data, (places[kept][entries.row], entries.col)), shape=shape)

    return DeferredArray(shape, part.X.dtype, parse, name=part.X.name, is_sparse=True)


def _attributes(header: Header) -> dict[str, Any]:
    attrs: dict[str, Any] = {}
    comments = []
    for comment in header.comments:
        key, _, text = comment.partition(":")
        metadata = None
        if key == "metadata_json":
            with suppress(ValueError, RecursionError):
                metadata = json.loads(text)
        if isinstance(metadata, dict):
            attrs |= {
                key: value if isinstance(value, str | int | float) else json.dumps(value)
                for key, value in metadata.items()
            }
        else:
            comments.append(comment)
    return attrs | ({"comment": "\n".join(comments)} if comments else {})
