"""The range planner: wanted bytes in, few well-sized requests out."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import pairwise
from typing import TYPE_CHECKING

import numpy as np

from cellxr._base.settings import settings
from cellxr._base.threads import is_pooled, prefetched, stop_if_abandoned
from cellxr._source.fetch import Request, fetch, reading_structure
from cellxr._source.internal import internal

if TYPE_CHECKING:
    from cellxr._source.file import Buffer, File

STREAM_BYTES = 1 << 20
#: A read of a local file costs about as much as copying this many bytes.
LOCAL_GAP = 32 << 10
#: Large enough to hide the cost of a task, small enough to stay in the CPU's cache.
LOCAL_SPAN = 2 << 20
SMALLEST_REMOTE_SPAN = 1 << 20
LARGEST_REMOTE_SPAN = 8 << 20
#: Below this mean size, pieces are copied by index arrays instead of one by one.
TINY_PIECE = 128


def span_size(file: File, total: int) -> int:
    """The largest request worth making when `total` bytes are wanted."""
    if not file.is_remote:
        # Small reads still get a task for each core, unless they stay on this thread.
        share = total if is_pooled() else total // (4 * settings.threads)
        return min(LOCAL_SPAN, max(128 << 10, share))
    share = min(total, settings.memory_budget) // settings.concurrency
    return min(max(share, SMALLEST_REMOTE_SPAN), LARGEST_REMOTE_SPAN)


def merge(file: File, starts: np.ndarray, stops: np.ndarray) -> np.ndarray:
    """Group ranges, sorted by start, into requests; request i holds `edges[i]:edges[i + 1]`.

    Remotely the smallest gaps are read through first, as long as they add less than half to
    the bytes wanted. More are read through only to get down to eight rounds of requests.
    """
    if len(starts) == 1:
        return np.array([0, 1])
    sizes = stops - starts
    total = int(sizes.sum())
    gaps = np.maximum(starts[1:] - np.maximum.accumulate(stops)[:-1], 0)
    if file.is_remote:
        order = np.argsort(gaps, kind="stable")
        cheap = np.searchsorted(np.cumsum(gaps[order]), total // 2, side="right")
        bridged = np.zeros(len(gaps), bool)
        bridged[order[: max(int(cheap), len(starts) - 8 * settings.concurrency)]] = True
        bridged &= gaps <= settings.merge_gap
    else:
        bridged = gaps <= LOCAL_GAP
    is_first = np.concatenate([[True], ~bridged])
    origins = starts[is_first][np.cumsum(is_first) - 1]
    is_first[1:] |= np.diff((starts - origins) // span_size(file, total)) != 0
    return np.append(np.flatnonzero(is_first), len(starts))


def requests_for_ranges(
    file: File,
    starts: np.ndarray,
    sizes: np.ndarray,
    consume: Callable[[int, memoryview], None],
) -> Iterator[Request]:
    """Requests that call `consume(i, bytes)` for each range, which is never split."""
    if not len(starts):
        return
    order = np.argsort(starts, kind="stable")
    starts, stops = starts[order], starts[order] + sizes[order]
    _check_ranges(file, starts, stops)

    def hand_out(first: int, last: int, data: memoryview) -> None:
        part, base = slice(first, last), starts[first]
        for index, start, stop in zip(
            order[part].tolist(),
            (starts[part] - base).tolist(),
            (stops[part] - base).tolist(),
            strict=True,
        ):
            consume(index, data[start:stop])

    edges = merge(file, starts, stops).tolist()
    for first, last in pairwise(edges):
        stop = int(stops[first:last].max())
        yield Request(file, int(starts[first]), stop, partial(hand_out, first, last))


def requests_for_copy(
    file: File,
    starts: np.ndarray,
    sizes: np.ndarray,
    out: np.ndarray,
    positions: np.ndarray,
    *,
    check: bool = True,
) -> Iterator[Request]:
    """Requests that copy each range to its position in the byte array `out`.

    `check=False` spares the round trip that learning the file's size may take.
    """
    if not sizes.any():
        return
    order = np.flatnonzero(sizes)
    order = order[np.argsort(starts[order], kind="stable")]
    starts, sizes, positions = starts[order], sizes[order], positions[order]
    if check:
        _check_ranges(file, starts, starts + sizes)
    starts, sizes, positions = _join(starts, sizes, positions)
    starts, sizes, positions = _split(starts, sizes, positions, span_size(file, int(sizes.sum())))
    stops = starts + sizes
    edges = merge(file, starts, stops)
    if not file.is_remote:  # read on its own, a piece goes straight to its place
        large = np.flatnonzero(sizes > 2 * LOCAL_GAP)
        edges = np.unique(np.concatenate([edges, large, large + 1]))
    for first, last in pairwise(edges.tolist()):
        part = slice(first, last)
        start, stop = int(starts[first]), int(stops[part].max())
        if last - first == 1:
            target = out[positions[first] : positions[first] + stop - start]
            yield Request(file, start, stop, into=target.data)
        else:
            copy = partial(scatter, out, positions[part], starts[part] - start, sizes[part])
            yield Request(file, start, stop, copy)


def scatter(
    out: np.ndarray, positions: np.ndarray, starts: np.ndarray, sizes: np.ndarray, data: Buffer
) -> None:
    """Copy the given ranges of `data` to their positions in the byte array `out`."""
    total = int(sizes.sum())
    if total < TINY_PIECE * len(sizes):
        steps = np.arange(total) - np.repeat(np.cumsum(sizes) - sizes, sizes)
        values = np.frombuffer(data, np.uint8)[np.repeat(starts, sizes) + steps]
        out[np.repeat(positions, sizes) + steps] = values
        return
    # NumPy copies without the GIL, but each of its slices costs more.
    large = total > (8 << 10) * len(sizes)
    source = np.frombuffer(data, np.uint8) if large else memoryview(data)
    target = out if large else out.data
    for position, start, size in zip(
        positions.tolist(), starts.tolist(), sizes.tolist(), strict=True
    ):
        target[position : position + size] = source[start : start + size]  # type: ignore[assignment]


def _check_ranges(file: File, starts: np.ndarray, stops: np.ndarray) -> None:
    if (backwards := stops < starts).any():
        internal(file).check_range(int(starts[backwards][0]), int(stops[backwards][0]))
    internal(file).check_range(int(starts[0]), int(stops.max()))


def _join(
    starts: np.ndarray, sizes: np.ndarray, positions: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Make one of ranges that follow each other both in the file and in the result."""
    follows = (np.diff(starts) == sizes[:-1]) & (np.diff(positions) == sizes[:-1])
    firsts = np.flatnonzero(np.concatenate([[True], ~follows]))
    return starts[firsts], np.add.reduceat(sizes, firsts), positions[firsts]


