"""An assay's layers on its own cells and genes, with those that were split joined again."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import cache
from typing import NamedTuple

import numpy as np
from cellxr import CellxrError
from cellxr.plugin import Array, concatenate, warn

from cellxr_rds._arrays import columns_of
from cellxr_rds._seurat.align import Axis, Sources, has_gaps, placed
from cellxr_rds._seurat.model import Labelled

COUNTS, DATA, SCALED = "counts", "data", "scale.data"


class _Part(NamedTuple):
    array: Array
    #: Of the cells, and of the genes.
    sources: tuple[Sources, Sources]


def kind_of(name: str) -> str:
    """`merge` and `split` add a dot and free text to a layer's name."""
    return next((own for own in (COUNTS, DATA, SCALED) if name.startswith(f"{own}.")), name)


class Layers:
    def __init__(
        self, stored: dict[str, Callable[[], Labelled]], cells: Axis, genes: Axis, label: str
    ) -> None:
        self._stored, self._axes, self._label = stored, (cells, genes), label
        self._part = cache(self._read_part)
        kinds: dict[str, list[str]] = {}
        for name in stored:
            kinds.setdefault(kind_of(name), []).append(name)
        #: The names of the stored parts of each layer.
        self.parts: dict[str, list[str]] = {}
        for kind, names in kinds.items():
            is_one = self._are_one(kind, names)
            self.parts |= {kind: names} if is_one else {name: [name] for name in names}
        first = (own for kind in (COUNTS, DATA) for own in (kind, *kinds.get(kind, ())))
        #: The layer that is `X`.
        self.main = next((name for name in (*first, *self.parts) if name in self.parts), None)

    def _read_part(self, name: str) -> _Part:
        array, *labels = self._stored[name]()
        cells, genes = map(Axis.sources, self._axes, labels, array.shape)
        return _Part(array, (cells, genes))

    def _are_one(self, kind: str, names: list[str]) -> bool:
        """Parts that overlap, such as `counts` and `counts.raw`, are layers of their own."""
        if len(names) > 1:
            with suppress(CellxrError):  # reading the layer will report it
                return self._split_axis([self._part(name) for name in names]) is not None
        return len(names) == 1 or kind not in names

    def _covered(self, part: _Part, axis: int) -> np.ndarray:
        sources = part.sources[axis]
        return np.ones(self._axes[axis].length, bool) if sources is None else sources >= 0

    def _split_axis(self, parts: list[_Part]) -> int | None:
        """Samples have cells of their own. The feature types of one 10x file have genes."""
        counts = (sum(self._covered(part, axis) for part in parts) for axis in (0, 1))
        return next((axis for axis, count in enumerate(counts) if np.all(count <= 1)), None)

    def _genes_of(self, name: str) -> np.ndarray:
        covered = [self._covered(self._part(own), 1) for own in self.parts[name]]
        return np.flatnonzero(np.any(covered, axis=0))

    def is_on_own_genes(self, name: str) -> bool:
        """`scale.data` is dense, and usually has few genes. With all, it would be far larger."""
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
        arrays = [placed(part.array, across, part.sources[across], zeros=zeros) for part in parts]
        sources = parts[0].sources[axis] if len(parts) == 1 else self._stacked(parts, axis)
        array = placed(concatenate(arrays, axis), axis, sources)
        gaps = {axis: has_gaps(sources), across: False}
        if across == 0 or not zeros:
            gaps[across] = any(has_gaps(part.sources[across]) for part in parts)
        for number, own in enumerate(self._axes):
            if gaps[number] and array.is_sparse and not self.is_on_own_genes(name):
                problem = f"is not stored for some {own.what}s of the assay, which read as zero"
                warn(self._label, f"layers/{name}", problem)
        return array

    def _stacked(self, parts: list[_Part], axis: int) -> np.ndarray:
        """The sources in the parts laid end to end."""
        sources, start = np.full(self._axes[axis].length, -1), 0
        for part in parts:
            own = part.sources[axis]
            own = np.arange(len(sources)) if own is None else own
            sources[own >= 0] = start + own[own >= 0]
            start += part.array.shape[axis]
        return sources
