"""What the columns of the barcode and feature files mean."""

from __future__ import annotations

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from cellxr.plugin import label_kind

from cellxr_tenx._mtx.tables import Table, counts_rows, simplified
from cellxr_tenx._thousands import warn_if_thousands

Column = list[str]

_FEATURES = ("gene_id", "gene_symbol", "feature_type")
_INTERVAL = ("chromosome", "start", "end")
#: STAR's SJ.out.tab.
_JUNCTION = (
    *_INTERVAL,
    "strand",
    "intron_motif",
    "annotated",
    "unique_reads",
    "multimapping_reads",
    "max_overhang",
)
_HEADINGS = {
    "gene_id": re.compile(r"(ensembl)?(gene|feature)?ids?|ensembl"),
    "gene_symbol": re.compile(r"(gene|feature)?((short)?names?|symbols?)"),
    "feature_type": re.compile(r"(feature)?types?"),
}
_VALUE_PATTERNS = {
    "gene_id": re.compile(r"ENS[A-Z]*[GT]\d{6,}"),
    "feature_type": re.compile(r"^Gene Expression$| Capture$"),
}
_INTEGER = re.compile(r"-?\d{1,18}")
#: A leading zero, as in 007, marks a code.
_WHOLE = re.compile(r"[-+]?(0|[1-9]\d{0,17})")
_REAL = re.compile(r"[-+]?((0|[1-9]\d{0,14})(\.\d*)?|\.\d+)([eE][-+]?\d{1,2})?|[-+]?[Ii]nf")
_MISSING = frozenset({"", "NA", "N/A", "n/a", "#N/A", "NaN", "nan", "NULL", "None", "<NA>"})
_ID_HEADING = re.compile(r"(?i:(^|[\W_])ids?$|barcode|entrez|name|symbol|^bc_wells$)|I[Dd]s?$")


class Axis(NamedTuple):
    labels: Column | int
    columns: dict[str, Any]
    index_name: str | None = None


def cell_axis(table: Table, length: int) -> Axis:
    headings, columns = table.columns(length)
    if len(columns) > 1 and not headings[0] and counts_rows(columns[0]):
        headings, columns = headings[1:], columns[1:]
    index = _barcode_column(headings, columns)
    named = _named(headings, columns)
    labels = named.pop(list(named)[index])
    return Axis(labels, _with_numbers(table.label, named))


def _barcode_column(headings: list[str], columns: list[Column]) -> int:
    if (index := next((n for n, h in enumerate(headings) if "barcode" in h.lower()), -1)) >= 0:
        return index
    if len(columns) == 1:
        return 0
    varied = [n for n, column in enumerate(columns) if _is_varied(column)]
    text = [n for n in varied if _as_numbers(columns[n]) is None]
    if text[:1] == [0]:
        return 0
    known = [n for n in varied if label_kind(columns[n], headings[n]) == "cell"]
    return next(iter([*known, *([0] if 0 in varied else text)]), 0)


def first_labels(table: Table, length: int) -> tuple[Column, str]:
    """The column that best shows what a table lists, and its heading."""
    headings, columns = table.columns(length)
    pairs = list(zip(columns, headings, strict=True))
    return next((pair for pair in pairs if _is_varied(pair[0]) and label_kind(*pair)), pairs[0])


def gene_axis(
    table: Table, length: int, symbols: Table | None, *, holds_ids: bool, is_numbered: bool
) -> Axis:
    """`symbols` and `holds_ids` are for kallisto, which lists ids and symbols in two files.

    `is_numbered` is for SEQC, whose first column is the row's number.
    """
    headings, columns = table.columns(length)
    # Numbers from 1 may be Entrez ids, unless other ids follow.
    if len(columns) > 1 and length and not headings[0] and counts_rows(columns[0]):
        has_ids = any(_mostly(_VALUE_PATTERNS["gene_id"], column) for column in columns)
        is_tenx = len(columns) == 3 and _mostly(_VALUE_PATTERNS["feature_type"], columns[2])
        if is_numbered or has_ids or (columns[0][0] == "0" and not is_tenx):
            headings, columns = headings[1:], columns[1:]
    if length and _are_intervals(headings, columns):
        named = _intervals(headings, columns)
    else:
        named = _features(headings, columns, holds_ids)
    labels = next(iter(named))
    has_labels = "gene_id" in named or "gene_symbol" in named
    named = _with_numbers(
        table.label, named, (*_FEATURES, "chromosome", "" if has_labels else labels)
    )
    if symbols is not None:
        named["gene_symbol"] = symbols.columns(length)[1][0]
    if "feature_type" in named:
        named["feature_type"] = pd.Categorical([kind or None for kind in named["feature_type"]])
    if "gene_symbol" in named:
        pairs = zip(named["gene_symbol"], named.get("gene_id", named["gene_symbol"]), strict=True)
        return Axis([symbol or gene_id for symbol, gene_id in pairs], named, "gene_symbol")
    if "gene_id" in named:
        return Axis(named["gene_id"], named, "gene_id")
    return Axis(named.pop(next(iter(named))), named)


