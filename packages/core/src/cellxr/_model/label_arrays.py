"""The labels of an axis as lazy arrays: as they are stored, and made unique."""

from __future__ import annotations

import numpy as np
import pandas as pd

from cellxr._array.absent import noting_absent
from cellxr._array.array import Array, Node
from cellxr._array.runs import Runs, Selection
from cellxr._base.allocation import check_available
from cellxr._base.cache import Cache
from cellxr._base.errors import FormatError
from cellxr._base.limits import LABEL_BYTES
from cellxr._base.report import warn
from cellxr._model.labels import as_text, unique_index

#: Past this many labels, look at the last few before trusting the declared length.
MANY_LABELS = 1 << 20
#: A label this near the start is checked for being a repeat without reading those after it.
FIRST_LABELS = 10_000


class StoredLabels(Array):
    """A plugin's labels as text, with NaN where one is missing."""

    def __init__(self, base: Array, dim: str, file: str) -> None:
        self.shape, self.dtype, self.name = (
            base.shape,
            np.dtype(object),
            base.name or f"{dim} labels",
        )
        self._base, self._dim, self._file = base, dim, file

    def check_length(self) -> None:
        """A store can declare any number of labels without holding them."""
        if self.shape[0] > MANY_LABELS:
            with noting_absent() as absent:
                last = as_text(self._base.select(slice(-16, None)).load())
            if absent and _has_fill(last):
                raise FormatError(f"declares {self.shape[0]:,} labels, but the last are not stored")

    def read(self, selection: Selection) -> np.ndarray:
        count = selection[0].size
        check_available(count * LABEL_BYTES, f"indexing {count:,} {self._dim}s")
        with noting_absent() as absent:
            labels = as_text(self._base.read(selection))
        if absent and _has_fill(labels):
            warn(self._file, self.name, "some labels are not stored: this copy may be incomplete")
        return labels


def _has_fill(labels: np.ndarray) -> bool:
    """An absent chunk may also be that of a mask, which only says that no label is missing."""
    return int(np.count_nonzero((labels == "") | (labels == "0"))) > 1


class RememberedLabels(Node):
    """Once all the labels of `base` have been read, they no longer need their source."""

    def __init__(self, base: Array) -> None:
        self.inherit(base)
        self.base, self._cache = base, Cache()

    def _all(self) -> np.ndarray:
        return self.base.load()

    def _some(self, runs: Runs) -> np.ndarray | None:
        """These labels, if they can be had without reading all."""
        return self.base.read((runs,))

    def read(self, selection: Selection) -> np.ndarray:
        (runs,) = selection
        is_unread = self._cache.peek("all") is None
        if is_unread and runs.size < self.shape[0] and (labels := self._some(runs)) is not None:
            return labels
        return self._cache.get("all", self._all)[runs.key()].copy()


class UniqueLabels(RememberedLabels):
    """The labels of `base` with their repeats numbered."""

    def _all(self) -> np.ndarray:
        return unique_index(self.base.load())[0].to_numpy()

    def _some(self, runs: Runs) -> np.ndarray | None:
        """A label stays as it is unless an earlier one equals it."""
        if (stop := int(runs.stops.max(initial=0))) > FIRST_LABELS:
            return None
        first = self.base.read((Runs.span(0, stop),))
        changes = pd.Index(first, dtype=object).duplicated() | pd.isna(first)
        return None if changes[runs.key()].any() else first[runs.key()]
