"""The text files of a MatrixMarket input, read by kana's rules."""

from __future__ import annotations

import re
from dataclasses import dataclass, field

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, File, Source, as_array, read_rows, read_text

Row = tuple[str, ...]
_MISSING = frozenset(("", "NA", "na", "NaN", "nan"))
_NUMBER = re.compile(r"\s*[-+]?((\d+(\.\d*)?|\.\d+)([eE][-+]?\d+)?|[iI]nf|Infinity)\s*", re.ASCII)
_FEATURE_COLUMNS = ("gene_id", "gene_symbol", "feature_type")


@dataclass
class CellTable:
    columns: dict[str, Array] = field(default_factory=dict)
    #: The same columns under the names by which kana knew them.
    fields: dict[str, Array] = field(default_factory=dict)
    labels: np.ndarray | None = None


def read_features(source: Source, count: int) -> dict[str, np.ndarray]:
    _, columns = _read(source, count, "features")
    return dict(zip(_FEATURE_COLUMNS, columns, strict=False))


def read_cells(source: Source, count: int) -> CellTable:
    header, texts = _read(source, count, "cells")
    table = CellTable()
    for number, text in enumerate(texts):
        values = _promoted(text)
        name = (header and header[number]) or f"column_{number + 1}"
        while name in table.columns:
            name += "_"
        table.columns[name] = as_array(values)
        # Without a header, kana names each column after its first value.
        table.fields[header[number] if header else text[0]] = table.columns[name]
        if number == 0 and values is text and len(set(text)) == count:
            table.labels = text
    return table


def _read(source: Source, count: int, what: str) -> tuple[Row | None, list[np.ndarray]]:
    """The header, which is there exactly if there is a line to spare, and the columns."""
    if source.file is None:
        raise FormatError("is a folder or archive, not a text file", file=source.label)
    rows = read_rows(source.file, "\t")
    if len(rows) <= count and rows:
        rows += _empty_rows_at_end(source.file, len(rows[0]))[: count + 1 - len(rows)]
    if len(rows) - count not in (0, 1):
        problem = f"has {len(rows):,} lines, but the matrix has {count:,} {what}"
        raise FormatError(problem, file=source.label)
    if len(widths := {len(row) for row in rows}) > 1:
        problem = f"has lines of {min(widths)} to {max(widths)} columns"
        raise FormatError(problem, file=source.label)
    header = rows.pop(0) if len(rows) > count else None
    return header, [np.array(c, object) for c in zip(*rows, strict=True)]


def _empty_rows_at_end(file: File, width: int) -> list[Row]:
    """`read_rows` drops them, but here they are cells whose every value is missing."""
    text = read_text(file)
    lines = text[len(text.rstrip()) :].split("\n")[1:-1]
    return [("",) * width for line in lines if line.count("\t") == width - 1]


def _promoted(text: np.ndarray) -> np.ndarray:
    if not all(value in _MISSING or _NUMBER.fullmatch(value) for value in text):
        return text
    return np.array([np.nan if value in _MISSING else float(value) for value in text])
