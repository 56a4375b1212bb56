"""Placing values by their labels: a part of a Seurat object may cover any cells, in any order."""

from __future__ import annotations

from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import Array, as_array, concatenate

from cellxr_rds._arrays import Constant, cast
from cellxr_rds._seurat.model import Labels

#: For each position of an axis, where its values are stored, or -1. None if already aligned.
Indexer = np.ndarray | None


class NoSharedLabels(FormatError):
    """No label is shared."""


def loaded(labels: Labels) -> np.ndarray:
    return labels.load() if isinstance(labels, Array) else labels


class Axis:
    """An assay's cells or genes."""

    def __init__(self, labels: Labels, what: str) -> None:
        self.labels, self.what, self.length = labels, what, int(labels.shape[0])

    @cached_property
    def values(self) -> np.ndarray:
        return loaded(self.labels)

    def sources(self, labels: Labels, stored: int) -> Indexer:
        """Match this axis to a stored one, which has these labels and the length `stored`."""
        if stored != (expected := self.length if labels is None else labels.shape[0]):
            raise FormatError(f"has {stored:,} values for {expected:,} {self.what}s")
        if labels is None or labels is self.labels:
            return None
        if isinstance(labels, np.ndarray) and labels.dtype.kind == "i":
            return expanded(labels, np.arange(stored), self.length)
        if np.array_equal(labels := loaded(labels), self.values):
            return None
        if not (index := pd.Index(labels, object)).is_unique:
            raise FormatError(
                f"cannot be matched to the assay, since its {self.what} labels repeat"
            )
        sources = index.get_indexer(pd.Index(self.values, object))
        if self.length and (sources < 0).all():
            raise NoSharedLabels(f"has none of the assay's {self.what} labels")
        return sources


def expanded(positions: np.ndarray, stored_at: np.ndarray, length: int) -> np.ndarray:
    """The sources of an axis of which only `positions` are stored."""
    sources = np.full(length, -1)
    sources[positions] = stored_at
    return sources


def has_gaps(sources: Indexer) -> bool:
    return sources is not None and bool((sources < 0).any())


def reindexed(array: Array, axis: int, sources: Indexer, *, zeros: bool = False) -> Array:
    """Reindex `axis`. Gaps are NaN, or zero if `array` is sparse or `zeros` is set."""
    if sources is None:
        return array
    if count := int((is_gap := sources < 0).sum()):
        shape = (*array.shape[:axis], count, *array.shape[axis + 1 :])
        sources = np.where(is_gap, array.shape[axis] - 1 + np.cumsum(is_gap), sources)
        if not (zeros or array.is_sparse):
            array = cast(array, np.result_type(array.dtype, np.float32))
        array = concatenate([array, _filler(array, shape, zeros)], axis)
    return array.select(*[slice(None)] * axis, sources)


def _filler(array: Array, shape: tuple[int, ...], zeros: bool) -> Array:
    if not array.is_sparse:
        return Constant(shape, np.array([0 if zeros else np.nan], array.dtype)[0], array.scan_axis)
    from scipy.sparse import csc_array, csr_array

    return as_array((csc_array if array.scan_axis else csr_array)(shape, dtype=array.dtype))


def reindexed_column(column: Array, sources: Indexer) -> Any:
    """Gaps are missing values, in a dtype that has them."""
    if sources is None or not has_gaps(sources):
        return reindexed(column, 0, sources)
    values = column.load()
    if isinstance(values, np.ndarray) and values.dtype.kind in "biuO":
        values = pd.array(values, "string" if values.dtype == object else None)
    return pd.api.extensions.take(values, sources, allow_fill=True)
