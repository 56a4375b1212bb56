"""What a `SparseArray` holds, and what the algorithms of this package work on."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any

import numpy as np
from scipy import sparse

from cellxr._sparse.densify_guard import check_fits_in_memory
from cellxr._sparse.fill import Fill

NUMERIC_KINDS = "biufc"
# Temporaries of this many entries stay in the processor's cache.
BLOCK_ENTRIES = 2**16
MOST_SHARES = 16


class NeedsDense(Exception):
    """There is no sparse way to do this: the caller falls back to dense arrays."""


def storage_dtype(dtype: np.dtype) -> np.dtype:
    """scipy has no float16, and float32 holds every such value exactly."""
    native = dtype.newbyteorder("=")
    return np.dtype(np.float32) if native == np.float16 else native


def accumulator_dtype(dtype: np.dtype) -> np.dtype:
    """Sums are kept in at least 64 bits: a float32 total stops growing by ones at 2**24."""
    wide = {"b": np.int64, "i": np.int64, "u": np.uint64}.get(dtype.kind, np.float64)
    return np.result_type(dtype, wide)


def compressed(
    layout: str, shape: tuple[int, ...], data: np.ndarray, indices: np.ndarray, indptr: np.ndarray
) -> Any:
    """A CSR or CSC array on these very buffers, which must be canonical."""
    matrix = (sparse.csr_array if layout == "csr" else sparse.csc_array)(shape)
    matrix.data = data.astype(storage_dtype(data.dtype), copy=False)
    matrix.indices, matrix.indptr = indices, indptr
    matrix.has_canonical_format = True
    return matrix


@dataclass(frozen=True, eq=False)
class Matrix:
    """A canonical CSR or CSC array, and the values of the entries that it leaves out.

    A *line* is a row of CSR or a column of CSC. Nothing here is ever changed in place, so
    matrices share buffers freely.
    """

    stored: Any
    fill: Fill
    # True for a result that shares its operand's indices, and so may store the fill value.
    is_computed: bool = False
    ndim = 2

    @classmethod
    def of_fill(cls, shape: tuple[int, ...], fill: Fill, layout: str = "csr") -> Matrix:
        kind = sparse.csr_array if layout == "csr" else sparse.csc_array
        return cls(kind(shape, dtype=storage_dtype(fill.table.dtype)), fill)

    @property
    def shape(self) -> tuple[int, int]:
        return self.stored.shape

    @property
    def size(self) -> int:
        return int(self.shape[0]) * int(self.shape[1])

    @property
    def nnz(self) -> int:
        return int(self.stored.indptr[-1])

    @property
    def dtype(self) -> np.dtype:
        return self.fill.table.dtype

    @property
    def layout(self) -> str:
        return self.stored.format

    @property
    def line_axis(self) -> int:
        return 0 if self.layout == "csr" else 1

    @property
    def values(self) -> np.ndarray:
        return self.stored.data.astype(self.dtype, copy=False)

    def with_values(self, values: np.ndarray, fill: Fill) -> Matrix:
        indices, indptr = self.stored.indices, self.stored.indptr
        stored = compressed(self.layout, self.shape, values, indices, indptr)
        return Matrix(stored, fill, is_computed=True)

    def with_layout(self, layout: str) -> Matrix:
        return self if layout == self.layout else replace(self, stored=self.stored.asformat(layout))

    def transpose(self) -> Matrix:
        stored, layout = self.stored, "csc" if self.layout == "csr" else "csr"
        flipped = compressed(layout, self.shape[::-1], stored.data, stored.indices, stored.indptr)
        return Matrix(flipped, self.fill.transpose(), self.is_computed)

    def blocks(self, size: int = BLOCK_ENTRIES) -> Iterator[Block]:
        """Runs of whole lines, which together hold every stored entry."""
        indptr = self.stored.indptr
        starts = np.arange(0, indptr[-1], size).astype(indptr.dtype)
        edges = np.unique(np.searchsorted(indptr, starts, side="right") - 1)
        for first, last in pairwise([*edges.tolist(), len(indptr) - 1]):
            yield Block(self, slice(first, last), slice(int(indptr[first]), int(indptr[last])))

    def shares(self) -> list[list[Block]]:
        """The blocks in batches for threads. Any number of cores gets the same batches and sums."""
        # Each CSC block allocates a full-length result, so taller matrices get larger blocks.
        size = 3 * BLOCK_ENTRIES + (0 if self.layout == "csr" else 4 * self.shape[0])
        blocks = list(self.blocks(size))
        step = max(-(-len(blocks) // MOST_SHARES), 4)
        return [blocks[first : first + step] for first in range(0, len(blocks), step)]

    def stored_per_row(self) -> np.ndarray:
        if self.layout == "csr":
            return np.diff(self.stored.indptr).astype(np.intp)
        counts = np.zeros(self.shape[0], np.intp)
        for block in self.blocks():
            np.add.at(counts, block.positions(0), 1)
        return counts

    def has_stored_nan(self) -> bool:
        data = self.stored.data
        # `min` returns NaN if there is one, and unlike `isnan` allocates nothing.
        return data.dtype.kind in "fc" and data.size > 0 and bool(np.isnan(data.min()))

    def to_dense(self) -> np.ndarray:
        check_fits_in_memory(self.shape, self.dtype)
        if self.dtype == self.stored.dtype and self._is_plain():
            return self.stored.toarray()
        dense = np.empty(self.shape, self.dtype, order="C" if self.layout == "csr" else "F")
        dense[...] = self.fill.compact()
        for block in self.blocks():
            dense[block.positions(0), block.positions(1)] = block.values
        return dense

    def _is_plain(self) -> bool:
        """Whether scipy, which adds the entries to zeros, keeps even the sign of each zero."""
        if any(self.fill.table.tobytes()):
            return False
        return self.dtype.kind != "f" or not np.signbit(self.values[self.values == 0]).any()


@dataclass(frozen=True)
class Block:
    """The stored entries of some neighbouring lines."""

    matrix: Matrix
    lines: slice
    entries: slice

    def positions(self, axis: int) -> np.ndarray:
        """The row (axis 0) or column (axis 1) of each entry."""
        if axis == self.matrix.line_axis:
            return self._repeat(np.arange(self.lines.start, self.lines.stop))
        return self.matrix.stored.indices[self.entries]

    def spread(self, vector: np.ndarray, axis: int) -> np.ndarray:
        """For each entry, the element of `vector` that belongs to its row or column."""
        if axis == self.matrix.line_axis:
            return self._repeat(vector[self.lines])
        return vector.take(self.positions(axis))

    @property
    def values(self) -> np.ndarray:
        return self.matrix.stored.data[self.entries].astype(self.matrix.dtype, copy=False)

    @property
    def indptr(self) -> np.ndarray:
        """Where each line starts within the block, and where the last one ends."""
        whole = self.matrix.stored.indptr
        return whole[self.lines.start : self.lines.stop + 1] - self.entries.start

    def _repeat(self, per_line: np.ndarray) -> np.ndarray:
        return np.repeat(per_line, np.diff(self.indptr))


def fill_reader(fill: Fill) -> Callable[[Block], np.ndarray]:
    """A function that gives what `fill` holds at a block's entries, or its one value."""
    rows, columns = fill.classes
    if rows is not None and columns is not None:
        return lambda block: fill.table[block.spread(rows, 0), block.spread(columns, 1)]
    if fill.is_constant:
        return lambda block: fill.table.reshape(())
    vector, axis = fill.compact().ravel(), int(rows is None)
    return lambda block: block.spread(vector, axis)