def _split(
    starts: np.ndarray, sizes: np.ndarray, positions: np.ndarray, limit: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    if sizes.max() <= limit:
        return starts, sizes, positions
    counts = -(-sizes // limit)
    owner = np.repeat(np.arange(len(sizes)), counts)
    skip = (np.arange(len(owner)) - (np.cumsum(counts) - counts)[owner]) * limit
    starts, sizes = starts[owner] + skip, np.minimum(sizes[owner] - skip, limit)
    order = np.argsort(starts, kind="stable")  # ranges may overlap
    return starts[order], sizes[order], (positions[owner] + skip)[order]


def read_many(file: File, offsets: Sequence[int], sizes: Sequence[int]) -> list[bytes]:
    for offset, size in zip(offsets, sizes, strict=True):
        internal(file).check_range(int(offset), int(offset) + int(size))
    results = [b""] * len(offsets)

    def keep(index: int, data: memoryview) -> None:
        results[index] = bytes(data)

    starts, lengths = np.asarray(offsets, np.int64), np.asarray(sizes, np.int64)
    fetch(requests_for_ranges(file, starts, lengths, keep), int(lengths.sum()))
    return results


def read_all(file: File) -> bytes | bytearray:
    if file.size <= SMALLEST_REMOTE_SPAN:
        small = file.read(0, file.size)
        _check_after_reading(file)
        return small
    data = bytearray(file.size)
    zero, size = np.zeros(1, np.int64), np.array([file.size])
    fetch(requests_for_copy(file, zero, size, np.frombuffer(data, np.uint8), zero), file.size)
    return data


def stream(file: File) -> Iterator[Buffer]:
    def piece(start: int) -> bytes:
        stop_if_abandoned()
        return file.read(start, min(step, file.size - start))

    step = 4 * STREAM_BYTES if file.is_remote else STREAM_BYTES
    starts = range(0, file.size, step)
    if not file.is_remote or len(starts) < 2:
        yield from map(piece, starts)
    else:
        yield from prefetched(piece, starts, max(1, min(16, settings.memory_budget // step)))
    _check_after_reading(file)


def _check_after_reading(file: File) -> None:
    if internal(file).resolve()[0].needs_check_after_reading and not reading_structure.get():
        internal(file).check_unchanged()
