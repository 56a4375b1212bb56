"""A matrix made of parts of stored matrices: what selecting and concatenating files gives."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from cellxr._array.array import Array, Values
from cellxr._array.runs import Selection, everything
from cellxr._array.values import is_sparse, join, sparse_dtype, take
from cellxr._array.views import as_indices, narrowed
from cellxr._base.threads import concurrently
from cellxr._xarray.lazy import LazyArray

T = TypeVar("T")
Places = range | np.ndarray


def compact(positions: Any) -> Any:
    """A range if the positions are consecutive, which keeps graphs small."""
    if isinstance(positions, np.ndarray) and len(positions) and (np.diff(positions) == 1).all():
        return range(int(positions[0]), int(positions[-1]) + 1)
    return positions


def _on_axis(pair: Sequence[Any], axis: int, value: Any) -> tuple[Any, Any]:
    return (pair[0], value) if axis else (value, pair[1])


@dataclass(frozen=True, eq=False)
class Piece:
    """A selection from a stored matrix, and the rows and columns at which it lies."""

    lazy: LazyArray
    #: They ascend.
    places: tuple[Places, Places]

    def stored(self, axis: int) -> Any:
        """The positions in the file, along this axis as shown."""
        return self.lazy.key[self.lazy.order[axis]]

    def guarded(self, read: Callable[[], T]) -> T:
        return self.lazy.element.handle.guarded(self.lazy.element.name, read)

    def view(self) -> Array:
        return self.lazy.view().T if self.lazy.order[0] else self.lazy.view()

    def with_axis(self, axis: int, stored: Any, places: Any) -> Piece:
        lazy = self.lazy
        key = _on_axis(lazy.key, lazy.order[axis], compact(stored))
        moved = LazyArray(lazy.element, lazy.dtype, key, lazy.order)
        return Piece(moved, _on_axis(self.places, axis, compact(places)))

    def select(self, axis: int, wanted: Places) -> Piece:
        own = self.places[axis]
        if isinstance(own, range) and isinstance(wanted, range) and wanted.step == 1:
            low = max(own.start, wanted.start)
            high = max(low, min(own.stop, wanted.stop))
            stored = self.stored(axis)[low - own.start : high - own.start]
            return self.with_axis(axis, stored, range(low - wanted.start, high - wanted.start))
        own, wanted = as_indices(own), as_indices(wanted)
        ranks = np.searchsorted(own, wanted).clip(max=len(own) - 1)
        hits = np.flatnonzero(own[ranks] == wanted)
        return self.with_axis(axis, narrowed(self.stored(axis), ranks[hits]), hits)

    def shifted(self, axis: int, offset: int) -> Piece:
        own = self.places[axis]
        moved = (
            range(own[0] + offset, own[-1] + 1 + offset) if isinstance(own, range) else own + offset
        )
        return Piece(self.lazy, _on_axis(self.places, axis, moved))


class Mosaic(Array):
    """Pieces that do not overlap, with zeros where there is none. It pickles without data."""

    def __init__(self, pieces: Sequence[Piece], shape: tuple[int, ...], dtype: Any) -> None:
        self.shape, self.dtype = shape, dtype
        self.filled = [piece for piece in pieces if 0 not in piece.lazy.shape]
        # Even a matrix without rows or columns has to know how it is stored.
        self.pieces = self.filled or list(pieces[:1])
        self.name = self.pieces[0].lazy.element.name

    @classmethod
    def of(cls, lazy: LazyArray) -> Mosaic:
        rows, columns = lazy.shape
        return cls([Piece(lazy, (range(rows), range(columns)))], lazy.shape, lazy.dtype)

    @classmethod
    def joined(cls, parts: Sequence[Mosaic], axis: int) -> Mosaic:
        offsets = np.cumsum([0, *(part.shape[axis] for part in parts)]).tolist()
        pieces = [
            piece.shifted(axis, offset)
            for part, offset in zip(parts, offsets, strict=False)
            for piece in part.filled
        ]
        shape = _on_axis(parts[0].shape, axis, offsets[-1])
        dtype = np.result_type(*{part.dtype for part in parts})
        return cls(_merged(pieces, axis) or parts[0].pieces, shape, dtype)

    def take(self, *key: Any) -> Mosaic:
        """The outer selection by a slice or an array of positions for each axis."""
        mosaic = self
        for axis, part in enumerate(key):
            mosaic = mosaic._take_along(axis, compact(narrowed(range(self.shape[axis]), part)))
        return mosaic

    def _take_along(self, axis: int, wanted: Places) -> Mosaic:
        if isinstance(wanted, range) and wanted == range(self.shape[axis]):
            return self
        pieces = []
        if len(wanted) and self.filled:
            ends = (wanted[0], wanted[-1]) if isinstance(wanted, range) else wanted
            low, high = self._extents[axis]
            near = np.flatnonzero((low <= np.max(ends)) & (high >= np.min(ends)))
            pieces = [self.filled[number].select(axis, wanted) for number in near]
        nothing = self.pieces[0].with_axis(axis, range(0), range(0))
        return Mosaic(pieces or [nothing], _on_axis(self.shape, axis, len(wanted)), self.dtype)

    @cached_property
    def _extents(self) -> np.ndarray:
        """By axis, each piece's first place and its last."""
        ends = [[(own[0], own[-1]) for own in piece.places] for piece in self.filled]
        return np.transpose(ends, (1, 2, 0))

    @property
    def T(self) -> Mosaic:
        pieces = [Piece(p.lazy.transpose((1, 0)), p.places[::-1]) for p in self.pieces]
        return Mosaic(pieces, self.shape[::-1], self.dtype)

    @cached_property
    def is_sparse(self) -> bool:  # type: ignore[override]
        elements = [piece.lazy.element for piece in self.pieces]
        return any(e.sparse is not False and e.array().is_sparse for e in elements)

    @cached_property
    def scan_axis(self) -> int:  # type: ignore[override]
        """That of the pieces. If they disagree, the axis along which they were joined."""
        axes = {piece.view().scan_axis for piece in self.pieces}
        return axes.pop() if len(axes) == 1 else int(len(self.pieces[0].places[1]) < self.shape[1])

    @property
    def grain(self) -> tuple[int, ...]:
        return self.pieces[0].view().grain if self._is_one_piece else (1, 1)

    @property
    def _is_one_piece(self) -> bool:
        return self.pieces[0].lazy.shape == self.shape

    @property
    def stored_entries(self) -> int | None:
        elements = [piece.lazy.element for piece in self.pieces]
        is_whole = all(
            isinstance(key, range) and key == range(length)
            for piece in self.pieces
            for key, length in zip(piece.lazy.key, piece.lazy.element.shape, strict=True)
        )
        counts = [e.array().stored_entries for e in elements] if is_whole else [None]
        return None if None in counts else sum(filter(None, counts))

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        if not self.is_sparse and self._is_one_piece:
            return super().slice_bytes(selection)
        return self.take(*(runs.key() for runs in selection)).weights(self.scan_axis)

    def weights(self, axis: int) -> np.ndarray:
        """The bytes in memory of each row or column."""

        def weigh(piece: Piece) -> Any:
            view = piece.view()
            if not view.is_sparse or piece.lazy.element.sparse is False:
                return view.shape[1 - axis] * self.dtype.itemsize
            own = piece.guarded(lambda: view.slice_bytes(everything(view.shape)))
            own = np.broadcast_to(own, view.shape[view.scan_axis])
            return own if view.scan_axis == axis else -(-int(own.sum()) // view.shape[axis])

        total = np.zeros(self.shape[axis], np.int64)
        for piece, own in zip(self.filled, concurrently(weigh, self.filled), strict=True):
            total[as_indices(piece.places[axis])] += own
        return total

    def read(self, selection: Selection) -> Values:
        part, as_sparse = self.take(*(runs.key() for runs in selection)), self.is_sparse
        return part.assembled(as_sparse, self.scan_axis)

    def assembled(self, as_sparse: bool, scan_axis: int) -> Values:
        """All the values, as a NumPy array or as CSR or CSC."""
        blocks = concurrently(lambda piece: piece.lazy.read(), self.filled)
        if not as_sparse:
            return self._dense(blocks)
        kind, dtype = (sp.csr_array, sp.csc_array)[scan_axis], sparse_dtype(self.dtype)
        blocks = [block.astype(dtype, copy=False) for block in blocks]
        blocks = [block if isinstance(block, kind) else kind(block) for block in blocks]
        return self._sparse(blocks, kind) if blocks else kind(self.shape, dtype=dtype)

    def _dense(self, blocks: list[Values]) -> np.ndarray:
        from cellxr._sparse import check_fits_in_memory, densify

        if blocks and self._is_one_piece:
            block = densify(blocks[0]) if is_sparse(blocks[0]) else blocks[0]
            return block.astype(self.dtype, copy=False)
        check_fits_in_memory(self.shape, self.dtype)
        out = np.zeros(self.shape, self.dtype)
        for piece, block in zip(self.filled, blocks, strict=True):
            out[np.ix_(*map(as_indices, piece.places))] = (
                block.toarray() if is_sparse(block) else block
            )
        return out

    def _sparse(self, blocks: list[Values], kind: Any) -> Values:
        if self._is_one_piece:
            return blocks[0]
        for axis in (0, 1):
            is_across = all(block.shape[1 - axis] == self.shape[1 - axis] for block in blocks)
            if is_across and sum(block.shape[axis] for block in blocks) == self.shape[axis]:
                places = np.concatenate([as_indices(piece.places[axis]) for piece in self.filled])
                order = slice(None) if isinstance(compact(places), range) else np.argsort(places)
                return take(join(blocks, axis), _on_axis((slice(None),) * 2, axis, order))
        entries = [block.tocoo() for block in blocks]
        coords = tuple(
            np.concatenate(
                [
                    as_indices(piece.places[axis])[own.coords[axis]]
                    for piece, own in zip(self.filled, entries, strict=True)
                ]
            )
            for axis in (0, 1)
        )
        return kind((np.concatenate([own.data for own in entries]), coords), shape=self.shape)

    def __dask_tokenize__(self) -> object:
        from dask.base import tokenize

        parts = [(vars(p.lazy.element), p.lazy.key, p.lazy.order, p.places) for p in self.pieces]
        return tokenize(parts, self.shape, self.dtype)


def _merged(pieces: Sequence[Piece], axis: int) -> list[Piece]:
    """Make one piece of those from one file that differ only along `axis`."""
    groups: dict[Hashable, list[Piece]] = {}
    for piece in pieces:
        across = (piece.stored(1 - axis), piece.places[1 - axis])
        key = tuple(own if isinstance(own, range) else own.tobytes() for own in across)
        groups.setdefault((piece.lazy.element, piece.lazy.order, key), []).append(piece)

    def merge(group: list[Piece]) -> Piece:
        stored = np.concatenate([as_indices(piece.stored(axis)) for piece in group])
        places = np.concatenate([as_indices(piece.places[axis]) for piece in group])
        order = np.argsort(places, kind="stable")
        return group[0].with_axis(axis, stored[order], places[order])

    return [group[0] if len(group) == 1 else merge(group) for group in groups.values()]
