"""The executor: it cuts a tree into blocks, and reads them in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, NamedTuple, TypeVar

import numpy as np

from cellxr._array.array import Array, Node, Piece, pieces, selected
from cellxr._array.canonical import build_matrix
from cellxr._array.positions import Key, as_indices, from_runs, is_span, whole
from cellxr._array.runs import Selection, everything, replaced, shape_of
from cellxr._array.values import Values, join, sparse_dtype
from cellxr._base.allocation import return_freed_memory
from cellxr._base.progress import tracking
from cellxr._base.threads import block_bytes, concurrently, prefetched

R = TypeVar("R")
#: A row that is selected more often than this may be spread over several blocks.
MAX_REPEATS = 1024
#: A read of more than MANY_BLOCKS hands freed memory back to the system as it goes.
MANY_BLOCKS, BLOCKS_PER_TRIM = 48, 8


class Block(NamedTuple):
    array: Array
    #: Where its rows and columns lie in the whole.
    places: Key


def blocks(array: Array, budget: int | None = None, *, in_order: bool = True) -> list[Block]:
    """Parts of about `budget` bytes each.

    In order, they are consecutive slices along the scan axis. Otherwise they follow the storage,
    so that nothing is read twice however the tree is shuffled. They then have the dtype and the
    layout of their files, and leave out the gaps that no file fills.
    """
    budget = budget or block_bytes()
    if in_order:
        everywhere, axis = whole(array.shape), array.scan_axis
        keys = [replaced(everywhere, axis, range(*ends)) for ends in pairwise(edges(array, budget))]
        return [Block(selected(array, key), key) for key in keys]

    def cut(piece: Piece) -> Iterator[Block]:
        axis = piece.leaf.scan_axis
        for low, high in pairwise(_piece_edges(piece, budget)):
            key, places = (replaced(k, axis, k[axis][low:high]) for k in (piece.key, piece.places))
            yield Block(selected(piece.leaf, key), places)

    each = concurrently(lambda p: list(cut(p)), pieces(array), enabled=not _is_local(array))
    return [block for own in each for block in own]


def _is_local(array: Array) -> bool:
    return isinstance(array, Node) and array.is_local


def map_blocks(
    array: Array, function: Callable[[Key, Values], R], *, in_order: bool = True
) -> Iterator[R]:
    """Yield `function(places, values)` for each block. Several are read and processed at once."""
    if array.ndim == 0:
        yield function((), array.load())
        return

    def process(block: Block) -> R:
        return function(block.places, block.array.load())

    parts = blocks(array, in_order=in_order)
    with tracking(f"reading {array.name}", len(parts), "block") as advance:
        for count, outcome in enumerate(prefetched(process, parts, is_local=_is_local(array)), 1):
            if count % BLOCKS_PER_TRIM == 1 and len(parts) > MANY_BLOCKS:
                return_freed_memory()
            advance(1)
            yield outcome


def edges(array: Array, budget: int) -> list[int]:
    """Where to cut the scan axis for blocks of about `budget` bytes."""
    axis, parts = array.scan_axis, pieces(array)
    length, spans = array.shape[axis], [piece.places[axis] for piece in parts]
    follow_storage = all(map(is_span, spans)) and sum(map(len, spans)) == length
    if not follow_storage or any(piece.leaf.scan_axis != axis for piece in parts):
        sizes = array.slice_bytes(everything(array.shape))
        return sorted({0, *_cuts(sizes, length, budget).tolist(), length})
    each = concurrently(lambda p: _piece_edges(p, budget), parts, enabled=not _is_local(array))
    return sorted(
        {0, length, *(s[0] + edge for s, own in zip(spans, each, strict=True) for edge in own)}
    )


def _piece_edges(piece: Piece, budget: int) -> list[int]:
    positions, grain = piece.key[piece.leaf.scan_axis], piece.leaf.grain[piece.leaf.scan_axis]
    cuts = _cuts(piece.slice_bytes(), len(positions), budget)
    if len(cuts) and (grain > 1 or not isinstance(positions, range)):
        # A chunk or a repeated row that is cut in two would be decoded twice.
        indices = as_indices(positions)
        starts = np.searchsorted(indices, indices[cuts] // grain * grain)
        cuts = np.where(cuts - starts < MAX_REPEATS * grain, starts, cuts)
    return sorted({0, *cuts.tolist(), len(positions)})


def _cuts(sizes: np.ndarray | int, length: int, budget: int) -> np.ndarray:
    if isinstance(sizes, np.ndarray):
        return np.flatnonzero(np.diff((np.cumsum(sizes) - sizes) // budget)) + 1
    step = max(1, budget // max(sizes, 1))
    return np.arange(step, length, step)


class Sparsified(Node):
    """A dense matrix, read as a sparse one without ever being whole in memory."""

    def __init__(self, base: Array) -> None:
        self.inherit(base)
        self.base, self.dtype, self.is_sparse = base, sparse_dtype(base.dtype), True

    @property
    def grain(self) -> tuple[int, ...]:
        return self.base.grain

    def read(self, selection: Selection) -> Any:
        axis = self.scan_axis
        if 0 in shape_of(selection):
            return compress(np.empty(shape_of(selection), self.dtype), axis)
        part = selected(self.base, tuple(map(from_runs, selection)))
        return join(list(map_blocks(part, lambda _, block: compress(block, axis))), axis)


def compress(dense: np.ndarray, axis: int) -> Any:
    """CSR for axis 0, CSC for axis 1. This is several times as fast as scipy's conversion."""
    rows = np.ascontiguousarray(dense.T if axis else dense)
    hits = np.flatnonzero(rows != 0)
    indptr = np.searchsorted(hits, np.arange(len(rows) + 1) * rows.shape[1])
    data = rows.ravel()[hits].astype(sparse_dtype(dense.dtype), copy=False)
    indices = (hits % max(rows.shape[1], 1)).astype(np.int32)
    return build_matrix(("csr", "csc")[axis], dense.shape, data, indices, indptr, is_sorted=True)
