"""Reading from large Blosc chunks only the blocks that hold the selected values."""

from __future__ import annotations

import math
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from itertools import chain
from typing import Any, NamedTuple

import numpy as np

from cellxr._array.runs import Runs, cut
from cellxr._base.cache import Cache
from cellxr._base.errors import FormatError
from cellxr._source.fetch import Request, fetch
from cellxr._source.file import Buffer, File
from cellxr._source.ranges import requests_for_ranges
from cellxr._storage.chunked import ABSENT, WHOLE_FILE, Job
from cellxr._storage.codecs import BLOSC_HEADER
from cellxr._storage.zarr.blosc_frame import SMALLEST_BLOCK_BYTES, Frame, Header
from cellxr._storage.zarr.files import if_cacheable
from cellxr._storage.zarr.window import Window

#: Smaller chunks are read whole: finding their blocks would cost more than it saves.
LARGE_CHUNK_BYTES = 4 << 20
#: Up to this size a chunk is also read whole if most of it is wanted.
WHOLE_CHUNK_BYTES = 16 << 20
#: Neighbouring blocks are decoded together, up to this many bytes.
BATCH_BYTES = 1 << 20
#: The usual range of Blosc's block sizes. With smaller blocks the block table is longer than we
#: guess, and takes a second read.
USUAL_BLOCK_BYTES = (128 << 10, 1 << 20)
CACHED_TABLE_BYTES = 16 << 20


class _Chunk(NamedTuple):
    #: Cached with the block table, so that a replaced file is never read with an outdated table.
    file: File | None
    offset: int
    #: None if the chunk has to be decoded whole.
    frame: Frame | None


class BlockReader:
    def __init__(self, chunks: tuple[int, ...], itemsize: int, options: dict[str, Any]) -> None:
        self._chunks = chunks
        self._chunk_bytes = math.prod(chunks) * itemsize
        blocks = self._chunk_bytes // USUAL_BLOCK_BYTES[0] + 1
        self._head_bytes = BLOSC_HEADER.size + 4 * blocks
        self._cache = Cache(min(1024, CACHED_TABLE_BYTES // (16 * blocks)))
        block_bytes = max(USUAL_BLOCK_BYTES[1], int(options.get("blocksize") or 0))
        strides = [math.prod(chunks[axis + 1 :]) * itemsize for axis in range(len(chunks))]
        #: The extent of one block on each axis.
        self.grain = tuple(
            min(length, -(-block_bytes // stride))
            for length, stride in zip(chunks, strides, strict=True)
        )

    def plan(self, job: Job) -> tuple[list[int], Iterator[Request]]:
        """The chunks that will be read by blocks, and the requests for those blocks."""
        stored = np.flatnonzero(job.locations.sizes != ABSENT).tolist()
        numbers = [number for number in stored if self._is_worth_it(job, number)]
        found = self._find(job, numbers)
        absent = [number for number in numbers if number not in found]
        job.absent.extend(absent)
        by_blocks = [number for number in sorted(found) if found[number].frame is not None]
        requests = (self._requests(job, number, found[number]) for number in by_blocks)
        return absent + by_blocks, chain.from_iterable(requests)

    def _is_worth_it(self, job: Job, number: int) -> bool:
        wanted = job.out[job.grid.part(number)[1]].nbytes
        return self._chunk_bytes > WHOLE_CHUNK_BYTES or 2 * wanted < self._chunk_bytes

    def _find(self, job: Job, numbers: list[int]) -> dict[int, _Chunk]:
        """The block tables of those of the chunks that exist."""
        files, file_numbers, offsets, sizes, _ = job.locations
        found: dict[int, _Chunk] = {}
        unfinished: list[Request] = []

        def keep(number: int, file: File, frame: Frame | None) -> None:
            found[number] = chunk = _Chunk(file, int(offsets[number]), frame)
            self._cache.put(_position(job, number), chunk._replace(file=if_cacheable(file)))

        def read_table(number: int, file: File, header: Header, data: Buffer) -> None:
            with _naming(job, number):
                keep(number, file, Frame(header, data))

        def read_header(number: int, file: File, data: Buffer) -> None:
            start, size = int(offsets[number]), int(sizes[number])
            with _naming(job, number):
                stored_size = file.size if size == WHOLE_FILE else size
                header = Header.parse(data, self._chunk_bytes, stored_size)
            if header.block_size < SMALLEST_BLOCK_BYTES and not header.is_copied:
                keep(number, file, None)
            elif header.table_end <= len(data):
                read_table(number, file, header, data)
            else:
                consume = partial(read_table, number, file, header)
                unfinished.append(Request(file, start, start + header.table_end, consume))

        def heads() -> Iterator[Request]:
            for number in numbers:
                if (chunk := self._cache.peek(_position(job, number))) is not None:
                    found[number] = chunk
                    continue
                file, start = files[file_numbers[number]], int(offsets[number])
                consume = partial(read_header, number, file)
                request = Request(file, start, start + self._head_bytes, consume, exact=False)
                if sizes[number] == WHOLE_FILE:
                    request.on_missing = lambda: None
                yield request

        fetch(heads())
        fetch(unfinished)
        return found

    def _requests(self, job: Job, number: int, chunk: _Chunk) -> Iterator[Request]:
        frame = chunk.frame
        assert frame is not None
        selection, target = job.grid.part(number)
        window = Window(self._chunks, selection, job.out, target)
        batches = list(_batches(frame, window.blocks(frame.block_size)))
        starts, stops = np.array([frame.span(*batch) for batch in batches]).T

        def on_blocks(index: int, data: memoryview) -> None:
            first, last = batches[index]
            with _naming(job, number):
                window.copy(first * frame.block_size, frame.decode(first, last, data))

        file = chunk.file or job.locations.files[job.locations.file_numbers[number]]
        return requests_for_ranges(file, chunk.offset + starts, stops - starts, on_blocks)


def _batches(frame: Frame, blocks: Runs) -> Iterator[tuple[int, int]]:
    """Ranges of blocks that are neighbours both when decoded and as stored."""
    step = max(1, BATCH_BYTES // frame.block_size)
    groups, starts, lengths = cut(blocks, step)
    for first, length in zip((groups * step + starts).tolist(), lengths.tolist(), strict=True):
        last = first + length
        start, stop = frame.span(first, last)
        if stop - start == (frame.stops[first:last] - frame.starts[first:last]).sum():
            yield first, last
        else:
            yield from ((block, block + 1) for block in range(first, last))


def _position(job: Job, number: int) -> tuple[int, ...]:
    return tuple(job.grid.coords[number].tolist())


@contextmanager
def _naming(job: Job, number: int) -> Iterator[None]:
    try:
        yield
    except FormatError as error:
        error.problem = f"chunk {_position(job, number)} {error.problem}"
        raise
