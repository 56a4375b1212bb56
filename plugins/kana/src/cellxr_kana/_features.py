"""Which row of each input stands for each gene of the loaded dataset."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import Array

from cellxr_kana._analysis import MODALITIES, Analysis, Stored
from cellxr_kana._inputs import Features, Loaded
from cellxr_kana._rules import identities_element

#: Ensembl ids, then symbols; human, then mouse.
_KINDS = [re.compile(p) for p in (r"ENSG\d{11}", r"ENSMUSG\d{11}", "[A-Z][^a-z]+", "[A-Z][^A-Z]+")]
Rows = list[np.ndarray]


def match_features(analysis: Analysis, inputs: Sequence[Loaded]) -> dict[str, Rows]:
    """For each modality, the rows of each input, in the order of the dataset's genes."""
    if (stored := analysis.stored) is not None:
        return {name: _from_identities(stored, name, inputs) for name in stored.identities}
    shared = [name for name in MODALITIES if all(name in one.modalities for one in inputs)]
    if not shared:
        raise FormatError("the options select no modality that every input has", element="datasets")
    return {name: _intersected(name, inputs, analysis.first_duplicate_wins) for name in shared}


def as_ids(column: Array) -> np.ndarray:
    return pd.Series(column.load()).astype(object).to_numpy(object, na_value=None)


def _primary_ids(modality: str, inputs: Sequence[Loaded]) -> list[np.ndarray]:
    ids = []
    for one in inputs:
        if (column := one.modalities[modality].primary) is None:
            problem = f"the input {one.given.name!r} has no {modality} ids to match others by"
            raise FormatError(problem, element=one.given.element)
        ids.append(as_ids(column))
    return ids


def _rows_by_id(ids: np.ndarray, rows: np.ndarray, first_wins: bool) -> dict[object, int]:
    order = rows[::-1] if first_wins else rows
    found = dict(zip(ids[order].tolist(), order.tolist(), strict=True))
    found.pop(None, None)
    return found


def _intersected(modality: str, inputs: Sequence[Loaded], first_wins: bool) -> Rows:
    pools = [one.modalities[modality].rows for one in inputs]
    if len(inputs) == 1:
        return pools
    ids = _primary_ids(modality, inputs)
    tables = [_rows_by_id(own, rows, first_wins) for own, rows in zip(ids, pools, strict=True)]
    shared = sorted(set(tables[0]).intersection(*tables[1:]), key=tables[0].__getitem__)
    return [np.array([table[name] for name in shared], np.int64) for table in tables]


def _from_identities(stored: Stored, modality: str, inputs: Sequence[Loaded]) -> Rows:
    identities, element = stored.identities[modality], identities_element(stored, modality)
    parts = [one.modalities[modality] for one in inputs]
    if identities.max(initial=-1) >= (count := parts[0].matrix.shape[1]):
        problem = f"has the row {identities.max():,}, out of bounds for an input of {count:,} rows"
        raise FormatError(problem, element=element)
    if len(inputs) == 1:
        return [identities]
    matches = []
    for ids in _id_choices(modality, inputs):
        tables = [_rows_by_id(own, p.rows, False) for own, p in zip(ids, parts, strict=True)]
        wanted = ids[0][identities].tolist()
        if all(name in table for table in tables[1:] for name in wanted):
            others = [np.array([table[name] for name in wanted], np.int64) for table in tables[1:]]
            matches.append([identities, *others])
            if len(set(tables[0]).intersection(*tables[1:])) == len(identities):
                return matches[-1]
    if not matches:
        raise FormatError("names features whose ids are not in every input", element=element)
    return matches[0]


def _id_choices(modality: str, inputs: Sequence[Loaded]) -> Iterator[list[np.ndarray]]:
    """Each input's ids, for each choice of columns that kana may have made, the likeliest first."""
    if all(one.given.options is None for one in inputs):
        best = [_best_of_each_kind(one.modalities[modality]) for one in inputs]
        kinds = [kind for kind in range(len(_KINDS)) if all(kind in own for own in best)]
        for kind in sorted(kinds, key=lambda kind: -math.prod(own[kind][0] for own in best)):
            yield [own[kind][1] for own in best]
    yield _primary_ids(modality, inputs)


def _best_of_each_kind(features: Features) -> dict[int, tuple[int, np.ndarray]]:
    """A column counts for the kind of id that most of its distinct values look like."""
    best: dict[int, tuple[int, np.ndarray]] = {}
    for column in features.id_columns.values():
        ids = as_ids(column)
        distinct = {name for name in ids[features.rows] if isinstance(name, str)}
        scores = [sum(1 for name in distinct if kind.fullmatch(name)) for kind in _KINDS]
        kind = int(np.argmax(scores))
        if scores[kind] > best.get(kind, (0,))[0]:
            best[kind] = scores[kind], ids
    return best
