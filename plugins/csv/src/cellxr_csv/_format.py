"""A table as a dataset, transposed if needed so that cells are rows."""

from __future__ import annotations

from dataclasses import replace

from cellxr import FormatError
from cellxr.plugin import Content, Format, Source, label_kind, orient, warn

from cellxr_csv._layout import Options
from cellxr_csv._recognition import is_count_table
from cellxr_csv._spatial import COSMX, MERSCOPE, cosmx_cells, metadata_of, platform_of
from cellxr_csv._table import Axis, read_table

_TOTALS = ("total", "totals", "sum", "grand total")


class CsvFormat(Format):
    name = "csv"
    description = "Dense count tables (CSV, TSV) as GEO serves them; CosMx and MERSCOPE"
    # Text has no signature, so every other format goes first, a plugin's for text included.
    priority = -1000

    def recognise(self, source: Source) -> bool:
        return source.file is not None and is_count_table(source.file)

    def gives_way(self, source: Source) -> bool:
        return True

    def open(
        self,
        source: Source,
        *,
        cells_in_rows: bool | None = None,
        label_columns: int | None = None,
        header: bool | None = None,
        skip_lines: int = 0,
        separator: str | None = None,
        decimal: str | None = None,
        missing: float | None = None,
        encoding: str | None = None,
    ) -> Content:
        if (file := source.file) is None:
            raise FormatError("is a folder, not a table", remedy="Give the table's own path.")
        if label_columns is None and MERSCOPE.matrix in file.name:
            label_columns = 1  # its ids are numbers
        options = Options(separator, skip_lines, header, label_columns, decimal, missing)
        table = read_table(file, options, encoding)
        platform = platform_of(file.name, table.rows)
        rows = cosmx_cells(table.rows) if platform is COSMX else table.rows
        for axis, kind in ((rows, "row"), (table.columns, "column")):
            if isinstance(axis.labels, list) and axis.labels[-1].lower() in _TOTALS:
                warn(file.label, "", f"its last {kind}, {axis.labels[-1]!r}, is read as data")
        # People transpose a platform's table and keep its name, so the labels must agree.
        is_as_written = platform and label_kind(rows.labels) != "gene"
        choice = orient(
            file.label,
            table.matrix.shape,
            cells_in_rows=cells_in_rows,
            writer=True if is_as_written else None,
            row_labels=_recognisable_labels(rows),
            column_labels=table.columns.labels,
            row_title=rows.title,
        )
        cells, genes = choice.cells_and_genes(rows, table.columns)
        preamble = "\n".join(table.layout.preamble)
        content = Content(
            cells=cells.labels,
            genes=genes.labels,
            cell_index_name=cells.title,
            gene_index_name=genes.title,
            X=table.matrix if choice.cells_in_rows else table.matrix.T,
            obs=cells.annotations,
            var=genes.annotations,
            attrs=choice.attrs | ({"comment": preamble} if preamble else {}),
        )
        if platform is None or isinstance(cells.labels, int):
            return content
        obs, obsm = metadata_of(cells.labels, platform, file, source.parent)
        return replace(content, obs=obs | cells.annotations, obsm=obsm)


def _recognisable_labels(rows: Axis) -> object:
    """The first of the labels and text columns that looks like cell or gene names."""
    texts = [column for column in rows.annotations.values() if column.dtype == object]
    return next(filter(label_kind, [rows.labels, *texts]), None)
