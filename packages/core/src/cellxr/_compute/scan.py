"""One pass over a matrix of cells by genes, here or on dask's workers.

Blocks are read ahead on other threads and added in stored order, so a result never depends on
timing. Each stored row is read once, however a selection orders or repeats it.
"""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from functools import partial
from itertools import pairwise, product
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import xarray as xr

from cellxr._array.array import Array, Values
from cellxr._array.blocks import map_blocks
from cellxr._array.canonical import build_matrix, check_indices, check_pointers
from cellxr._array.runs import Runs
from cellxr._array.values import is_sparse, sparse_dtype, take
from cellxr._array.views import as_indices
from cellxr._compute.arrays import array_of, in_memory
from cellxr._compute.mosaic import Mosaic, Piece, Places
from cellxr._compute.tracing import is_dask

#: Partial results that one task merges.
FAN_IN = 8


class Totals(Protocol):
    """What a pass adds up."""

    def add(self, block: Any, cells: np.ndarray, genes: np.ndarray) -> None:
        """Add a CSR or CSC block whose rows and columns are at these ranks."""

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        """The totals of parts that do not overlap."""


T = TypeVar("T", bound=Totals)


class Plan(Protocol[T]):
    def __call__(self, cells: Places, genes: Places) -> partial[T]:
        """A function that makes empty totals for these cells and genes. It goes to a worker."""


def scan(variable: xr.Variable, plan: Plan[T]) -> T:
    array = array_of(variable)
    if is_dask(variable) and variable.size:
        return _on_workers(variable.data, array, plan)
    totals = plan(range(array.shape[0]), range(array.shape[1]))()
    if isinstance(array, Mosaic):
        for piece in array.filled:
            _add_piece(totals, piece, array.dtype)
    elif variable.size:
        _add_array(totals, array)
    return totals


def sum_dtype(dtype: np.dtype) -> np.dtype:
    is_wide_unsigned = dtype.kind == "u" and dtype.itemsize == 8
    return np.dtype(
        np.float64 if dtype.kind == "f" else np.uint64 if is_wide_unsigned else np.int64
    )


def union(places: Sequence[Places]) -> tuple[np.ndarray, list[np.ndarray]]:
    """All of these places, and the ranks that each part has among them."""
    parts = [as_indices(own) for own in places]
    joined = np.sort(np.concatenate(parts), kind="stable")
    joined = joined[np.diff(joined, prepend=-1) > 0]
    return joined, [np.searchsorted(joined, own) for own in parts]


class _Axis:
    """Stored positions, in any order and with repeats, and the places where they belong."""

    def __init__(self, stored: Any, places: Any) -> None:
        stored, places = as_indices(stored), as_indices(places)
        order = np.argsort(stored, kind="stable")
        stored, self._places = stored[order], places[order]
        is_first = np.diff(stored, prepend=-1) > 0
        self.runs = Runs.from_indices(stored[is_first])
        self._ranks = None if is_first.all() else np.cumsum(is_first) - 1

    def batches(self, part: slice) -> Iterator[tuple[Any, np.ndarray]]:
        """Keys into a block of these ranks, and their places. None is longer than the block."""
        if self._ranks is None:
            yield slice(None), self._places[part]
            return
        low, high = np.searchsorted(self._ranks, [part.start, part.stop])
        for start in range(low, high, length := part.stop - part.start):
            batch = slice(start, min(start + length, high))
            yield self._ranks[batch] - part.start, self._places[batch]


def _add_piece(totals: Totals, piece: Piece, dtype: np.dtype) -> None:
    def add() -> None:
        array = piece.lazy.element.array()
        axes = [_Axis(piece.stored(axis), piece.places[axis]) for axis in (0, 1)]
        _add_blocks(totals, array.T if piece.lazy.order[0] else array, axes, dtype)

    piece.guarded(add)


def _add_array(totals: Totals, array: Array) -> None:
    _add_blocks(totals, array, [_Axis(range(n), range(n)) for n in array.shape], array.dtype)


