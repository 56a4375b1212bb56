"""Arrays stored in chunks: which chunks a selection needs, and where their values go."""

from __future__ import annotations

import math
from abc import abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cellxr._array.absent import note_absent
from cellxr._array.array import Array
from cellxr._array.runs import Selection, shape_of
from cellxr._base.allocation import TooLargeError, allocate
from cellxr._base.errors import FormatError
from cellxr._base.limits import MAX_CHUNK_BYTES, MAX_CHUNKS_PER_READ
from cellxr._source.fetch import Request, fetch
from cellxr._source.file import Buffer, File
from cellxr._source.ranges import requests_for_copy, requests_for_ranges
from cellxr._storage.chunk_grid import ChunkGrid, Pieces, count_chunks
from cellxr._storage.flat import as_bytes

#: In `Locations.sizes`: the chunk is not stored.
ABSENT = -1
#: In `Locations.sizes`: the chunk is a whole file, which may turn out not to exist.
WHOLE_FILE = -2


class Locations(NamedTuple):
    """Where some chunks are stored. The arrays are int64, with one entry per chunk."""

    files: Sequence[File]
    #: Which of `files` holds the chunk.
    file_numbers: np.ndarray
    offsets: np.ndarray
    #: Stored bytes, `ABSENT` or `WHOLE_FILE`.
    sizes: np.ndarray
    #: Passed to `_decode`: HDF5's filter mask.
    flags: np.ndarray


@dataclass
class Job:
    """One read under way."""

    grid: ChunkGrid
    locations: Locations
    out: np.ndarray
    #: The numbers, in `grid`, of the chunks that were not stored.
    absent: list[int]


