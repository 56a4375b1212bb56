"""One matrix with its labels and layers, turned so that cells are rows."""

from __future__ import annotations

import json
from collections.abc import Callable
from contextlib import suppress
from functools import partial
from typing import Any

from cellxr import FormatError
from cellxr.plugin import Array, Content, File, concurrently, warn

from cellxr_tenx._mtx.file_sets import FileSet
from cellxr_tenx._mtx.header import Header, read_header
from cellxr_tenx._mtx.labels import Axis, cell_axis, gene_axis
from cellxr_tenx._mtx.matrix import deferred_matrix
from cellxr_tenx._mtx.tables import Table


def content_of(
    files: FileSet, file_at: Callable[[str], File], is_remote: bool, cells_in_rows: bool | None
) -> Content:
    def read(name: str) -> Any:
        file = file_at(name)
        return (file, read_header(file)) if name == files.matrix else Table.read(file)

    names = [files.matrix, *files.labels.values()]
    (file, header), *found = concurrently(read, names, enabled=is_remote)
    tables: dict[str, Table] = dict(zip(files.labels, found, strict=True))
    for name in files.strangers:
        warn(file.label, "", f"its labels are taken from {name}, although the names differ")
    is_kallisto = files.is_kallisto
    allowed = (is_kallisto, not is_kallisto) if cells_in_rows is None else (cells_in_rows,)
    by_row = _orientation(header, tables, allowed, file.name)
    n_cells, n_genes = header.shape if by_row else header.shape[::-1]

    def numbered(count: int, axis: str, missing: str) -> Axis:
        if not files.is_bare:
            warn(file.label, "", f"found no {missing}, so the {axis} are numbered from 0")
        return Axis(count, {})

    if "cells" in tables:
        cells = cell_axis(tables["cells"], n_cells)
    else:
        cells = numbered(n_cells, "cells", "barcodes.tsv")
    if "genes" in tables:
        genes = gene_axis(tables["genes"], n_genes, tables.get("symbols"), holds_ids=is_kallisto)
    else:
        genes = numbered(n_genes, "genes", "features.tsv or genes.tsv")
    matrix = deferred_matrix(file, header, by_row)

    def layer(name: str) -> Array:
        if name == files.matrix:
            return matrix
        other = file_at(name)
        return deferred_matrix(other, read_header(other), by_row)

    return Content(
        cells=cells.labels,
        genes=genes.labels,
        gene_index_name=genes.index_name,
        X=matrix,
        obs=cells.columns,
        var=genes.columns,
        layers={key: partial(layer, name) for key, name in files.layers.items()},
        attrs=_attributes(header),
    )


def _orientation(
    header: Header, tables: dict[str, Table], allowed: tuple[bool, ...], matrix: str
) -> bool:
    """Whether cells are rows: the first of `allowed` that the numbers of labels bear out."""

    def misfits(cells_in_rows: bool) -> list[Table]:
        return [
            table
            for role, table in tables.items()
            if table.fitted(header.shape[(role == "cells") != cells_in_rows]) is None
        ]

    for cells_in_rows in allowed:
        if not misfits(cells_in_rows):
            return cells_in_rows
    wrong = min((misfits(choice) for choice in allowed), key=len)[0]
    rows, columns = header.shape
    others = "".join(
        f", and there are {table.count:,} {'barcodes' if role == 'cells' else 'features'}"
        for role, table in tables.items()
        if table is not wrong and role != "symbols"
    )
    raise FormatError(
        f"lists {wrong.count:,} labels, but {matrix} has {rows:,} rows and {columns:,} columns"
        + others,
        file=wrong.label,
        remedy="Check that the files are whole and from one run, with one line for each label.",
    )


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
