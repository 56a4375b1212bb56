"""From rows of text to a sparse matrix. Only one row at a time is dense."""

import re
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import chain, dropwhile

import numpy as np
from cellxr import FormatError

Lines = Iterator[tuple[int, list[str]]]
#: NumPy would also take "nan", "inf" and "1_000".
NOT_IN_A_NUMBER = {mark: re.compile(rf"[^0-9eE +\-{mark}]") for mark in ".,"}
#: A point that cannot be one between thousands.
DECIMAL_POINT = re.compile(r"\.(?!\d{3}\b)|(?:\b0|\d{4}|\B)\.")


@dataclass
class Table:
    rows: list[str]
    columns: list[str]
    #: The label columns after the first, by name.
    notes: dict[str, list[str]]
    #: The values in CSR form.
    data: np.ndarray
    indices: np.ndarray
    indptr: np.ndarray


def parse(lines: Lines, decimal: str | None, label_columns: int = 1) -> Table:
    """Read a header and the rows below it. The core adds the file's name to each error."""
    lines = dropwhile(lambda line: is_comment(line[1]), lines)
    header, first = next(lines, None), next(lines, None)
    if header is None or first is None or len(first[1]) <= label_columns:
        raise FormatError(
            "is not a table: that takes a header, and rows of a label and numbers",
            remedy='If it is one, name what is between its fields, as in separator=" ".',
        )
    names = column_names(*header, first[1])
    labels, indices, data = [], [], []
    lines = of_width(chain([first], lines), len(names), header[0])
    for number, fields in lines if decimal else unless_ambiguous(lines, label_columns):
        labels.append([label.strip() for label in fields[:label_columns]])
        positions, values = nonzeros(number, fields[label_columns:], decimal or ".")
        indices.append(positions)
        data.append(values)
    rows, *notes = map(list, zip(*labels, strict=True))
    if len(set(rows)) < len(rows) and all(not row or is_number(row, ".") for row in rows):
        raise FormatError("its first column holds no labels", remedy="Add a column of names.")
    if len(set(names[1:label_columns])) < len(notes):
        raise FormatError("two label columns have the same name", remedy="Rename one.")
    return Table(
        rows=rows,
        columns=names[label_columns:],
        notes=dict(zip(names[1:label_columns], notes, strict=True)),
        data=np.concatenate(data),
        indices=np.concatenate(indices),
        indptr=np.cumsum([0, *map(len, data)]),
    )


def is_comment(fields: list[str]) -> bool:
    return fields[0].startswith("#") and not any(fields[1:])


def column_names(number: int, header: list[str], first_row: list[str]) -> list[str]:
    """A name for every field of a row, the label's included."""
    names = without_trailing_blanks([name.strip() for name in header])
    if len(first_row) > len(names) == len(without_trailing_blanks(first_row)) - 1:
        return ["", *names]  # R gives the column of row names no field
    is_numbered = all(name.isdecimal() for name in names[1:])
    counts_up = is_numbered and (np.diff([float(name) for name in names[1:]]) == 1).all()
    if names[0] and not counts_up and all(is_number(name, ".") for name in names[1:]):
        raise FormatError(
            f"line {number:,} holds numbers where a header should name the columns",
            remedy="Add a header. If these are the names, empty the first field of that line.",
        )
    return names


def without_trailing_blanks(fields: list[str]) -> list[str]:
    return fields[: max(n for n, field in enumerate(fields, 1) if field.strip())]


def of_width(lines: Lines, width: int, header_number: int) -> Lines:
    for number, fields in lines:
        while len(fields) > width and not fields[-1].strip():
            fields.pop()
        if len(fields) != width:
            raise FormatError(
                f"line {number:,} has {len(fields):,} fields, but the header on line "
                f"{header_number:,} calls for {width:,}",
                remedy="Mend these lines. If it is the last, the file was probably cut short.",
            )
        yield number, fields


def unless_ambiguous(lines: Lines, label_columns: int) -> Lines:
    """Pass the lines on, and raise at their end if every point may be one between thousands."""
    doubt = None
    for number, fields in lines:
        yield number, fields
        if "." in (text := " ".join(fields[label_columns:])):
            if DECIMAL_POINT.search(text):
                yield from lines
                return
            value = next(field for field in fields[label_columns:] if "." in field)
            doubt = doubt or f"line {number:,} has {value!r}, which may be in thousands"
    if doubt:
        raise FormatError(doubt, remedy='Pass decimal=".", or save it without such separators.')


def nonzeros(number: int, fields: list[str], decimal: str) -> tuple[np.ndarray, np.ndarray]:
    """The positions and values of a row's entries: int32 if they all fit, else float64."""
    positions = [position for position, field in enumerate(fields) if field != "0"]
    values = to_numbers([fields[position] for position in positions], decimal)
    if values is None:
        culprit = next(field for field in fields if not is_number(field, decimal))
        raise FormatError(
            f"line {number:,} has {culprit[:40]!r} where a number should be",
            remedy='Mend it, or pass decimal="," or label_columns= if the table needs them.',
        )
    is_stored = values != 0
    if (np.abs(values) < 2**31).all() and (values == values.round()).all():
        values = values.astype(np.int32)
    return np.array(positions, np.int32)[is_stored], values[is_stored]


def to_numbers(texts: list[str], decimal: str) -> np.ndarray | None:
    if NOT_IN_A_NUMBER[decimal].search("".join(texts)):
        return None
    try:
        values = np.array([text.replace(decimal, ".") for text in texts], np.float64)
    except ValueError:
        return None
    return values if np.isfinite(values).all() else None


def is_number(text: str, decimal: str) -> bool:
    return to_numbers([text], decimal) is not None
