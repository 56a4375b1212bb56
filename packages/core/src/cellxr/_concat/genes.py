"""Matching the genes of the samples."""

from __future__ import annotations

import heapq
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cellxr._base.errors import UsageError
from cellxr._base.report import warn
from cellxr._base.spelling import keyword
from cellxr._concat.sample import Sample
from cellxr._model.labels import unique_index

#: Two samples that share less than this part of the shorter gene list get a warning.
LEAST_OVERLAP = 0.5


@dataclass
class GeneMatch:
    index: pd.Index
    #: The labels with their repeats, if they have any.
    stored: np.ndarray | None
    #: For each sample, the place of each of its genes in the result, or -1 if it is left out.
    places: list[np.ndarray]


def match_genes(samples: Mapping[str, Sample], join: str) -> GeneMatch:
    each = list(samples.values())
    by_id = all(sample.gene_ids() is not None for sample in each)
    codes, count = _codes(each, by_id)
    _check_overlap(samples, codes, count, by_id, join)
    if join == "inner":
        occurrences = sum(np.bincount(own, minlength=count) for own in codes)
        order = codes[0][np.asarray(occurrences)[codes[0]] == len(each)]
    else:
        order = _merged_order(codes, count)
    ranks = np.full(count, -1, np.int32)
    ranks[order] = np.arange(len(order))
    places = [ranks[own] for own in codes]
    shown, stored = np.empty(len(order), object), np.empty(len(order), object)
    for sample, own in zip(each[::-1], places[::-1], strict=True):  # the first sample's label wins
        shown[own[own >= 0]], stored[own[own >= 0]] = (
            sample.genes[own >= 0],
            sample.stored_genes[own >= 0],
        )
    index, original = unique_index(stored if by_id else shown)
    if not by_id and (stored != shown).any():
        original = stored
        _warn_of_repeats(samples, codes)
    return GeneMatch(index, original, places)


def _codes(samples: list[Sample], by_id: bool) -> tuple[list[np.ndarray], int]:
    """Each sample's genes as numbers, given in the order in which the genes first appear."""
    known, codes, previous = pd.Index([], dtype=object), [], None
    for sample in samples:
        keys = sample.genes
        if by_id and (ids := sample.gene_ids()) is not None:
            keys = np.where(pd.isna(ids) | (ids == ""), keys, ids)
        if previous is not None and np.array_equal(keys, previous):
            codes.append(codes[-1])
            continue
        unique, previous = unique_index(keys)[0], keys
        own = known.get_indexer(unique).astype(np.int32)
        if len(new := np.flatnonzero(own < 0)):
            own[new] = len(known) + np.arange(len(new))
            known = pd.Index(np.concatenate([known, unique[new]]), dtype=object)
        codes.append(own)
    return codes, len(known)


def _merged_order(codes: list[np.ndarray], count: int) -> np.ndarray:
    """An order that keeps that of every sample, so that no row has to be sorted when it is read.

    If the samples contradict one another, it is the order of first appearance.
    """
    steps = np.empty(0, np.int64)
    for own in {id(own): own for own in codes}.values():
        steps = pd.unique(np.concatenate([steps, own[:-1].astype(np.int64) * count + own[1:]]))
    before, after = np.divmod(np.sort(steps), max(count, 1))
    if (before < after).all():
        return np.arange(count)
    starts, followers = np.searchsorted(before, np.arange(count + 1)).tolist(), after.tolist()
    waiting = np.bincount(after, minlength=count).tolist()
    ready, order = [gene for gene in range(count) if not waiting[gene]], []
    while ready:
        order.append(gene := heapq.heappop(ready))
        for follower in followers[starts[gene] : starts[gene + 1]]:
            waiting[follower] -= 1
            if not waiting[follower]:
                heapq.heappush(ready, follower)
    return np.array(order) if len(order) == count else np.arange(count)


def _check_overlap(
    samples: Mapping[str, Sample], codes: list[np.ndarray], count: int, by_id: bool, join: str
) -> None:
    """The first sample's genes have the lowest numbers, so each sample is compared with those."""
    names, first = list(samples), len(codes[0])
    shared = [int(np.count_nonzero(own < first)) for own in codes]
    poor = [n for n, own in enumerate(codes) if shared[n] < LEAST_OVERLAP * min(first, len(own))]
    advice = "They may be of different species, or one may have symbols where the other has ids. "
    if by_id:
        advice += f"To match by label, pass {keyword('drop_variables', 'gene_id')}."
    else:
        advice += f"{keyword('gene_index')} chooses the labels."
    if poor:
        other, examples = samples[names[poor[0]]], []
        for sample in (samples[names[0]], other):
            keys = sample.gene_ids() if by_id else None
            examples.append(", ".join(map(repr, (sample.genes if keys is None else keys)[:2])))
        number = poor[0]
        problem = (
            f"sample {names[number]!r} ({examples[1]}, ...) shares {shared[number]:,} of its "
            f"{len(codes[number]):,} genes with {names[0]!r} ({examples[0]}, ...), so there is "
            f"little or no overlap" + (f", as for {len(poor) - 1} more" if len(poor) > 1 else "")
        )
        if join == "inner" and not shared[poor[0]]:
            raise UsageError(problem, file=other.file, element="gene", remedy=advice)
        warn(other.file, "gene", f"{problem}. {advice}")
    if join == "inner" and count and np.bincount(np.concatenate(codes)).max() < len(codes):
        remedy = f"Use {keyword('join', 'outer')}."
        raise UsageError(
            "the samples have no overlap: no gene is in all", element="gene", remedy=remedy
        )


def _warn_of_repeats(samples: Mapping[str, Sample], codes: list[np.ndarray]) -> None:
    """Where the gene lists differ, the second `A` of one sample need not be that of another."""
    if all(np.array_equal(own, codes[0]) for own in codes):
        return
    sample = next(own for own in samples.values() if (own.genes != own.stored_genes).any())
    example = sample.stored_genes[sample.genes != sample.stored_genes][0]
    message = (
        f"repeated labels, such as {example!r}, are matched between samples by their order alone. "
        f"If the files have a column of ids, match by that with {keyword('gene_index')}."
    )
    warn(sample.file, "gene", message)
