"""Which tables label a matrix, and so which of its axes holds the cells."""

from __future__ import annotations

import os
import re
from collections.abc import Callable, Iterable, Mapping
from itertools import groupby
from typing import Any, NamedTuple

from cellxr import FormatError
from cellxr.plugin import (
    File,
    Folder,
    Orientation,
    Source,
    UsageError,
    concurrently,
    keyword,
    label_kind,
    orient,
    warn,
)

from cellxr_tenx._mtx.candidates import Candidate
from cellxr_tenx._mtx.file_sets import FileSet
from cellxr_tenx._mtx.header import Header, read_header
from cellxr_tenx._mtx.labels import Axis, cell_axis, first_labels, gene_axis
from cellxr_tenx._mtx.tables import Table

#: Bounds on what is read in search of labels. A larger table holds counts or something else.
MAX_CANDIDATES = 12
MAX_BYTES_PER_LABEL = 2000
MAX_UNNAMED_COLUMNS = 10
MAX_UNUSED_SHOWN = 10

#: Programs that put cells in rows, by the name of their matrix.
_WRITERS = {
    "alevin": re.compile(r"quants_mat\.mtx"),
    "seqc": re.compile(r"_(molecule|read)_counts\.mtx"),
    "kb": re.compile(r"cells_x_(genes|features|tcc)"),
}
_PARSE_MATRIX = re.compile(r"(count_matrix|DGE)\.mtx")
_ROWS_COMMENT = re.compile(r"\brows\s*[=:]\s*(cells|genes)", re.IGNORECASE)

#: By role: "cells", "genes", kallisto's "symbols", or just "rows" or "columns".
Tables = dict[str, Table]


class Request(NamedTuple):
    """Where the files are, and what the user said of them."""

    file_at: Callable[[str], File]
    is_remote: bool
    cells_in_rows: bool | None
    given: Tables


def given_table(
    labels: Any, option: str, folder: Folder | None, storage_options: Mapping[str, Any] | None
) -> Table:
    """The user's labels: a file beside the matrix, any other path or URL, or the labels."""
    if isinstance(labels, str | os.PathLike):
        name = os.fspath(labels)
        is_plain = folder is not None and name not in ("", "..") and not re.search(r"[/\\:]", name)
        file = folder.find(name) if folder is not None and is_plain else None
        if (file := file or Source.at(labels, storage_options).file) is None:
            problem = keyword(option, name, quote="'") + " is a folder"
            raise UsageError(problem, remedy="Give the file's path.")
        return Table.read(file)
    if isinstance(labels, bytes) or not isinstance(labels, Iterable):
        problem = f"{option} cannot be {labels!r}"
        raise UsageError(problem, remedy="Give a file's name or path, or a list of labels.")
    # The added header keeps the first label from being mistaken for one.
    return Table(option, [("index",), *((str(label),) for label in labels)])