def _add_blocks(totals: Totals, array: Array, axes: list[_Axis], dtype: np.dtype) -> None:
    def prepare(part: slice, block: Values) -> tuple[slice, Any]:
        return part, _checked_sparse(block.astype(_kernel_dtype(dtype), copy=False))

    selection = tuple(axis.runs for axis in axes)
    for part, block in map_blocks(array, prepare, selection):
        parts = [part if n == array.scan_axis else slice(0, selection[n].size) for n in (0, 1)]
        for (rows, cells), (columns, genes) in product(*map(_Axis.batches, axes, parts)):
            totals.add(take(block, (rows, columns)), cells, genes)


def _kernel_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float64) if dtype.itemsize > 8 else sparse_dtype(dtype)


def _checked_sparse(block: Values) -> Any:
    if is_sparse(block):  # a plugin's own Array may have made it
        check_pointers(block.indptr, min(len(block.indices), len(block.data)))
        check_indices(block.indices, block.shape[block.format == "csr"])
        return block
    from cellxr._compute.kernels import compress_rows

    by_column = block.flags.f_contiguous and not block.flags.c_contiguous
    rows = np.ascontiguousarray(block.T if by_column else block)
    room = np.count_nonzero(rows != 0) + 1
    indices, data = np.empty(room, np.int32), np.empty(room, rows.dtype)
    compress_rows(rows, indptr := np.zeros(len(rows) + 1, np.int64), indices, data)
    layout = "csc" if by_column else "csr"
    return build_matrix(layout, block.shape, data[:-1], indices[:-1], indptr, is_sorted=True)


def _on_workers(chunked: Any, array: Array, plan: Plan[T]) -> T:
    from dask import delayed

    # Arguments are bound with `partial`, or dask would search them for collections.
    if isinstance(array, Mosaic):
        share = math.prod(array.shape) / chunked.npartitions
        tasks = [
            delayed(partial(_scan_piece, plan(*part.places), _at_origin(part), array.dtype))()
            for piece in array.filled
            for part in _cut(piece, round(math.prod(piece.lazy.shape) / share))
        ]
    else:
        rows, columns = (
            [range(*ends) for ends in pairwise(np.cumsum([0, *own]))] for own in chunked.chunks
        )
        tasks = [
            delayed(partial(_scan_block, plan(rows[i], columns[j])))(block)
            for (i, j), block in np.ndenumerate(chunked.to_delayed())
            if rows[i] and columns[j]
        ]
    while len(tasks) > 1:
        tasks = [delayed(_merge)(*tasks[n : n + FAN_IN]) for n in range(0, len(tasks), FAN_IN)]
    return tasks[0].compute()


def _cut(piece: Piece, count: int) -> Iterator[Piece]:
    """About `count` parts that are neighbours in the file, and share no grain."""
    array = piece.lazy.element.array()
    axis = piece.lazy.order.index(array.scan_axis)
    stored, places = as_indices(piece.stored(axis)), as_indices(piece.places[axis])
    order = np.argsort(stored, kind="stable")
    grains = stored[order] // array.grain[array.scan_axis]
    count = min(max(count, 1), len(order))
    starts = np.unique(np.searchsorted(grains, grains[np.arange(count) * len(order) // count]))
    for ranks in map(np.sort, np.split(order, starts[1:])):
        yield piece.with_axis(axis, stored[ranks], places[ranks])


def _at_origin(piece: Piece) -> Piece:
    return Mosaic.of(piece.lazy).pieces[0]


def _scan_piece(make: partial[T], piece: Piece, dtype: np.dtype) -> T:
    _add_piece(totals := make(), piece, dtype)
    return totals


def _scan_block(make: partial[T], block: Any) -> T:
    _add_array(totals := make(), in_memory(block))
    return totals


def _merge(*parts: Any) -> Any:
    return parts[0].merged(parts)
