"""Positions along one axis, in any order and with repeats."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from cellxr._array.runs import Runs

#: A range spares a long axis its index array.
Positions = range | np.ndarray
#: Positions for each axis. It selects their outer product.
Key = tuple[Positions, ...]


def positions_of(index: Any, length: int) -> Positions:
    """What a slice, a mask, a list of integers or one integer selects."""
    if isinstance(index, slice):
        return range(*index.indices(length))
    if np.ndim(index) == 0:
        position = range(length)[index]
        return range(position, position + 1)
    index = np.asarray(index)
    if index.dtype == bool and index.shape == (length,):
        return compact(np.flatnonzero(index))
    if index.ndim != 1 or (index.size and index.dtype.kind not in "iu"):
        raise IndexError(f"cannot index an axis of length {length} with {index.dtype}{index.shape}")
    return compact(in_bounds(index, length))


def in_bounds(indices: np.ndarray, length: int) -> np.ndarray:
    """A copy, with negative positions counted from the end."""
    lowest, highest = (indices.min(), indices.max()) if indices.size else (0, -1)
    if lowest < -length or highest >= length:
        raise IndexError(f"an index is out of bounds for an axis of length {length}")
    indices = indices.astype(np.int64)
    return np.where(indices < 0, indices + length, indices) if lowest < 0 else indices


def whole(shape: Sequence[int]) -> Key:
    return tuple(map(range, shape))


def is_whole(positions: Positions, length: int) -> bool:
    return isinstance(positions, range) and positions == range(length)


def is_span(positions: Positions) -> bool:
    return isinstance(positions, range) and positions.step == 1


def spans(lengths: Sequence[int]) -> list[range]:
    """Consecutive ranges of these lengths."""
    return [range(*ends) for ends in pairwise(np.cumsum([0, *lengths]).tolist())]


def compact(indices: np.ndarray) -> Positions:
    """A range, if the positions are consecutive."""
    if not len(indices):
        return range(0)
    first, last = int(indices[0]), int(indices[-1])
    is_consecutive = last - first + 1 == len(indices) and (indices[1:] > indices[:-1]).all()
    return range(first, last + 1) if is_consecutive else indices


def are_equal(first: Positions, second: Positions) -> bool:
    if isinstance(first, range) and isinstance(second, range):
        return first == second
    return np.array_equal(as_indices(first), as_indices(second))


def compose(outer: Positions, inner: Positions) -> Positions:
    """`outer[inner]`."""
    if isinstance(outer, np.ndarray):
        return outer[as_key(inner)]
    if isinstance(inner, np.ndarray):
        return inner if is_whole(outer, len(outer)) else outer.start + inner * outer.step
    start, step = outer.start + inner.start * outer.step, outer.step * inner.step
    return range(start, start + len(inner) * step, step)


def as_indices(positions: Positions) -> np.ndarray:
    if isinstance(positions, range):
        return np.arange(positions.start, positions.stop, positions.step)
    return positions


def as_key(positions: Positions) -> slice | np.ndarray:
    """A NumPy index: a slice where that is possible."""
    if isinstance(positions, range) and positions.step == 1:
        return slice(positions.start, positions.start + len(positions))
    return as_indices(positions)


def sorting_order(positions: Positions) -> Positions:
    """The ranks that put the positions in ascending order, as a stable `argsort` does."""
    if isinstance(positions, range):
        return range(len(positions))[:: 1 if positions.step > 0 else -1]
    if (positions[1:] >= positions[:-1]).all():
        return range(len(positions))
    return np.argsort(positions, kind="stable")


def inverse(order: Positions) -> np.ndarray:
    """The permutation that undoes `order`."""
    ranks = np.empty(len(order), np.int64)
    ranks[as_key(order)] = np.arange(len(order))
    return ranks


def from_runs(runs: Runs) -> Positions:
    key = runs.key()
    return range(key.start, key.stop) if isinstance(key, slice) else key


def to_runs(positions: Positions) -> tuple[Runs, slice | np.ndarray]:
    """What to read, and the index that puts it in the order asked for."""
    if isinstance(positions, range) and positions.step == 1:
        return Runs.span(positions.start, positions.stop), slice(None)
    indices = as_indices(positions)
    if (indices[1:] > indices[:-1]).all():
        return Runs.from_indices(indices), slice(None)
    unique, order = np.unique(indices, return_inverse=True)
    return Runs.from_indices(unique), order
