"""Reads a whole table in one pass, when it is opened, since every line holds a label."""

from __future__ import annotations

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, File, keyword, parallel_map, stream_text, warn

from cellxr_csv._fields import typed
from cellxr_csv._layout import Layout, Options, find_layout, first_lines
from cellxr_csv._matrix import MatrixBuilder

Block = tuple[int, bytes]
#: Blocks that are parsed side by side. Each has about 1 MB of text.
_BLOCKS_AT_ONCE = 4


@dataclass
class Axis:
    """The rows or the columns of a table."""

    #: The labels, or their count if there are none.
    labels: list[str] | int
    #: The header of the labels' column.
    title: str | None
    annotations: dict[str, np.ndarray]


@dataclass
class Table:
    layout: Layout
    rows: Axis
    columns: Axis
    matrix: Array


def read_table(file: File, options: Options, encoding: str | None) -> Table:
    from cellxr_csv._rows import parse_rows  # imports numba, which recognising does not need

    blocks = stream_text(file, encoding)
    sampled: list[Block] = []
    layout = find_layout(first_lines(_recording(blocks, sampled), options.skip_lines), options)
    body = _from_line(layout.sample[0].number, chain(sampled, blocks))
    builder = MatrixBuilder(layout.n_values)
    n_rows = 0
    fields: list[list[str]] = [[] for _ in range(layout.n_before + layout.n_after)]
    marks: dict[int, tuple[int, str]] = {}
    while batch := list(islice(body, _BLOCKS_AT_ONCE)):
        for rows in parallel_map(lambda block: parse_rows(*block, layout, options.missing), batch):
            builder.add(rows.lengths, rows.indices, rows.values)
            n_rows += len(rows.lengths)
            for column, more in zip(fields, zip(*rows.labels, strict=True), strict=False):
                column += more
            marks = rows.marks | marks
    _check_decimal_marks(file, marks, layout.separator, options.decimal)
    for message in layout.warnings:
        warn(file.label, "", message)
    return Table(layout, _row_axis(layout, fields, n_rows), _column_axis(layout), builder.finish())


def _recording(blocks: Iterator[Block], taken: list[Block]) -> Iterator[Block]:
    for block in blocks:
        taken.append(block)
        yield block


def _from_line(wanted: int, blocks: Iterable[Block]) -> Iterator[Block]:
    for number, text in blocks:
        if number >= wanted:
            yield number, text
        elif rest := text.split(b"\n", wanted - number)[-1]:
            yield wanted, rest


def _check_decimal_marks(
    file: File, marks: dict[int, tuple[int, str]], separator: str, decimal: str | None
) -> None:
    """Points and commas were both read as decimal marks. Make sure that is what they are."""
    from cellxr_csv._kernels import COMMA, PLAIN_FRACTION, POINT

    seen = {sign: marks[kind] for sign, kind in ((".", POINT), (",", COMMA)) if kind in marks}
    if not seen:
        return
    mark = decimal or min(seen, key=seen.__getitem__)
    remedy = "Save the table with one decimal mark, and with none between thousands."
    for sign, (line, field) in seen.items():
        if sign != mark:
            problem = f"line {line:,} has {field!r}, but the decimal mark is {mark!r}"
            raise FormatError(problem, remedy=remedy)
    if decimal is None and PLAIN_FRACTION not in marks:
        line, field = seen[mark]
        problem = f"line {line:,} has {field!r}, which may be a fraction or a number of thousands"
        remedy = (
            f"Pass {keyword('decimal', mark)} if it is a fraction, "
            "or else save it without that mark."
        )
        if mark == "," or separator == ";":
            raise FormatError(problem, remedy=remedy)
        warn(file.label, "", f"{problem}. It is read as a fraction. {remedy}")


def _row_axis(layout: Layout, fields: list[list[str]], n_rows: int) -> Axis:
    names = layout.names[: layout.n_before] + layout.names[layout.values.stop :]
    columns = list(zip(names, fields, strict=True))
    if (position := 0 if layout.n_before else layout.last_labels) is None:
        return Axis(n_rows, None, typed_columns(columns))
    if layout.n_before > 1 and _is_row_number(*columns[0]) and _are_names(*columns[1]):
        del columns[0]
    title, labels = columns.pop(position)
    return Axis(labels, title or None, typed_columns(columns))


def _is_row_number(name: str, fields: list[str]) -> bool:
    """Whether it is the unnamed column of row numbers that R and pandas write first."""
    first = int(fields[0] == "1")
    return not name and all(field == str(n) for n, field in enumerate(fields, first))


def _are_names(name: str, fields: list[str]) -> bool:
    return 2 * len(set(fields)) > len(fields) and typed(name, fields[:100]).dtype == object


def _column_axis(layout: Layout) -> Axis:
    labels = layout.names[layout.values] if layout.has_header else layout.n_values
    rows = [(line.fields[0], line.fields[layout.values]) for line in layout.annotation_rows]
    return Axis(labels, None, typed_columns(rows))


def typed_columns(columns: Iterable[tuple[str, np.ndarray | list[str]]]) -> dict[str, np.ndarray]:
    """Typed columns by name. One with no name, or with a repeated one, gets its number."""
    named: dict[str, np.ndarray] = {}
    for number, (name, fields) in enumerate(columns, 2):
        key = name
        while not key or key in named:
            key = f"{key or 'column'}_{number}"
        named[key] = typed(name, fields)
    return named
