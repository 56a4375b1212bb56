"""Splits a line into fields, and tells numbers from words."""

from __future__ import annotations

import csv
import re

import numpy as np

NUMBER = re.compile(r"[+-]?([0-9]+([.,][0-9]*)?|[.,][0-9]+)([eE][+-]?[0-9]+)?")
MISSING = frozenset(["", "NA", "NaN", "nan", "N/A", "n/a", "#N/A", "NULL", "null", "None"])
_COMMENT_MARKS = ("#", "@", "!", "%")
_ID_NAME = re.compile(r"(?i:.*(\b|_|gene|cell|entity)id|.*barcode|entrez.*|cell)|.*[a-z]I[Dd]")


def split(line: str, separator: str) -> list[str]:
    """The fields, less their quotes and padding. A run of spaces separates like one space."""
    if separator == " ":
        line = line.strip(" ")
    if '"' in line:
        try:
            fields = next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:  # an unclosed quote made a field of the rest of a long line
            fields = [line]
    else:
        fields = re.split(" +", line) if separator == " " else line.split(separator)
    fields = list(map(str.strip, fields))
    if "'" in line:  # MATLAB's quotes
        return [f[1:-1] if len(f) > 2 and f[0] == f[-1] == "'" else f for f in fields]
    return fields


def trimmed(fields: list[str]) -> list[str]:
    """Without the empty fields at the end, which spreadsheets add."""
    count = len(fields)
    while count and not fields[count - 1]:
        count -= 1
    return fields[:count]


def is_number(field: str) -> bool:
    return NUMBER.fullmatch(field) is not None


def is_word(field: str) -> bool:
    return field not in MISSING and not is_number(field)


def is_comment(line: str) -> bool:
    return line.lstrip('" ').startswith(_COMMENT_MARKS)


def typed(name: str, fields: np.ndarray | list[str]) -> np.ndarray:
    """An annotation column as numbers if it holds only those, with NaN for missing ones.

    Ids stay text, as do numbers that would not be the same when written again, such as 007.
    """
    text = np.asarray(fields, np.dtypes.StringDType())
    is_missing = np.isin(text, list(MISSING))
    present = text[~is_missing]
    is_padded = np.strings.startswith(present, "0") & np.strings.isdigit(present) & (present != "0")
    if _ID_NAME.fullmatch(name) or is_padded.any() or (np.strings.find(present, "_") >= 0).any():
        return text.astype(object)
    numbers = np.full(len(text), np.nan)
    try:
        numbers[~is_missing] = present.astype(np.float64)
    except ValueError:
        return text.astype(object)
    if not np.strings.isdigit(np.strings.lstrip(present, "+-")).all():
        return numbers
    if (np.abs(numbers) >= 2**53).any():
        return text.astype(object)
    return numbers if is_missing.any() else numbers.astype(np.int64)