class Labelling:
    def __init__(self, files: FileSet, request: Request) -> None:
        self._files, self._request = files, request
        names = {
            role: name
            for role, name in files.labels.items()
            if role.replace("symbols", "genes") not in request.given
        }

        def read(name: str) -> Any:
            file = request.file_at(name).decompressed()
            return (file, read_header(file)) if name == files.matrix else Table.read(file)

        wanted = [files.matrix, *names.values()]
        (file, header), *tables = concurrently(read, wanted, enabled=request.is_remote)
        self.file: File = file
        self.header: Header = header
        self._tables: Tables = dict(zip(names, tables, strict=True)) | request.given
        self._names = names
        self._writer = self._known_writer()

    def _known_writer(self) -> str | None:
        files = self._files
        for writer, rule in _WRITERS.items():
            if rule.search(files.matrix):
                return writer
        tables = [*files.labels.values(), *files.spare]
        if _PARSE_MATRIX.search(files.matrix) and any(
            "cell_metadata" in name or "all_genes" in name for name in tables
        ):
            return "parse" if "cells" not in files.labels else None
        return "kb" if files.is_kallisto else None

    def _writer_puts_cells_in_rows(self) -> bool | None:
        comments = "\n".join(self.header.comments)
        if match := _ROWS_COMMENT.search(comments):
            return match[1].lower() == "cells"
        if self._writer is not None:
            return True
        return False if self._files.is_tenx or "metadata_json" in comments else None

    def decide(self) -> tuple[Orientation, Axis, Axis]:
        """The orientation, the cells and the genes."""
        if (said := self._request.cells_in_rows) is not None:
            orient(self.file.label, self.header.shape, cells_in_rows=said)  # checks the value
        self._complete()
        if not (possible := self._possible(self._tables)):
            raise self._misfit()
        rows, columns = shape = self.header.shape
        row_labels, row_title = self._first_labels("rows", rows)
        column_labels, column_title = self._first_labels("columns", columns)
        if len(possible) == 1 and said is None:
            orientation = Orientation(possible[0], "lengths")
        else:
            orientation = orient(
                self.file.label,
                shape,
                cells_in_rows=said,
                writer=self._writer_puts_cells_in_rows(),
                row_labels=row_labels,
                column_labels=column_labels,
                row_title=row_title,
                column_title=column_title,
            )
        return orientation, *self._axes(orientation)

    def _first_labels(self, axis: str, length: int) -> tuple[Any, str | None]:
        return first_labels(self._tables[axis], length) if axis in self._tables else (None, None)

    def _axes(self, orientation: Orientation) -> tuple[Axis, Axis]:
        tables = self._tables
        n_cells, n_genes = orientation.cells_and_genes(*self.header.shape)
        cell_side, gene_side = orientation.cells_and_genes("rows", "columns")
        if (table := tables.get("cells", tables.get(cell_side))) is not None:
            cells = cell_axis(table, n_cells)
        else:
            cells = self._numbered(n_cells, "cell", "barcodes.tsv")
        if (table := tables.get("genes", tables.get(gene_side))) is not None:
            holds_ids = self._files.is_kallisto and "genes" not in self._request.given
            is_numbered = self._writer == "seqc"
            symbols = tables.get("symbols")
            genes = gene_axis(table, n_genes, symbols, holds_ids=holds_ids, is_numbered=is_numbered)
        else:
            genes = self._numbered(n_genes, "gene", "features.tsv or genes.tsv")
        return cells, genes

    def _numbered(self, count: int, axis: str, missing: str) -> Axis:
        if not self._files.is_bare:
            unused = [name for name in self._files.spare if name not in self._names.values()]
            shown = ", ".join(unused[:MAX_UNUSED_SHOWN]) + ", ..." * (
                len(unused) > MAX_UNUSED_SHOWN
            )
            warn(
                self.file.label,
                "",
                f"found no {missing}, so the {axis}s are numbered from 0. "
                + f"These files were not used: {shown}. " * bool(unused)
                + f"Give the {count:,} labels, or their file, as {keyword(f'{axis}_labels')}",
            )
        return Axis(count, {})

    def _misfits(self, tables: Tables, cells_in_rows: bool) -> list[Table]:
        shape = self.header.shape
        return [t for r, t in tables.items() if t.fitted(shape[_axis(r, cells_in_rows)]) is None]

    def _allowed(self) -> tuple[bool, ...]:
        said = self._request.cells_in_rows
        return (False, True) if said is None else (bool(said),)

    def _possible(self, tables: Tables) -> list[bool]:
        """The values of `cells_in_rows` with which each table fits an axis of its own."""
        roles = tables.keys() - {"symbols"}
        return [
            choice
            for choice in self._allowed()
            if len({_axis(role, choice) for role in roles}) == len(roles)
            and not self._misfits(tables, choice)
        ]

    def _complete(self) -> None:
        """Find tables for the axes whose label file has none of the usual names."""
        unrelated = {r: n for r, n in self._names.items() if n in self._files.unrelated_labels}
        # A file with an unrelated name is dropped if its length is wrong and another's is right.
        unfit = {r: self._tables[r] for r in unrelated if not self._possible({r: self._tables[r]})}
        self._tables = {role: table for role, table in self._tables.items() if role not in unfit}
        for role in sorted(unrelated.keys() - unfit.keys()) if self._writer is None else ():
            self._warn_of_unrelated(unrelated[role])
        if not self._has_both_axes():
            candidates = self._files.candidates[:MAX_CANDIDATES]
            for _, equals in groupby(candidates, key=lambda candidate: candidate.rank):
                if not self._has_both_axes():
                    self._take_from(list(equals))
        if not self._has_both_axes():
            self._tables = unfit | self._tables

    def _has_both_axes(self) -> bool:
        return len(self._tables.keys() - {"symbols"}) == 2

    def _warn_of_unrelated(self, name: str) -> None:
        warn(self.file.label, "", f"its labels are taken from {name}, although the names differ")

    def _take_from(self, candidates: list[Candidate]) -> None:
        """Take those that fit, unless two for one axis disagree."""
        tables = concurrently(self._read, candidates, enabled=self._request.is_remote)
        by_role: dict[str, list[tuple[Candidate, Table]]] = {}
        for candidate, table in zip(candidates, tables, strict=True):
            if table is not None and (role := self._role(candidate, table)) is not None:
                by_role.setdefault(role, []).append((candidate, table))
        for role, fitting in by_role.items():
            candidate, table = fitting[0]
            if all(other.rows == table.rows for _, other in fitting) and self._fits(role, table):
                self._tables[role], self._names[role] = table, candidate.name
                if candidate.role is None or not candidate.is_related:
                    self._warn_of_unrelated(candidate.name)

    def _read(self, candidate: Candidate) -> Table | None:
        file = self._request.file_at(candidate.name)
        if file.size > MAX_BYTES_PER_LABEL * (max(self.header.shape) + 1):
            return None
        try:
            table = Table.read(file)
        except FormatError as error:
            if candidate.is_plainly_labels:
                warn(file.label, "", f"skipped: {error.problem}")
            return None
        if self._writer == "alevin" and candidate.role == "columns":
            return _with_splicing_states(table, self.header.shape[1])
        return table

    def _fits(self, role: str, table: Table) -> bool:
        return role not in self._tables and bool(self._possible(self._tables | {role: table}))

    def _role(self, candidate: Candidate, table: Table) -> str | None:
        """The role in which the table fits, from its name or else its content and length."""
        if candidate.role in ("cells", "genes"):
            return candidate.role if self._fits(candidate.role, table) else None
        lengths = dict(zip(("rows", "columns"), self.header.shape, strict=True))
        axes = [a for a, n in lengths.items() if candidate.role in (None, a) and table.fitted(n)]
        is_wide = any(len(row) > MAX_UNNAMED_COLUMNS for row in table.rows[:2])
        if not axes or (candidate.role is None and is_wide):
            return None
        kind = label_kind(*first_labels(table, lengths[axes[0]]))
        if f"{kind}s" in self._tables:
            return None
        role = axes[0] if len(axes) == 1 else kind and f"{kind}s"
        return role if role and self._fits(role, table) else None

    def _misfit(self) -> FormatError:
        wrong = min((self._misfits(self._tables, c) for c in self._allowed()), key=len)[0]
        rows, columns = self.header.shape
        others = "".join(
            f", and there are {table.count:,} {'barcodes' if role == 'cells' else 'features'}"
            for role, table in self._tables.items()
            if table is not wrong and role in ("cells", "genes")
        )
        return FormatError(
            f"lists {wrong.count:,} labels, but {self.file.name} has {rows:,} rows and "
            f"{columns:,} columns{others}",
            file=wrong.label,
            remedy="Check that the files are whole and from one run, with one line for each label.",
        )


def _axis(role: str, cells_in_rows: bool) -> int:
    if role in ("rows", "columns"):
        return int(role == "columns")
    return int((role == "cells") != cells_in_rows)


def _with_splicing_states(table: Table, length: int) -> Table:
    """In USA mode alevin-fry has three columns for each gene, but once listed each only once."""
    if 3 * len(table.rows) != length:
        return table
    rows = [(row[0] + state,) for state in ("", "-U", "-A") for row in table.rows]
    return Table(table.label, list(rows))