def _features(headings: list[str], columns: list[Column], holds_ids: bool) -> dict[str, Any]:
    names = [_standard_name(heading) for heading in headings]
    # Content shows what a column is where the usual order was not kept.
    for name, sign in _VALUE_PATTERNS.items():
        free = (n for n in range(len(columns)) if not names[n])
        found = next((n for n in free if _mostly(sign, columns[n])), None)
        if found is not None and name not in names:
            names[found] = name
    if len(columns) == 1:  # nothing else says whether it holds ids or symbols
        return _named([names[0] or ("gene_id" if holds_ids else "")], columns)
    # A header overrides the usual order: its third column need not be the feature type.
    unnamed = [n for n, name in enumerate(names[:3]) if not (name or (n and _is_name(headings[n])))]
    if not _is_varied(columns[0]) or "gene_id" in names[2:]:  # the labels come later
        later = [
            n
            for n, column in enumerate(columns)
            if not (names[n] or _is_name(headings[n]) or _as_numbers(column) is not None)
            and _is_varied(column)
        ]
        unnamed = later if later or {"gene_id", "gene_symbol"} & {*names} else unnamed
    for number, name in zip(unnamed, [n for n in _FEATURES if n not in names], strict=False):
        if name != "feature_type" or number == 2:
            names[number] = name
    has_interval = len(columns) == 6 and not any(map(_is_name, headings[3:]))
    if has_interval and _are_integers([f for column in columns[4:] for f in column if f]):
        named = _named([*names[:3], *_INTERVAL], columns)
        named["interval"] = [
            f"{name}:{start}-{end}" if name else "NA"
            for name, start, end in zip(*columns[3:], strict=True)
        ]
        return named | {name: _integers(named[name]) for name in _INTERVAL[1:]}
    return _named([name or heading for name, heading in zip(names, headings, strict=True)], columns)


def _are_intervals(headings: list[str], columns: list[Column]) -> bool:
    if len(columns) < 3 or not (_are_integers(columns[1]) and _are_integers(columns[2])):
        return False
    if _is_name(headings[1]):
        return bool(re.search("start|begin|from", headings[1], re.IGNORECASE))
    return label_kind(columns[0]) != "gene"


def _intervals(headings: list[str], columns: list[Column]) -> dict[str, Any]:
    """ATAC peaks or splice junctions, called as Cell Ranger's HDF5 files call peaks."""
    ids = [f"{name}:{start}-{end}" for name, start, end in zip(*columns[:3], strict=True)]
    is_junction = len(columns) == len(_JUNCTION) and all(map(_are_integers, columns[3:]))
    names = _JUNCTION if is_junction else _INTERVAL
    named = _named([*names, *headings[len(names) :]], columns)
    named |= {name: _integers(named[name]) for name in names[1:]}
    if is_junction:
        return {"gene_id": ids, **named}
    return {"gene_id": ids, "gene_symbol": ids, "feature_type": ["Peaks"] * len(ids), **named}


def _mostly(sign: re.Pattern[str], column: Column) -> bool:
    sample = column[:1000]
    return 2 * sum(sign.search(field) is not None for field in sample) > len(sample)


def _standard_name(heading: str) -> str:
    return next((n for n, rule in _HEADINGS.items() if rule.fullmatch(simplified(heading))), "")


def _is_name(heading: str) -> bool:
    return not re.fullmatch(r"[vx]?\d*|genes?|features?", simplified(heading))


def _named(names: list[str], columns: list[Column]) -> dict[str, Any]:
    named: dict[str, Any] = {}
    for number, (name, column) in enumerate(zip(names, columns, strict=True), 1):
        name = name or f"column_{number}"
        while name in named:
            name += f"_{number}"
        named[name] = column
    return named


def _is_varied(column: Column) -> bool:
    """Whether most values are distinct, as labels are and sample names or strands are not."""
    return 2 * len(set(column)) > len(column)


def _with_numbers(file: str, named: dict[str, Any], text: tuple[str, ...] = ()) -> dict[str, Any]:
    """Annotations that are numbers become numbers. Ids stay text."""
    converted = {
        name: _as_numbers(column)
        for name, column in named.items()
        if isinstance(column, list) and name not in text and not _ID_HEADING.search(name)
    }
    numeric = {name: numbers for name, numbers in converted.items() if numbers is not None}
    for name, numbers in numeric.items():
        if numbers.dtype.kind == "f":
            warn_if_thousands(file, name, (field for field in named[name] if field not in _MISSING))
    return named | numeric


def _as_numbers(column: Column) -> Any:
    if not (distinct := set(column) - _MISSING):
        return None
    if all(map(_WHOLE.fullmatch, distinct)):
        return _integers(["" if field in _MISSING else field for field in column])
    if all(map(_REAL.fullmatch, distinct)):
        return np.array([np.nan if field in _MISSING else float(field) for field in column])
    return None


def _are_integers(column: Column) -> bool:
    return all(map(_INTEGER.fullmatch, column))


def _integers(column: Column) -> Any:
    if all(column):
        return np.array(list(map(int, column)), np.int64)
    return pd.array([int(field) if field else None for field in column], "Int64")
