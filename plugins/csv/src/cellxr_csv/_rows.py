"""Turns a block of lines into labels and the values that are not zero."""

from __future__ import annotations

import math
from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from cellxr import FormatError
from cellxr.plugin import keyword

from cellxr_csv import _kernels
from cellxr_csv._fields import MISSING, is_number, split, trimmed
from cellxr_csv._layout import Layout, is_note, ragged_error

#: Python's `float` would also take "nan", "inf" and "1_000".
_IN_A_NUMBER = b"0123456789+-.eE "


@dataclass
class Rows:
    #: The fields of each row that are not values.
    labels: list[list[str]]
    #: How many values each row stores, and their columns and values.
    lengths: np.ndarray
    indices: np.ndarray
    values: np.ndarray
    #: The line and text of the first number with each kind of mark: see `_kernels.POINT`.
    marks: dict[int, tuple[int, str]]


def parse_rows(first_line: int, text: bytes, layout: Layout, missing: float | None) -> Rows:
    codes = np.frombuffer(text, np.uint8)
    n_lines = int(np.count_nonzero(codes == ord("\n")))  # several times as fast as text.count
    room = min(len(text), n_lines * layout.n_values)
    lines, unparsed = np.empty((n_lines, 4), np.int64), np.empty((room, 3), np.int32)
    indices, values, marks = np.empty(room, np.int32), np.empty(room), np.full(3, -1)
    fields = ord(layout.separator), layout.n_before, layout.n_values
    n_unparsed = _kernels.scan_rows(codes, *fields, lines, indices, values, unparsed, marks)
    starts, ends = lines[:, _kernels.START], lines[:, _kernels.ENTRIES]
    indices, values, unparsed = indices[: ends[-1]], values[: ends[-1]], unparsed[:n_unparsed]

    def line_at(offset: int) -> int:
        return first_line + int(np.searchsorted(starts, offset, "right")) - 1

    labels, is_row = _labels(first_line, text, lines, layout)
    in_row = is_row[np.searchsorted(starts, unparsed[:, 1], "right") - 1]
    unparsed = unparsed[in_row]
    found = _floats([text[start:stop] for start, stop in unparsed[:, 1:].tolist()])
    if found is not None:
        values[unparsed[:, 0]] = found
    else:
        for entry, start, stop in unparsed.tolist():
            field = _unquoted(text[start:stop].decode().strip(" "))
            if (value := _value(field, missing)) is None:
                name = layout.names[layout.n_before + indices[entry]]
                raise _not_a_number(line_at(start), field, name)
            values[entry] = value
    lengths = np.diff(ends, prepend=0)
    if n_unparsed or not is_row.all():
        is_kept = (values != 0) & np.repeat(is_row, lengths)
        lengths = np.diff(np.concatenate([[0], np.cumsum(is_kept)])[ends], prepend=0)
        indices, values = indices[is_kept], values[is_kept]

    def field_at(offset: int) -> str:
        start = text[offset : offset + 40].decode(errors="ignore").partition("\n")[0]
        return split(start, layout.separator)[0]

    seen = {
        kind: (line_at(offset), field_at(offset))
        for kind, offset in enumerate(marks.tolist())
        if offset >= 0 and is_row[line_at(offset) - first_line]
    }
    return Rows(labels, lengths[is_row], indices, values, seen)


def _labels(
    first_line: int, text: bytes, lines: np.ndarray, layout: Layout
) -> tuple[list[list[str]], np.ndarray]:
    """The fields around the values of each row, and which lines are rows and not notes."""
    labels, is_row, separator = [], np.ones(len(lines), bool), layout.separator
    stops = [*lines[1:, _kernels.START].tolist(), len(text)]
    for line, (start, values_start, values_stop, _) in enumerate(lines.tolist()):
        end = stops[line] - 1
        before = after = []
        if layout.n_before:
            before = split(text[start : values_start - 1].decode(), separator)
        if 0 <= values_stop < end:
            after = split(text[values_stop + 1 : end].decode(), separator)
        is_whole = values_stop >= 0 and len(before) == layout.n_before
        is_whole = is_whole and len(trimmed(after)) <= layout.n_after <= len(after)
        if not (is_whole and before and before[0][:1].isalnum()):
            whole = text[start:end].decode()
            if is_note(whole, split(whole, separator)):
                is_row[line] = False
                continue
            if not is_whole:
                raise ragged_error(first_line + line, whole, layout)
        labels.append(before + after[: layout.n_after])
    return labels, is_row


def _floats(fields: list[bytes]) -> np.ndarray | None:
    """Parse the fields in bulk, or return None if one is not a plain, finite number."""
    if not b"".join(fields).translate(None, _IN_A_NUMBER):
        with suppress(ValueError):
            values = np.fromiter(map(float, fields), np.float64, len(fields))
            return values if np.isfinite(values).all() else None
    return None


def _unquoted(field: str) -> str:
    return (field[1:-1] if len(field) > 1 and field[0] == field[-1] == '"' else field).strip()


def _value(field: str, missing: float | None) -> float | None:
    if field in MISSING:
        return missing
    if is_number(field) and math.isfinite(value := float(field.replace(",", "."))):
        return value
    return None


def _not_a_number(line: int, field: str, column: str) -> FormatError:
    where = f" under {column[:40]!r}" if column else ""
    if field in MISSING:
        remedy = f"Pass {keyword('missing', 0)} (or NaN) to say what such a field stands for."
    else:
        remedy = (
            f"Mend it. If the column is an annotation, pass {keyword('label_columns')} "
            "to count it in."
        )
    problem = f"line {line:,} has {field[:40]!r}{where}, where a number should be"
    return FormatError(problem, remedy=remedy)
