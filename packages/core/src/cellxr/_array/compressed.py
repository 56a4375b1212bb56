"""CSR and CSC matrices over lazy arrays: the one place where they are sliced."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from functools import partial
from itertools import pairwise
from typing import Any, Literal

import numpy as np

from cellxr._array.absent import noting_absent
from cellxr._array.array import Array
from cellxr._array.canonical import (
    build_matrix,
    check_and_test_order,
    check_indices,
    check_pointers,
    whole_numbers,
)
from cellxr._array.in_memory import as_array
from cellxr._array.runs import Runs, Selection
from cellxr._array.values import sparse_dtype
from cellxr._base.cache import Cache
from cellxr._base.errors import CellxrError, FormatError, blaming, current_file
from cellxr._base.limits import MAX_AXIS_LENGTH
from cellxr._base.progress import tracking
from cellxr._base.report import warn
from cellxr._base.threads import block_bytes, concurrently, prefetched

#: An `indptr` up to this length is read whole and kept. Of a longer one, only what is needed.
WHOLE_POINTERS = 1 << 20
#: From this many entries on, the kernel saves more time than importing numba takes.
KERNEL_ENTRIES = 1 << 28
#: Up to this many, comparing with each is quicker than a look-up.
FEW_COLUMNS = 8
#: The longest axis that the indices may run along. The largest genomes have 2^37 bases.
MAX_WIDTH = 1 << 40
#: Up to this many columns, a table with a place for each is worth its memory.
NARROW = 1 << 26
_STEP = 1 << 18

#: In a matrix with fewer entries than this, an absent chunk of `data` may really be all zeros.
FEW_ENTRIES = 64
_INCOMPLETE = "This copy is probably incomplete: get a complete one."

Check = Callable[[np.ndarray, np.ndarray, np.ndarray], None]


class CompressedMatrix(Array):
    """A sparse matrix stored as `data`, `indices` and `indptr`, each an `Array` or in memory.

    Structure is checked as it is read. Positions may be stored as whole floats. Indices may come
    in any order, and repeats are summed, with `repeats_warning` if that is given.
    A format that demands more passes `check(rows, indptr, indices)`, which sees every block of
    rows (columns, for CSC) in place of that, and must raise unless indices are in range and
    strictly ascending.
    """

    is_sparse = True

    def __init__(
        self,
        data: Any,
        indices: Any,
        indptr: Any,
        shape: Any,
        layout: Literal["csr", "csc"] = "csr",
        *,
        name: str = "",
        check: Check | None = None,
        repeats_warning: str = "",
    ) -> None:
        self._data, self._indices, self._indptr = map(as_array, (data, indices, indptr))
        self.name, self._layout, self._check = name, layout, check
        self.scan_axis = ("csr", "csc").index(layout)
        self._cache, self._repeats_warning = Cache(), repeats_warning
        with blaming(element=name):
            self.shape = _checked_shape(shape, self.scan_axis)
            self._indices = _as_integers(self._indices, "indices", self._width)
            self._indptr = _as_integers(self._indptr, "indptr", max(self._data.shape, default=0))
            self._check_parts()
        self.dtype, self.stored_entries = sparse_dtype(self._data.dtype), self._data.shape[0]

    def _check_parts(self) -> None:
        parts = {"data": self._data, "indices": self._indices, "indptr": self._indptr}
        for name, part in parts.items():
            kinds = "biufc" if name == "data" else "iu"
            if part.ndim != 1 or (part.dtype.kind not in kinds and part.shape != (0,)):
                raise FormatError(f"{name} cannot have shape {part.shape} and type {part.dtype}")
        if self._data.shape != self._indices.shape:
            lengths = f"{self._data.shape[0]:,} and {self._indices.shape[0]:,}"
            raise FormatError(f"data and indices differ in length: {lengths}")
        if self._indptr.shape[0] != (wanted := self.shape[self.scan_axis] + 1):
            found = self._indptr.shape[0]
            raise FormatError(f"indptr has length {found:,}; shape {self.shape} needs {wanted:,}")

    def read(self, selection: Selection) -> Any:
        major, minor = selection[self.scan_axis], selection[1 - self.scan_axis]
        shape = (selection[0].size, selection[1].size)
        with blaming(element=self.name):
            rows = major.indices()
            if minor.size == 0 or major.size == 0:
                indptr = np.zeros(major.size + 1, np.int64)
                data, indices = np.empty(0, self.dtype), np.empty(0, np.int32)
                return build_matrix(self._layout, shape, data, indices, indptr, is_sorted=True)
            starts, stops = self._bounds(rows)
            if minor.size == self._width:
                data, indices, indptr, is_sorted = self._read_whole(rows, starts, stops)
            else:
                data, indices, indptr = self._read_across(rows, starts, stops, minor)
                is_sorted = check_and_test_order(indptr, indices, minor.size)
            data = data.astype(self.dtype, copy=False)
            matrix = build_matrix(self._layout, shape, data, indices, indptr, is_sorted=is_sorted)
            if self._repeats_warning and matrix.nnz < len(data):
                warn(current_file(), self.name, self._repeats_warning)
            return matrix

    @property
    def _width(self) -> int:
        return self.shape[1 - self.scan_axis]

    def _bounds(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Where the entries of each of these rows start and stop."""
        length = self._indptr.shape[0]
        if length <= WHOLE_POINTERS:
            pointers = self._cache.get("indptr", self._all_pointers)
            return pointers[rows], pointers[rows + 1]
        # With its neighbours, so that a single wrong pointer is likely to show.
        runs = Runs.from_indices(rows)
        starts = np.concatenate([[0], (runs.starts - 1).clip(min=0), [length - 1]])
        stops = np.concatenate([[1], (runs.stops + 2).clip(max=length), [length]])
        starts[1:] = np.maximum(starts[1:], stops[:-1])  # so that no two overlap
        positions = Runs.from_ranges(starts, stops).indices()
        pointers, ranks = self._pointers(positions), np.searchsorted(positions, rows)
        return pointers[ranks], pointers[ranks + 1]

    def _all_pointers(self) -> np.ndarray:
        """The wait for them is used to fetch the chunk indexes that are needed next."""
        ahead = [*self._data.prefetch_tasks(), *self._indices.prefetch_tasks()]
        tasks: list[Callable[[], Any]] = [partial(self._pointers, None)]
        tasks += [partial(_attempt, task) for task in ahead]
        return concurrently(lambda task: task(), tasks)[0]

    def _pointers(self, positions: np.ndarray | None) -> np.ndarray:
        if positions is None:
            pointers = self._indptr.load()
        else:
            pointers = self._indptr.read((Runs.from_indices(positions),))
        check_pointers(pointers, self._data.shape[0], positions)
        return pointers.astype(np.int64)

    def _read_indices(self, entries: Runs, indptr: np.ndarray) -> np.ndarray:
        with noting_absent() as absent:
            indices = self._indices.read((entries,)) if entries.size else np.empty(0, np.int32)
        # Writers leave out a chunk of zeros, but a true one has a single zero for each row.
        if absent and not np.isin(np.flatnonzero(indices == 0), indptr).all():
            raise FormatError("a chunk of indices is missing", remedy=_INCOMPLETE)
        return indices

    def _read_data(self, entries: Runs) -> np.ndarray:
        with noting_absent() as absent:
            data = self._data.read((entries,))
        if absent:
            message = (
                f"a chunk of data is not stored, and reads as zeros. Unless the writer stored "
                f"only zeros there, the values are wrong. {_INCOMPLETE}"
            )
            is_plausible = self._data.shape[0] < FEW_ENTRIES
            warn(
                current_file(), self.name, message, severity="warning" if is_plausible else "error"
            )
        return data

    def _read_whole(
        self, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
        entries, indptr = Runs.from_ranges(starts, stops), _pointers_of(starts, stops)

        def checked_indices() -> tuple[np.ndarray, bool]:
            indices = self._read_indices(entries, indptr)
            if self._check is None:
                return indices, check_and_test_order(indptr, indices, self._width)
            self._check(rows, indptr, indices)
            return indices, True

        tasks: list[Callable[[], Any]] = [checked_indices, lambda: self._read_data(entries)]
        with tracking(f"reading {self.name}", None, sums_inner=True):
            (indices, is_sorted), data = concurrently(lambda task: task(), tasks)
        return data, indices, indptr, is_sorted

    def _read_across(
        self, rows: np.ndarray, starts: np.ndarray, stops: np.ndarray, minor: Runs
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Stream the rows in blocks, and keep the entries of the wanted columns."""
        indptr = _pointers_of(starts, stops)
        pick = _picker(int(indptr[-1]), minor, self._width)
        entry_bytes = self._data.dtype.itemsize + self._indices.dtype.itemsize
        step = max(1, block_bytes() // entry_bytes)
        edges = [0, *(np.flatnonzero(np.diff(indptr[:-1] // step)) + 1).tolist(), len(rows)]

        def read_block(block: tuple[int, int]) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            part = slice(*block)
            entries = Runs.from_ranges(starts[part], stops[part])
            pointers = _pointers_of(starts[part], stops[part])
            indices = self._read_indices(entries, pointers)
            if self._check is not None:
                self._check(rows[part], pointers, indices)
            check_indices(indices, self._width)
            hits, ranks = pick(indices)
            counts = np.diff(np.searchsorted(hits, pointers))
            return self._read_hits(entries, hits), ranks, counts

        blocks = []
        with tracking(f"scanning {self.name}", len(edges) - 1, "block") as advance:
            for block in prefetched(read_block, list(pairwise(edges))):
                blocks.append(block)
                advance(1)
        data, indices, counts = (np.concatenate(parts) for parts in zip(*blocks, strict=True))
        return data, indices, np.concatenate([[0], np.cumsum(counts)])

    def _read_hits(self, entries: Runs, hits: np.ndarray) -> np.ndarray:
        """The values at these ranks within `entries`. Rare hits spare most of `data`."""
        if len(hits) * 4 * max(self._data.grain[0], 4096) > entries.size:
            return self._read_data(entries)[hits]
        owners = np.searchsorted(entries.offsets, hits, side="right") - 1
        return self._read_data(Runs.from_indices(hits + (entries.starts - entries.offsets)[owners]))

    def slice_bytes(self, selection: Selection) -> np.ndarray:
        with blaming(element=self.name):
            starts, stops = self._bounds(selection[self.scan_axis].indices())
        return (stops - starts) * (self.dtype.itemsize + max(4, self._indices.dtype.itemsize)) + 8


def _attempt(task: Callable[[], Any]) -> None:
    with suppress(CellxrError):  # the read that needs it will tell
        task()


def _checked_shape(shape: Any, scan_axis: int) -> tuple[int, int]:
    """Nothing is sized by the other axis, which may be as long as a genome."""
    lengths = np.asarray(shape).ravel()
    is_whole = lengths.dtype.kind in "iuf" and np.array_equal(lengths, np.floor(lengths))
    is_pair = len(lengths) == 2 and is_whole and 0 <= lengths.min() <= lengths.max() < MAX_WIDTH
    if not is_pair or lengths[scan_axis] >= MAX_AXIS_LENGTH:
        raise FormatError(f"{lengths[:8].tolist()} is not the shape of a matrix")
    return int(lengths[0]), int(lengths[1])


def _as_integers(positions: Array, name: str, largest: int) -> Array:
    """R, and Python code that went through NaN, store positions as floats."""
    if positions.dtype.kind != "f":
        return positions
    dtype = np.dtype(np.int32 if largest < 1 << 31 else np.int64)
    return positions.map(partial(whole_numbers, dtype=dtype, name=name), dtype)


def _pointers_of(starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    return np.concatenate([[0], np.cumsum(stops - starts)])


def _picker(
    entries: int, columns: Runs, width: int
) -> Callable[[np.ndarray], tuple[np.ndarray, np.ndarray]]:
    """A function that gives where indices are among `columns`, and their ranks there."""

    def by_search(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        indices = indices.astype(np.int64, copy=False)
        owners = np.searchsorted(columns.starts, indices, side="right") - 1
        hits = np.flatnonzero((owners >= 0) & (indices < columns.stops[owners]))
        return hits, indices[hits] + (columns.offsets - columns.starts)[owners[hits]]

    def by_table(indices: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        hits = find(indices)
        return hits, ranks[indices[hits]]

    if width > NARROW:
        return by_search
    ranks = np.full(width, -1, np.int32)
    ranks[columns.key()] = np.arange(columns.size)
    find = _finder(entries, ranks >= 0)
    return by_table


def _finder(entries: int, wanted: np.ndarray) -> Callable[[np.ndarray], np.ndarray]:
    """A function that gives the positions at which `wanted[indices]` is true."""
    if entries >= KERNEL_ENTRIES:
        from cellxr._array.kernels import find_wanted

        return lambda indices: find_wanted(indices, wanted)
    columns = np.flatnonzero(wanted).tolist()

    def find(indices: np.ndarray) -> np.ndarray:
        hits = np.zeros(len(indices), bool)
        for start in range(0, len(indices), _STEP):  # so that temporaries stay in the cache
            part, found = indices[start : start + _STEP], hits[start : start + _STEP]
            if len(columns) <= FEW_COLUMNS:
                for column in columns:
                    found |= part == column
            else:
                wanted.take(part.astype(np.intp), out=found, mode="clip")
        return np.flatnonzero(hits)

    return find
