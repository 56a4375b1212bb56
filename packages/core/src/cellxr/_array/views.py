"""Lazy views of arrays: selected, transposed, mapped and joined."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cellxr._array.array import Array, Values
from cellxr._array.runs import Runs, Selection, replaced
from cellxr._array.values import AxisKey, is_sparse, join, take
from cellxr._base.errors import FormatError
from cellxr._base.threads import concurrently

#: Positions along one axis. A range spares a long axis its index array.
Positions = int | range | np.ndarray


def _positions(key: Any, length: int) -> Positions:
    if isinstance(key, slice):
        return range(*key.indices(length))
    if np.ndim(key) == 0:
        return range(length)[operator.index(key)]
    key = np.asarray(key)
    if key.dtype == bool and key.shape == (length,):
        return np.flatnonzero(key)
    if key.ndim != 1 or (key.size and key.dtype.kind not in "iu"):
        raise IndexError(f"cannot index an axis of length {length} with {key.dtype}{key.shape}")
    return in_bounds(key, length)


def in_bounds(key: np.ndarray, length: int) -> np.ndarray:
    """`key` with negative positions counted from the end."""
    if key.size and not (-length <= key.min() and key.max() < length):
        raise IndexError(f"an index is out of bounds for an axis of length {length}")
    key = key.astype(np.int64)
    return np.where(key < 0, key + length, key)


def _compose(outer: range | np.ndarray, inner: Positions) -> Positions:
    """`outer[inner]`."""
    if isinstance(inner, int):
        return int(outer[inner])
    if isinstance(outer, np.ndarray):
        return outer[as_indices(inner)]
    if isinstance(inner, np.ndarray):
        return outer.start + inner * outer.step
    start, step = outer.start + inner.start * outer.step, outer.step * inner.step
    return range(start, start + len(inner) * step, step)


def narrowed(positions: Positions, key: Any) -> Positions:
    """`positions[key]`, for any one-dimensional NumPy index."""
    assert not isinstance(positions, int)
    return _compose(positions, _positions(key, len(positions)))


def as_indices(positions: Positions) -> np.ndarray:
    if isinstance(positions, range):
        return np.arange(positions.start, positions.stop, positions.step)
    return np.atleast_1d(positions)


def _sorted(positions: Positions) -> tuple[Runs, AxisKey]:
    """What to read, and the key that puts it in the order asked for."""
    if isinstance(positions, range) and positions.step == 1:
        return Runs.span(positions.start, positions.stop), slice(None)
    indices = as_indices(positions)
    if (indices[1:] > indices[:-1]).all():
        return Runs.from_indices(indices), slice(None)
    unique, order = np.unique(indices, return_inverse=True)
    return Runs.from_indices(unique), order


class Selected(Array):
    def __init__(self, base: Array, key: tuple[Positions, ...]) -> None:
        self.base, self.key = base, key
        self._kept = [axis for axis, part in enumerate(key) if not isinstance(part, int)]
        self.shape = tuple(len(part) for part in key if not isinstance(part, int))
        self.dtype, self.name, self.encoding = base.dtype, base.name, base.encoding
        self.is_sparse = base.is_sparse and self.ndim == 2
        self.scan_axis = self._kept.index(base.scan_axis) if base.scan_axis in self._kept else 0

    @classmethod
    def of(cls, base: Array, key: Sequence[Any]) -> Selected:
        if len(key) > base.ndim:
            raise IndexError(f"{len(key)} indices are too many for {base.ndim} axes")
        padded = [*key, *[slice(None)] * (base.ndim - len(key))]
        positions = [_positions(part, n) for part, n in zip(padded, base.shape, strict=True)]
        if isinstance(base, Selected):
            return cls(base.base, base._through(positions))
        return cls(base, tuple(positions))

    def _through(self, positions: Sequence[Positions]) -> tuple[Positions, ...]:
        inner = iter(positions)
        return tuple(p if isinstance(p, int) else _compose(p, next(inner)) for p in self.key)

    def _plan(self, selection: Selection) -> list[tuple[Runs, AxisKey]]:
        keys = [_positions(runs.key(), n) for runs, n in zip(selection, self.shape, strict=True)]
        return [_sorted(positions) for positions in self._through(keys)]

    def read(self, selection: Selection) -> Values:
        plan = self._plan(selection)
        values = take(self.base.read(tuple(runs for runs, _ in plan)), [key for _, key in plan])
        if self.ndim == self.base.ndim:
            return values
        if is_sparse(values):
            values = values.toarray()
        elif not isinstance(values, np.ndarray):
            return np.array(np.asarray(values, object)[0], object)  # pandas has no 0-D arrays
        return values.reshape([runs.size for runs in selection])

    @property
    def grain(self) -> tuple[int, ...]:
        grain = self.base.grain
        return tuple(grain[axis] if _is_from_start(self.key[axis]) else 1 for axis in self._kept)

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        if self.base.scan_axis not in self._kept:
            return super().slice_bytes(selection)
        plan = self._plan(selection)
        weights = self.base.slice_bytes(tuple(runs for runs, _ in plan))
        if not isinstance(weights, np.ndarray):
            return super().slice_bytes(selection)
        return weights[plan[self.base.scan_axis][1]]


def _is_from_start(positions: Positions) -> bool:
    return isinstance(positions, range) and (positions.start, positions.step) == (0, 1)


class Transposed(Array):
    def __init__(self, base: Array) -> None:
        self.base, self.shape, self.dtype = base, base.shape[::-1], base.dtype
        self.name, self.is_sparse, self.encoding = base.name, base.is_sparse, base.encoding
        self.scan_axis = base.ndim - 1 - base.scan_axis

    @property
    def T(self) -> Array:
        return self.base

    @property
    def grain(self) -> tuple[int, ...]:
        return self.base.grain[::-1]

    @property
    def stored_entries(self) -> int | None:
        return self.base.stored_entries

    def read(self, selection: Selection) -> Values:
        return self.base.read(selection[::-1]).T

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        return self.base.slice_bytes(selection[::-1])


class Mapped(Array):
    def __init__(self, bases: Sequence[Array], function: Callable[..., Values], dtype: Any) -> None:
        first = bases[0]
        if len(shapes := {base.shape for base in bases}) > 1:
            raise FormatError(f"its parts differ in shape: {sorted(shapes)}", element=first.name)
        self._bases, self._function = bases, function
        self.shape, self.name, self.scan_axis = first.shape, first.name, first.scan_axis
        self.dtype = dtype if hasattr(dtype, "na_value") else np.dtype(dtype)
        self.is_sparse = first.is_sparse

    @property
    def grain(self) -> tuple[int, ...]:
        return self._bases[0].grain

    def read(self, selection: Selection) -> Values:
        return self._function(*concurrently(lambda base: base.read(selection), self._bases))

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        return self._bases[0].slice_bytes(selection)


def combine(arrays: Sequence[Array], function: Callable[..., Values], dtype: Any) -> Array:
    """A lazy elementwise `function` of arrays of one shape, such as values and their mask."""
    return Mapped(arrays, function, dtype)


class Joined(Array):
    def __init__(self, parts: Sequence[Array], axis: int) -> None:
        first = parts[0]
        if len({part.shape[:axis] + part.shape[axis + 1 :] for part in parts}) > 1:
            shapes = [part.shape for part in parts]
            raise FormatError(f"cannot join arrays of shapes {shapes}", element=first.name)
        self._parts, self._axis, self.name = parts, axis, first.name
        self._edges = np.cumsum([0, *(part.shape[axis] for part in parts)])
        self.shape = (*first.shape[:axis], int(self._edges[-1]), *first.shape[axis + 1 :])
        same = all(part.dtype == first.dtype for part in parts)
        self.dtype = first.dtype if same else np.result_type(*(part.dtype for part in parts))
        self.is_sparse = any(part.is_sparse for part in parts)
        self.scan_axis = first.scan_axis if len({p.scan_axis for p in parts}) == 1 else axis

    def _shares(self, selection: Selection) -> list[tuple[Array, Selection]]:
        runs, shares = selection[self._axis], []
        for part, low, high in zip(self._parts, self._edges, self._edges[1:], strict=False):
            own = Runs.from_ranges(
                runs.starts.clip(low, high) - low, runs.stops.clip(low, high) - low
            )
            shares.append((part, replaced(selection, self._axis, own)))
        return [share for share in shares if share[1][self._axis].size] or shares[:1]

    def read(self, selection: Selection) -> Values:
        def read_share(share: tuple[Array, Selection]) -> Values:
            values = share[0].read(share[1])
            if values.dtype != self.dtype:
                values = values.astype(self.dtype)
            if self.is_sparse and not is_sparse(values):
                from scipy.sparse import csr_array

                return csr_array(values)
            return values

        return join(concurrently(read_share, self._shares(selection)), self._axis)

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        if any(part.scan_axis != self.scan_axis for part in self._parts):
            return super().slice_bytes(selection)
        each = [
            np.broadcast_to(part.slice_bytes(own), own[self.scan_axis].size)
            for part, own in self._shares(selection)
        ]
        return np.concatenate(each) if self._axis == self.scan_axis else np.sum(each, axis=0)


def concatenate(arrays: Sequence[Array], axis: int = 0) -> Array:
    """A lazy concatenation. It is sparse if any part is, and NumPy dtypes are promoted."""
    return arrays[0] if len(arrays) == 1 else Joined(arrays, axis)
