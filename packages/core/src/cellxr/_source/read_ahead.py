"""Guessing where a remote file keeps its structure, to spare round trips while it is opened."""

from __future__ import annotations

import threading
from collections.abc import Callable
from concurrent.futures import Future

from cellxr._base.errors import CellxrError
from cellxr._base.threads import result
from cellxr._source.file import Buffer

#: Reading ahead fetches at most 1/SHARE of a file, and at most MOST_BYTES. As several requests,
#: 8 MiB arrive in about the time of one round trip.
SHARE = 24
MOST_BYTES = 8 << 20
PIECES = 8
SMALLEST_PIECE = 64 << 10


class ReadAhead:
    """Two cache misses near each other mark a region of structure, which is then fetched at once.

    HDF5 puts an object's header beside its data, so the headers of small arrays lie in one region
    and each leads to the next by a pointer.
    """

    def __init__(
        self, size: int, own_size: int, send: Callable[[int, int], Future[Buffer]]
    ) -> None:
        """`own_size` is that of the part of the file that is being opened."""
        self._size, self._send = size, send
        self._piece = min(own_size // SHARE, MOST_BYTES) // PIECES
        self._misses = [0]
        self._pieces: dict[int, Future[Buffer]] = {}
        self._lock = threading.Lock()

    def note_miss(self, offset: int) -> None:
        if self._piece < SMALLEST_PIECE:
            return
        with self._lock:
            here = offset // self._piece
            near = min(self._misses, key=lambda miss: abs(miss - here))
            self._misses.append(here)
            # With a margin after it, since a group's children are written after the group.
            last = min(max(here, near) + 1, (self._size - 1) // self._piece)
            region = range(min(here, near), last + 1)[: PIECES + 1]
            wanted = [number for number in region if number not in self._pieces]
            if len(wanted) + len(self._pieces) <= PIECES:
                for number in sorted(wanted, key=lambda number: abs(number - here)):
                    start = number * self._piece
                    self._pieces[number] = self._send(start, start + self._piece)

    def get(self, start: int, stop: int) -> bytes | None:
        """These bytes, if they lie in a region that was read ahead."""
        if not self._pieces:
            return None
        numbers = range(start // self._piece, (min(stop, self._size) - 1) // self._piece + 1)
        if not numbers or not all(number in self._pieces for number in numbers):
            return None
        parts = []
        for number in numbers:
            try:
                data = result(self._pieces[number], is_shared=True)
            except CellxrError:
                return None  # the ordinary request will report the failure
            base = number * self._piece
            parts.append(data[max(start - base, 0) : stop - base])
        return b"".join(parts)
