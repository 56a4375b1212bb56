"""Sorted selections along one axis, compact even for billions of positions."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import TypeVar

import numpy as np

T = TypeVar("T")


@dataclass(frozen=True, eq=False)
class Runs:
    """Ascending positions without repeats, as the ranges ``starts[i]:stops[i]``."""

    starts: np.ndarray
    stops: np.ndarray

    @classmethod
    def span(cls, start: int, stop: int) -> Runs:
        """The positions from `start` up to `stop`."""
        count = int(stop > start)
        return cls(np.full(count, start, np.int64), np.full(count, stop, np.int64))

    @classmethod
    def from_ranges(cls, starts: np.ndarray, stops: np.ndarray) -> Runs:
        """From ascending ranges that do not overlap, but may touch or be empty."""
        filled = stops > starts
        starts, stops = starts[filled].astype(np.int64), stops[filled].astype(np.int64)
        if len(starts) < 2:
            return cls(starts, stops)
        apart = starts[1:] != stops[:-1]
        return cls(starts[np.concatenate([[True], apart])], stops[np.concatenate([apart, [True]])])

    @classmethod
    def from_indices(cls, indices: np.ndarray) -> Runs:
        """From strictly ascending positions."""
        indices = np.asarray(indices, np.int64)
        return cls.from_ranges(indices, indices + 1)

    @cached_property
    def size(self) -> int:
        """How many positions there are."""
        return int(self.lengths.sum())

    @cached_property
    def lengths(self) -> np.ndarray:
        """The length of each range."""
        return self.stops - self.starts

    @cached_property
    def offsets(self) -> np.ndarray:
        """How many positions come before each range."""
        return np.cumsum(self.lengths) - self.lengths

    def indices(self) -> np.ndarray:
        """Every position."""
        return np.repeat(self.starts - self.offsets, self.lengths) + np.arange(self.size)

    def key(self) -> slice | np.ndarray:
        """A NumPy index: a slice where that is possible."""
        if len(self.starts) > 1:
            return self.indices()
        return slice(int(self.starts[0]), int(self.stops[0])) if self.size else slice(0, 0)

    def part(self, first: int, last: int) -> Runs:
        """The positions of rank `first` up to `last`."""
        low = max(int(np.searchsorted(self.offsets, first, side="right")) - 1, 0)
        near = slice(low, int(np.searchsorted(self.offsets, last)))
        starts, offsets, lengths = self.starts[near], self.offsets[near], self.lengths[near]
        return Runs.from_ranges(
            starts + np.clip(first - offsets, 0, lengths),
            starts + np.clip(last - offsets, 0, lengths),
        )


#: One `Runs` for each axis. It selects their outer product.
Selection = tuple[Runs, ...]


def everything(shape: tuple[int, ...]) -> Selection:
    return tuple(Runs.span(0, length) for length in shape)


def shape_of(selection: Selection) -> tuple[int, ...]:
    return tuple(runs.size for runs in selection)


def replaced(by_axis: tuple[T, ...], axis: int, value: T) -> tuple[T, ...]:
    return (*by_axis[:axis], value, *by_axis[axis + 1 :])


def cut(runs: Runs, step: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Split at the multiples of `step`: each piece's block, start in that block, and length."""
    firsts = runs.starts // step
    counts = (runs.stops - 1) // step - firsts + 1
    owner = np.repeat(np.arange(len(counts)), counts)
    blocks = (firsts - np.cumsum(counts) + counts)[owner] + np.arange(len(owner))
    starts = np.maximum(runs.starts[owner] - blocks * step, 0)
    return blocks, starts, np.minimum(runs.stops[owner] - blocks * step, step) - starts
