"""Reading a matrix across its stored order, through temporary files.

One pass deals the entries into buckets, each a range of the wanted lines. A bucket that fits in
memory is sorted there; a larger one is dealt again.
"""

from __future__ import annotations

import tempfile
from collections.abc import Generator, Iterable, Iterator
from contextlib import closing
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
from scipy.sparse import coo_array, csr_array

from cellxr._array.array import Array
from cellxr._array.blocks import blocks, map_blocks
from cellxr._base.progress import tracking
from cellxr._base.threads import block_bytes, prefetched

MAX_BUCKETS = 256
#: Entries, and the number of the bucket that they belong in.
_Piece = tuple[int, np.ndarray]


@dataclass(frozen=True)
class _Bucket:
    path: Path
    #: It holds the entries of the lines from `start` up to `stop`.
    start: int
    stop: int


def transposed_blocks(matrix: Array, scratch: Path) -> Iterator[Any]:
    """Slices of a sparse matrix along the axis that is not its `scan_axis`."""
    stored_blocks = len(blocks(matrix))
    if stored_blocks < 2:
        yield matrix.load().asformat("csr" if matrix.scan_axis else "csc")
        return
    with tempfile.TemporaryDirectory(dir=scratch, ignore_cleanup_errors=True) as folder:
        yield from _Transposition(matrix, Path(folder)).blocks(min(2 * stored_blocks, MAX_BUCKETS))


class _Transposition:
    """A line is a row or column of the result, and a place is a position along it."""

    def __init__(self, matrix: Array, folder: Path) -> None:
        self._matrix, self._folder = matrix, folder
        self._places, self._lines = matrix.shape[:: -1 if matrix.scan_axis else 1]
        index = np.int32 if max(matrix.shape) < 1 << 31 else np.int64
        self._entry = np.dtype([("line", index), ("place", index), ("value", matrix.dtype)])
        self._capacity = max(1, block_bytes() // self._entry.itemsize)
        self._counts = np.zeros(self._lines, np.int64)

    def blocks(self, bucket_count: int) -> Iterator[Any]:
        edges = np.unique(np.linspace(0, self._lines, bucket_count + 1).astype(np.int64))
        with closing(self._source_pieces(edges)) as pieces:
            buckets = self._deal(pieces, edges)
        fitting = (part for bucket in buckets for part in self._fitting(bucket))
        with tracking(f"writing {self._matrix.name}", self._lines, "") as advance:
            for block in prefetched(self._sorted, fitting, 2):
                advance(block.shape[0])
                yield block if self._matrix.scan_axis else block.T

    def _source_pieces(self, edges: np.ndarray) -> Generator[_Piece, None, None]:
        layout = "csr" if self._matrix.scan_axis else "csc"
        turned = map_blocks(self._matrix, lambda places, block: (places, block.asformat(layout)))
        for places, block in turned:
            counts = np.diff(block.indptr)
            self._counts += counts
            for number, (start, stop) in enumerate(pairwise(edges)):
                part = slice(block.indptr[start], block.indptr[stop])
                entries = np.empty(part.stop - part.start, self._entry)
                lines = np.arange(start, stop, dtype=self._entry["line"])
                entries["line"] = np.repeat(lines, counts[start:stop])
                entries["place"], entries["value"] = block.indices[part], block.data[part]
                entries["place"] += places[self._matrix.scan_axis][0]
                yield number, entries

    def _bucket_pieces(self, bucket: _Bucket, edges: np.ndarray) -> Iterator[_Piece]:
        with bucket.path.open("rb") as file:
            while len(entries := np.fromfile(file, self._entry, self._capacity)):
                entries = entries.take(np.argsort(entries["line"], kind="stable"))
                yield from enumerate(
                    np.split(entries, np.searchsorted(entries["line"], edges[1:-1]))
                )

    def _deal(self, pieces: Iterable[_Piece], edges: np.ndarray) -> list[_Bucket]:
        """Pieces are appended in order, so the places within a line keep ascending."""
        buckets = [
            _Bucket(self._folder / f"{start}-{stop}", start, stop)
            for start, stop in pairwise(edges.tolist())
        ]
        for bucket in buckets:
            bucket.path.touch()
        for number, entries in pieces:
            if len(entries):
                with buckets[number].path.open("ab") as file:
                    file.write(entries.view(np.uint8).data)
        return buckets

    def _fitting(self, bucket: _Bucket) -> Iterator[_Bucket]:
        counts = self._counts[bucket.start : bucket.stop]
        if len(counts) == 1 or (total := int(counts.sum())) <= self._capacity:
            yield bucket
            return
        share = max(self._capacity // 2, total // MAX_BUCKETS, 1)
        cuts = np.flatnonzero(np.diff((np.cumsum(counts) - counts) // share)) + 1
        # If there is no cut, the last line holds most of the entries: split it off.
        edges = np.array([0, *(cuts if len(cuts) else [len(counts) - 1]), len(counts)])
        edges += bucket.start
        parts = self._deal(self._bucket_pieces(bucket, edges), edges)
        bucket.path.unlink()
        for part in parts:
            yield from self._fitting(part)

    def _sorted(self, bucket: _Bucket) -> csr_array:
        entries = np.fromfile(bucket.path, self._entry)
        bucket.path.unlink()
        if len(entries) != self._counts[bucket.start : bucket.stop].sum():
            raise OSError(f"the temporary file {bucket.path} has changed")
        where = (entries["line"] - bucket.start, entries["place"].copy())
        shape = (bucket.stop - bucket.start, self._places)
        return coo_array((entries["value"].copy(), where), shape=shape).tocsr()