class ChunkedArray(Array):
    """A regular grid of chunks, each in C order and of full size also at the edges.

    A container says where chunks are (`_locate`) and how one is decoded (`_decode`).
    """

    def __init__(
        self,
        shape: Sequence[int],
        chunks: Sequence[int],
        dtype: Any,
        fill_value: Any,
        *,
        name: str = "",
        is_raw: bool = False,
    ) -> None:
        """`dtype` is the stored one. `is_raw` says that chunks are their values' plain bytes."""
        self.shape, self.chunks = tuple(map(int, shape)), tuple(map(int, chunks))
        self.name, self._fill_value, self._is_raw = name, fill_value, is_raw
        self._stored = np.dtype(dtype)
        self.dtype = self._stored.newbyteorder("=")
        self._chunk_bytes = math.prod(self.chunks) * self._stored.itemsize
        if len(self.chunks) != self.ndim or min(self.chunks, default=1) < 1:
            raise FormatError(f"chunks {self.chunks} do not fit shape {self.shape}", element=name)
        if self._chunk_bytes > MAX_CHUNK_BYTES or not all(0 <= n < 1 << 62 for n in self.shape):
            problem = f"shape {self.shape} in chunks of {self.chunks} is past the limits"
            raise FormatError(problem, element=name)
        # Scan along the axis on which one layer of chunks is smallest.
        depths = [min(c, n) / max(n, 1) for c, n in zip(self.chunks, self.shape, strict=True)]
        if self.ndim == 2 and not is_raw and depths[1] * 8 < depths[0]:
            self.scan_axis = 1

    @abstractmethod
    def _locate(self, coords: np.ndarray) -> Locations:
        """Find the chunks at these grid positions: int64, (count, ndim), ascending in C order."""

    @abstractmethod
    def _decode(self, data: memoryview, flags: int) -> Buffer | np.ndarray:
        """One chunk's bytes in C order, or its values as an array. Runs on a decoding thread."""

    def _decode_into(self, data: memoryview, flags: int, target: memoryview) -> bool:
        """Decode a whole chunk into `target`, if possible. `_decode` reports errors."""
        return False

    def _requests_for_parts(self, job: Job) -> Iterator[Request] | None:
        """Requests that fill the result without decoding whole chunks, if there is such a way."""
        if not self._is_raw or (pieces := job.grid.pieces(self._stored.itemsize)) is None:
            return None
        return self._requests_for_raw(job, pieces)

    def _on_absent(self, coords: np.ndarray) -> None:
        """Called once after a read that met chunks that are not stored."""

    @property
    def grain(self) -> tuple[int, ...]:
        return (1,) * self.ndim if self._is_raw else self.chunks

    def read(self, selection: Selection) -> np.ndarray:
        if (count := count_chunks(selection, self.chunks)) > MAX_CHUNKS_PER_READ:
            problem = f"this read touches {count:,} chunks; the limit is {MAX_CHUNKS_PER_READ:,}"
            raise TooLargeError(problem, element=self.name)
        out = allocate(shape_of(selection), self._stored)
        if out.size:
            grid = ChunkGrid(selection, self.chunks)
            locations = self._locate(grid.coords)
            job = Job(grid, locations, out, np.flatnonzero(locations.sizes == ABSENT).tolist())
            requests = self._requests_for_parts(job)
            known = requests is None and not (locations.sizes == WHOLE_FILE).any()
            total = int(locations.sizes.clip(0).sum()) if known else None
            fetch(self._requests_for_chunks(job) if requests is None else requests, total)
            for number in job.absent:
                grid.fill(out, number, self._fill_value)
            if job.absent:
                self._on_absent(grid.coords[sorted(job.absent)])
                note_absent(self.name)
        return out.astype(self.dtype, copy=False)

    def _requests_for_chunks(self, job: Job) -> Iterator[Request]:
        files, file_numbers, offsets, sizes, _ = job.locations
        on_chunk = self._chunk_handler(job)
        for number in np.flatnonzero(sizes == WHOLE_FILE).tolist():
            yield Request(
                files[file_numbers[number]],
                0,
                self._largest_stored_chunk() + 1,
                partial(on_chunk, number),
                exact=False,
                on_missing=partial(job.absent.append, number),
                weight=self._chunk_bytes,
            )
        for file_number, numbers in by_value(file_numbers, np.flatnonzero(sizes >= 0)):
            chosen = numbers.tolist()
            yield from requests_for_ranges(
                files[file_number],
                offsets[numbers],
                sizes[numbers],
                lambda index, data, chosen=chosen: on_chunk(chosen[index], data),  # type: ignore[misc]
            )

    def _largest_stored_chunk(self) -> int:
        return MAX_CHUNK_BYTES if self._stored.hasobject else 2 * self._chunk_bytes + 4096

    def _chunk_handler(self, job: Job) -> Callable[[int, memoryview], None]:
        flags, copy = job.locations.flags.tolist(), job.grid.copier(job.out)
        decode, stored, chunks, size = self._decode, self._stored, self.chunks, self._chunk_bytes
        starts = job.grid.whole_starts(stored.itemsize) if not stored.hasobject else None
        out = as_bytes(job.out).data if starts else memoryview(b"")

        def on_chunk(number: int, data: memoryview) -> None:
            start = starts[number] if starts else -1
            if start >= 0 and self._decode_into(data, flags[number], out[start : start + size]):
                return
            try:
                decoded = decode(data, flags[number])
                if isinstance(decoded, np.ndarray) and decoded.dtype == stored:
                    values = decoded
                else:
                    if (length := memoryview(decoded).nbytes) != size:  # type: ignore[arg-type]
                        raise FormatError(f"decodes to {length:,} bytes instead of {size:,}")
                    values = np.frombuffer(decoded, stored)
                if values.size * stored.itemsize != size:
                    raise FormatError(
                        f"holds {values.size:,} values instead of {math.prod(chunks):,}"
                    )
            except FormatError as error:
                error.problem = f"chunk {tuple(job.grid.coords[number].tolist())} {error.problem}"
                error.element = error.element or self.name
                raise
            copy(number, values.reshape(chunks))

        return on_chunk

    def _requests_for_raw(self, job: Job, pieces: Pieces) -> Iterator[Request]:
        files, file_numbers, offsets, sizes, _ = job.locations
        if (wrong := (sizes >= 0) & (sizes != self._chunk_bytes)).any():
            problem = f"a chunk has {sizes[wrong][0]:,} bytes instead of {self._chunk_bytes:,}"
            raise FormatError(problem, element=self.name)
        stored = np.flatnonzero(sizes[pieces.chunks] != ABSENT)
        for file_number, mine in by_value(file_numbers[pieces.chunks], stored):
            chunks, starts = pieces.chunks[mine], pieces.starts[mine]
            whole_file = sizes[chunks[0]] == WHOLE_FILE
            for request in requests_for_copy(
                files[file_number],
                offsets[chunks] + starts,
                pieces.sizes[mine],
                as_bytes(job.out),
                pieces.positions[mine],
                check=not whole_file,
            ):
                if whole_file:
                    request.on_missing = partial(job.absent.append, int(chunks[0]))
                    request.file_size = self._chunk_bytes
                yield request


def by_value(values: np.ndarray, among: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Each distinct value of `values[among]`, with the positions that hold it."""
    among = among[np.argsort(values[among], kind="stable")]
    for group in np.split(among, np.flatnonzero(np.diff(values[among])) + 1):
        if len(group):
            yield int(values[group[0]]), group
