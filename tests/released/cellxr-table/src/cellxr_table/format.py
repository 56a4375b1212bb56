"""What cellxr asks of a format: to recognise a source, and to describe it."""

import re
from contextlib import suppress
from itertools import islice, product

from cellxr import FormatError
from cellxr.plugin import (
    CompressedMatrix,
    Content,
    File,
    Format,
    Source,
    UsageError,
    stream_rows,
    warn,
)

from cellxr_table.parser import Table, parse

BARCODE = re.compile("[ACGT]{12}")
LINES_TO_JUDGE = 6


class TableFormat(Format):
    name = "table"
    description = "Dense CSV and TSV count tables, as GEO serves them"
    priority = -100  # text has no signature, so every other format goes first

    def recognise(self, source: Source) -> bool:
        head = first_lines(source)
        # A wrong encoding or decimal mark is for `open` to explain.
        for encoding, decimal in product((None, "latin-1"), ".,"):
            with suppress(FormatError):
                file = File.from_bytes(head, source.name)
                rows = islice(stream_rows(file, encoding=encoding), LINES_TO_JUDGE)
                return looks_like_counts(parse(rows, decimal))
        return False

    def open(
        self,
        source: Source,
        *,
        cells_in_rows: bool | None = None,
        label_columns: int = 1,
        separator: str | None = None,
        decimal: str | None = None,
        encoding: str | None = None,
    ) -> Content:
        if source.file is None:
            raise FormatError("is a folder, not a table", remedy="Give the path of one file.")
        if cells_in_rows not in (None, True, False) or decimal not in (None, ".", ","):
            raise UsageError('cells_in_rows takes True or False, and decimal "." or ","')
        if not isinstance(label_columns, int) or label_columns < 1:
            raise UsageError(f"label_columns takes a number from 1, not {label_columns!r}")
        # Each line starts with a label, so the one pass that finds them also takes the values.
        table = parse(stream_rows(source.file, separator, encoding), decimal, label_columns)
        if cells_in_rows is None and are_barcodes(table.rows):
            message = "its rows look like cells but are read as genes; set cells_in_rows="
            warn(source.label, "", message)
        if table.rows[-1].lower() in ("total", "sum"):
            warn(source.label, "", f"its last row, {table.rows[-1]!r}, is read as data")
        shape = (len(table.rows), len(table.columns))
        matrix = CompressedMatrix(table.data, table.indices, table.indptr, shape, name="X")
        if cells_in_rows:
            return Content(cells=table.rows, genes=table.columns, X=matrix, obs=table.notes)
        return Content(cells=table.columns, genes=table.rows, X=matrix.T, var=table.notes)


def first_lines(source: Source) -> bytes:
    """The start of the file. Only what looks like a very wide table is read further."""
    for size in (1 << 16, 1 << 20, 1 << 24):
        head = source.head(size)
        is_wide = sum(map(head.count, b"\t,; ")) > size // 200 and head[:1] not in b"{[<"
        if not is_wide or max(head.count(b"\n"), head.count(b"\r")) >= LINES_TO_JUDGE:
            break
    return head


def looks_like_counts(table: Table) -> bool:
    """Metrics, positions and embeddings are tables of numbers too, and often lie nearby."""
    is_about_cells = are_barcodes(table.rows) and len(table.columns) < 50
    is_matrix = len(table.rows) > 1 and len(table.columns) > 1
    return is_matrix and not is_about_cells and not (table.data < 0).any()


def are_barcodes(labels: list[str]) -> bool:
    return all(map(BARCODE.search, labels[:100]))
