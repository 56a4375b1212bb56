"""The geometry of a selection over a grid of chunks."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from cellxr._array.runs import Runs, Selection, cut, shape_of
from cellxr._array.values import AxisKey, take

MAX_PIECES = 1 << 20


class Pieces(NamedTuple):
    """Stretches of bytes that are contiguous both in a decoded chunk and in the result."""

    #: The chunk's number in the grid.
    chunks: np.ndarray
    starts: np.ndarray
    sizes: np.ndarray
    positions: np.ndarray


def count_chunks(selection: Selection, chunks: tuple[int, ...]) -> int:
    """How many chunks a selection touches, without listing them."""
    count = 1
    for runs, step in zip(selection, chunks, strict=True):
        firsts, lasts = runs.starts // step, (runs.stops - 1) // step
        count *= int((lasts - firsts + 1).sum()) - int((firsts[1:] == lasts[:-1]).sum())
    return count


class _Axis:
    """The chunks that one axis of a selection touches."""

    def __init__(self, runs: Runs, step: int) -> None:
        blocks, self.starts, self.lengths = cut(runs, step)
        self.positions = np.cumsum(self.lengths) - self.lengths
        is_first = np.diff(blocks, prepend=-1) != 0
        self.blocks = blocks[is_first]
        #: For each piece, which of `blocks` it lies in.
        self.owners = np.cumsum(is_first) - 1
        firsts = np.flatnonzero(is_first)
        self._edges = [*firsts.tolist(), len(blocks)]
        self._starts = self.starts[firsts].tolist()
        self.targets = [*self.positions[firsts].tolist(), runs.size]

    def target(self, number: int) -> slice:
        return slice(self.targets[number], self.targets[number + 1])

    def source(self, number: int) -> AxisKey:
        first, last = self._edges[number], self._edges[number + 1]
        if last - first == 1:
            start = self._starts[number]
            return slice(start, start + self.targets[number + 1] - self.targets[number])
        return self.runs(number).indices()

    def runs(self, number: int) -> Runs:
        mine = slice(self._edges[number], self._edges[number + 1])
        return Runs(self.starts[mine], self.starts[mine] + self.lengths[mine])


class ChunkGrid:
    """The chunks that a selection touches, numbered in C order."""

    def __init__(self, selection: Selection, chunks: tuple[int, ...]) -> None:
        self._shape, self._chunks = shape_of(selection), chunks
        self._axes = [_Axis(runs, step) for runs, step in zip(selection, chunks, strict=True)]
        self._counts = [len(axis.blocks) for axis in self._axes]
        mesh = np.meshgrid(*(axis.blocks for axis in self._axes), indexing="ij")
        #: The grid position of each chunk.
        self.coords = (
            np.stack([part.ravel() for part in mesh], 1) if chunks else np.zeros((1, 0), np.int64)
        )

    def _per_axis(self, number: int) -> list[tuple[_Axis, int]]:
        found = []
        for axis, count in zip(self._axes[::-1], self._counts[::-1], strict=True):
            number, rest = divmod(number, count)
            found.append((axis, rest))
        return found[::-1]

    def part(self, number: int) -> tuple[Selection, tuple[slice, ...]]:
        """What is selected within a chunk, and where that goes in the result."""
        parts = self._per_axis(number)
        return tuple(axis.runs(i) for axis, i in parts), tuple(axis.target(i) for axis, i in parts)

    def fill(self, out: np.ndarray, number: int, value: Any) -> None:
        out[_target_key(self._per_axis(number))] = value

    def whole_starts(self, itemsize: int) -> list[int] | None:
        """For a vector, the byte of the result at which each chunk goes; -1 if only part does."""
        if len(self._axes) != 1:
            return None
        targets = np.array(self._axes[0].targets)
        return np.where(np.diff(targets) == self._chunks[0], targets[:-1] * itemsize, -1).tolist()

    def copier(self, out: np.ndarray) -> Callable[[int, np.ndarray], None]:
        """A function that copies the selected values of a decoded chunk into `out`."""
        if len(self._axes) == 1:
            source, target = self._axes[0].source, self._axes[0].target

            def copy_vector(number: int, chunk: np.ndarray) -> None:
                out[target(number)] = chunk[source(number)]

            return copy_vector

        def copy(number: int, chunk: np.ndarray) -> None:
            parts = self._per_axis(number)
            out[_target_key(parts)] = take(chunk, [axis.source(i) for axis, i in parts])

        return copy

    def pieces(self, itemsize: int) -> Pieces | None:
        """The selection as stretches of bytes, or None if there would be too many.

        They are ordered by their position in the result.
        """
        if not self._axes:
            return None
        *leading, last = self._axes
        count = math.prod(self._shape[:-1]) * len(last.starts)
        if leading and count > MAX_PIECES:
            return None
        chunks = starts = np.zeros(1, np.int64)
        for axis, blocks, step in zip(leading, self._counts, self._chunks, strict=False):
            within = Runs(axis.starts, axis.starts + axis.lengths).indices()
            chunks = np.add.outer(chunks * blocks, np.repeat(axis.owners, axis.lengths)).ravel()
            starts = np.add.outer(starts * step, within).ravel()
        sizes = np.tile(last.lengths, len(chunks)) * itemsize
        return Pieces(
            np.add.outer(chunks * self._counts[-1], last.owners).ravel(),
            np.add.outer(starts * self._chunks[-1], last.starts).ravel() * itemsize,
            sizes,
            np.cumsum(sizes) - sizes,
        )


def _target_key(parts: list[tuple[_Axis, int]]) -> Any:
    # The ellipsis makes NumPy copy the text out of a 0-d chunk, not store the array itself.
    return (*(axis.target(i) for axis, i in parts), ...)
