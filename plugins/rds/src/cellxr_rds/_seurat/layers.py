"""An assay's layers on its own cells and genes, with those that were split joined again."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache

import numpy as np
from cellxr import CellxrError
from cellxr.plugin import Array, concatenate, warn

from cellxr_rds._arrays import columns_of
from cellxr_rds._seurat.align import Axis, Indexer, expanded, has_gaps, reindexed
from cellxr_rds._seurat.model import Labelled

COUNTS, DATA, SCALED = "counts", "data", "scale.data"


class _Part:
    """One stored piece of a layer. To save memory, it lists only the positions it covers."""

    def __init__(self, stored: Labelled, axes: tuple[Axis, Axis]) -> None:
        self.array, *labels = stored
        self._lengths = [axis.length for axis in axes]
        self._covered = [
            None if own is None else (np.flatnonzero(own >= 0), own[own >= 0])
            for own in map(Axis.sources, axes, labels, self.array.shape)
        ]

    def positions(self, axis: int) -> tuple[np.ndarray, np.ndarray]:
        """The positions on the assay's axis that this part covers, and where it stores each."""
        return self._covered[axis] or (np.arange(self._lengths[axis]),) * 2

    def sources(self, axis: int) -> Indexer:
        covered = self._covered[axis]
        return None if covered is None else expanded(*covered, self._lengths[axis])


def kind_of(name: str) -> str:
    """`merge` and `split` add a dot and free text to a layer's name."""
    return next((own for own in (COUNTS, DATA, SCALED) if name.startswith(f"{own}.")), name)


class Layers:
    def __init__(
        self, stored: dict[str, Callable[[], Labelled]], cells: Axis, genes: Axis, label: str
    ) -> None:
        self._axes, self._label = (cells, genes), label
        self._part = cache(lambda name: _Part(stored[name](), (cells, genes)))
        kinds: dict[str, list[str]] = {}
        for name in stored:
            kinds.setdefault(kind_of(name), []).append(name)
        #: The names of the stored parts of each layer.
        self.parts: dict[str, list[str]] = {}
        for kind, names in kinds.items():
            is_one = self._form_one_layer(kind, names)
            self.parts |= {kind: names} if is_one else {name: [name] for name in names}
        first = (own for kind in (COUNTS, DATA) for own in (kind, *kinds.get(kind, ())))
        #: The layer that is `X`.
        self.main = next((name for name in (*first, *self.parts) if name in self.parts), None)

    def _form_one_layer(self, kind: str, names: list[str]) -> bool:
        """Parts that overlap, such as `counts` and `counts.raw`, are layers of their own."""
        if len(names) > 1:
            with suppress(CellxrError):  # reading the layer will report it
                return self._split_axis([self._part(name) for name in names]) is not None
        return len(names) == 1 or kind not in names

    def _coverage(self, parts: list[_Part], axis: int) -> np.ndarray:
        """How many of the parts have each position."""
        counts = np.zeros(self._axes[axis].length, np.int32)
        for part in parts:
            counts[part.positions(axis)[0]] += 1
        return counts

    def _split_axis(self, parts: list[_Part]) -> int | None:
        """The axis on which no parts overlap: cells for samples, genes for feature types."""
        return next((axis for axis in (0, 1) if (self._coverage(parts, axis) <= 1).all()), None)

    def _genes_of(self, name: str) -> np.ndarray:
        return np.flatnonzero(self._coverage([self._part(own) for own in self.parts[name]], 1))

    def is_on_own_genes(self, name: str) -> bool:
        """Whether it is a `scale.data` of only some genes, too large to pad to all of them."""
        if kind_of(name) == SCALED and name != self.main:
            with suppress(CellxrError):
                return len(self._genes_of(name)) < self._axes[1].length
        return False

    def table(self, name: str) -> dict[str, Array]:
        genes = self._genes_of(name)
        columns = columns_of(self.matrix(name).select(slice(None), genes))
        return dict(zip(self._axes[1].values[genes], columns, strict=True))

    def matrix(self, name: str) -> Array:
        parts = [self._part(own) for own in self.parts[name]]
        # As in JoinLayers, a gene that a sample lacks was not detected in it.
        zeros = len(parts) > 1 and kind_of(name) != SCALED
        axis = self._split_axis(parts) or 0
        across = 1 - axis
        arrays = [
            reindexed(part.array, across, part.sources(across), zeros=zeros) for part in parts
        ]
        sources = parts[0].sources(axis) if len(parts) == 1 else self._stacked(parts, axis)
        array = reindexed(concatenate(arrays, axis), axis, sources)
        gaps = {axis: has_gaps(sources), across: False}
        if across == 0 or not zeros:
            gaps[across] = any(has_gaps(part.sources(across)) for part in parts)
        for number, own in enumerate(self._axes):
            if gaps[number] and array.is_sparse and not self.is_on_own_genes(name):
                problem = f"is not stored for some {own.what}s of the assay, which read as zero"
                warn(self._label, f"layers/{name}", problem)
        return array

    def _stacked(self, parts: list[_Part], axis: int) -> np.ndarray:
        """For each position of the axis, its position in the concatenated parts, or -1."""
        sources, start = np.full(self._axes[axis].length, -1), 0
        for part in parts:
            positions, stored_at = part.positions(axis)
            sources[positions] = start + stored_at
            start += part.array.shape[axis]
        return sources
