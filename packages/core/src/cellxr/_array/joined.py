"""The nodes that put arrays together: concatenation, and reindexing with gaps."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from typing import Any

import numpy as np

from cellxr._array.array import Array, Piece, Rearranged, Selected, pieces, selected
from cellxr._array.blocks import Sparsified
from cellxr._array.positions import (
    Key,
    Positions,
    as_indices,
    compact,
    compose,
    from_runs,
    inverse,
    is_span,
    sorting_order,
    spans,
    whole,
)
from cellxr._array.runs import Runs, Selection, replaced
from cellxr._array.values import Values, cast, join, scatter, sparse_dtype
from cellxr._base.errors import FormatError
from cellxr._base.threads import concurrently


class _AlongAxis(Rearranged):
    axis: int

    @abstractmethod
    def _take_ascending(self, key: Key) -> Array: ...

    def take(self, key: Key) -> Array:
        """The inputs are selected in ascending order, and the result is shuffled afterwards."""
        order = sorting_order(key[self.axis])
        array = self._take_ascending(replaced(key, self.axis, compose(key[self.axis], order)))
        if is_span(order):
            return array
        return Selected(array, replaced(whole(array.shape), self.axis, inverse(order)))

    def _pieces_at(self, array: Array, places: Positions) -> list[Piece]:
        return [
            Piece(leaf, key, replaced(own, self.axis, compose(places, own[self.axis])))
            for leaf, key, own in pieces(array)
        ]


class Joined(_AlongAxis):
    """Arrays end to end, cast to `dtype`. If one of them is sparse, so is the result."""

    def __init__(
        self, parts: Sequence[Array], axis: int, dtype: Any, *, is_sparse: bool = False
    ) -> None:
        first = parts[0]
        if len({replaced(part.shape, axis, 0) for part in parts}) > 1:
            shapes = [part.shape for part in parts]
            raise FormatError(f"cannot join arrays of shapes {shapes}", element=first.name)
        self.inputs, self.axis, self.name = parts, axis, first.name
        self._spans = spans([part.shape[axis] for part in parts])
        self.shape = replaced(first.shape, axis, self._spans[-1].stop)
        self.is_sparse = is_sparse or any(part.is_sparse for part in parts)
        self.dtype = sparse_dtype(dtype) if self.is_sparse else dtype
        self.scan_axis = first.scan_axis if len({p.scan_axis for p in parts}) == 1 else axis

    def read(self, selection: Selection) -> Values:
        runs, shares = selection[self.axis], []
        for part, span in zip(self.inputs, self._spans, strict=True):
            ends = (e.clip(span.start, span.stop) - span.start for e in (runs.starts, runs.stops))
            shares.append((part, replaced(selection, self.axis, Runs.from_ranges(*ends))))
        needed = [share for share in shares if share[1][self.axis].size] or shares[:1]
        # Reading a local column is mostly Python, where threads only compete for the GIL.
        may_wait = self.ndim > 1 or not self.is_local
        parts = concurrently(lambda share: self._read_part(*share), needed, enabled=may_wait)
        return join(parts, self.axis)

    def _read_part(self, part: Array, selection: Selection) -> Values:
        if not self.is_sparse:
            return cast(part.read(selection), self.dtype)
        values = (part if part.is_sparse else Sparsified(part)).read(selection)
        return cast(values, self.dtype).asformat(("csr", "csc")[self.scan_axis])

    def _take_ascending(self, key: Key) -> Array:
        positions = key[self.axis]
        starts = [span.start for span in self._spans]
        if isinstance(positions, range):
            ranks = [len(range(positions.start, start, positions.step)) for start in starts]
        else:
            ranks = np.searchsorted(positions, starts).tolist()
        parts = []
        for part, span, low, high in zip(
            self.inputs, self._spans, ranks, [*ranks[1:], None], strict=True
        ):
            if len(own := positions[low:high]):
                own = compose(range(-span.start, len(span)), own)
                own = own if isinstance(own, range) else compact(own)
                parts.append(selected(part, replaced(key, self.axis, own)))
        parts = parts or [selected(self.inputs[0], replaced(key, self.axis, range(0)))]
        return Joined(parts, self.axis, self.dtype, is_sparse=self.is_sparse)

    def pieces(self) -> list[Piece]:
        return [p for own in map(self._pieces_at, self.inputs, self._spans) for p in own]


def concatenate(arrays: Sequence[Array], axis: int = 0) -> Array:
    """A lazy concatenation. It is sparse if any part is, and NumPy dtypes are promoted."""
    dtypes = [array.dtype for array in arrays]
    is_uniform = all(dtype == dtypes[0] for dtype in dtypes)
    dtype = dtypes[0] if is_uniform else np.result_type(*set(dtypes))
    return arrays[0] if len(arrays) == 1 else Joined(arrays, axis, dtype)


class Scattered(_AlongAxis):
    """`base` at ascending `places` of a longer axis. The gaps are zero, or missing in a column."""

    def __init__(self, base: Array, axis: int, places: np.ndarray, length: int) -> None:
        self.inherit(base)
        self.base, self.axis, self._places = base, axis, places
        self.shape = replaced(base.shape, axis, length)

    def _find(self, wanted: Positions) -> tuple[np.ndarray, np.ndarray]:
        """Which of the wanted positions are filled, and their positions in `base`."""
        wanted = as_indices(wanted)
        ranks = np.searchsorted(self._places, wanted)
        filled = np.flatnonzero(np.append(self._places, -1)[ranks] == wanted)
        return filled, ranks[filled]

    def read(self, selection: Selection) -> Values:
        runs = selection[self.axis]
        filled, ranks = self._find(from_runs(runs))
        values = self.base.read(replaced(selection, self.axis, Runs.from_indices(ranks)))
        return scatter(values, self.axis, filled, runs.size)

    def _take_ascending(self, key: Key) -> Array:
        filled, ranks = self._find(key[self.axis])
        base, length = (
            selected(self.base, replaced(key, self.axis, compact(ranks))),
            len(key[self.axis]),
        )
        if len(filled) == length:
            return base
        # The blocks of a matrix all share one array of places, where they have every column.
        is_same = length == self.shape[self.axis] and np.array_equal(filled, self._places)
        return Scattered(base, self.axis, self._places if is_same else filled, length)

    def pieces(self) -> list[Piece]:
        return self._pieces_at(self.base, self._places)


def placed(array: Array, axis: int, places: Positions, length: int) -> Array:
    """`array` at these distinct `places`, in any order, of an axis of this length."""
    order = sorting_order(places)
    array = selected(array, replaced(whole(array.shape), axis, order))
    if len(places) == length:
        return array
    # Each of a thousand samples keeps the places of its genes.
    narrow = np.int32 if length < 1 << 31 else np.int64
    return Scattered(array, axis, as_indices(compose(places, order)).astype(narrow), length)


def assembled(parts: Sequence[tuple[Array, Positions]], dtype: Any, *, is_sparse: bool) -> Array:
    """One array from parts that each supply some of its rows, and together all."""
    joined = Joined([array for array, _ in parts], 0, dtype, is_sparse=is_sparse)
    rows = np.concatenate([as_indices(rows) for _, rows in parts])
    return placed(joined, 0, rows, len(rows))
