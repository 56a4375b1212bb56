"""A file as bytes that can be read in any order, from any thread."""

from __future__ import annotations

import io
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from typing import Any, BinaryIO, TypeVar

import numpy as np

from cellxr._base.cache import Cache
from cellxr._base.errors import FormatError, TruncatedError

T = TypeVar("T")
Buffer = bytes | bytearray | memoryview
STREAM_BYTES = 1 << 20


class File:
    """Read-only bytes, wherever they are. Nothing is held open between reads.

    Every read is exact, is retried if the network fails, and raises if the file has changed
    since the first one.
    """

    def __init__(self, label: str, name: str, *, is_remote: bool = False) -> None:
        #: Where the file is, free of secrets: use it in messages.
        self.label = label
        #: The last part of its path.
        self.name = name
        #: Whether a read costs a round trip.
        self.is_remote = is_remote
        self._memo = Cache()

    @staticmethod
    def from_bytes(data: Buffer, name: str) -> File:
        """A file held in memory."""
        return BufferFile(data, name)

    @property
    def size(self) -> int:
        """The length in bytes."""
        raise NotImplementedError

    def _read(self, start: int, stop: int) -> bytes:
        """The bytes in this range, or those of them that exist."""
        raise NotImplementedError

    def _read_into(self, start: int, out: memoryview) -> int:
        data = self._read(start, start + len(out))
        out[: len(data)] = data
        return len(data)

    def _resolve(self) -> tuple[File, int, int | None]:
        """The file that holds these bytes, and where they start and stop in it."""
        return self, 0, None

    @property
    def _is_resolved(self) -> bool:
        """Whether `_resolve` answers without I/O."""
        return True

    @property
    def _waits_for_network(self) -> bool:
        """Whether `_resolve` may."""
        return self.is_remote

    @property
    def _stored_size(self) -> int:
        """The size before any unpacking."""
        return self.size

    @property
    def _needs_check_after_reading(self) -> bool:
        """Whether a read cannot tell by itself that the file was replaced."""
        return False

    def _request(self, start: int, stop: int) -> Future[Buffer]:
        """Like `_read`, without waiting. Only remote files that resolve to themselves have it."""
        raise NotImplementedError

    def _check_unchanged(self) -> None:
        """Raise if the file was replaced or removed since it was first read."""

    def _expect_scattered_structure(self, size: int) -> None:
        """Allow reading ahead while `size` bytes of this file are opened."""

    def _touch(self, *, is_small: bool) -> None:
        """Raise if there is no such file. One that `is_small` may be fetched whole."""
        self.head(1)

    def _release(self) -> None:
        """Drop what is cached."""
        self._memo.clear()

    def read(self, offset: int, size: int) -> bytes:
        """Exactly `size` bytes. Meant for structure: small remote reads are cached."""
        offset, size = int(offset), int(size)
        self._check_range(offset, offset + size)
        data = self._read(offset, offset + size) if size else b""
        if len(data) != size:
            raise self._truncated(offset + size)
        return data

    def read_many(self, offsets: Sequence[int], sizes: Sequence[int]) -> list[bytes]:
        """Many ranges at once: neighbours are merged, and fetched concurrently."""
        from cellxr._source.ranges import read_many

        return read_many(self, offsets, sizes)

    def read_all(self) -> bytes | bytearray:
        """The whole content."""
        from cellxr._source.ranges import read_all

        return read_all(self)

    def head(self, size: int) -> bytes:
        """The first `size` bytes, or all if there are fewer. Cheap for compressed files too."""
        return self._read(0, size)

    def tail(self, size: int) -> bytes:
        """The last `size` bytes, or all if there are fewer."""
        return self._read(max(0, self.size - size), self.size)

    def open(self) -> BinaryIO:
        """A buffered, seekable binary file object, for libraries that want one."""
        return io.BufferedReader(_Reader(self), 16 << 10)

    def stream(self) -> Iterator[Buffer]:
        """The content in pieces, in order, read ahead and in bounded memory."""
        from cellxr._source.ranges import stream

        return stream(self)

    def window(self, offset: int, size: int, name: str | None = None) -> File:
        """A part of this file as a file of its own, with no copy."""
        self._check_range(offset, offset + size)
        return Window(self, lambda: int(offset), int(size), name)

    def decompressed(self) -> File:
        """The content of a gzip, bzip2 or xz file, and any other file as it is."""
        from cellxr._source.compressed import decompressed

        return self.memo("decompressed", lambda: decompressed(self)) or self

    def memory_map(self) -> np.ndarray | None:
        """The bytes as a read-only array, or None if the file is not on this machine."""
        return None

    def memo(self, key: Hashable, make: Callable[[], T]) -> T:
        """Call `make` once for this file and `key`, so recognising and opening can share work."""
        return self._memo.get(key, make)

    def _check_range(self, start: int, stop: int) -> None:
        if start < 0 or stop < start:
            raise FormatError(f"refers to the impossible bytes {start} to {stop}", file=self.label)
        if stop > self.size:
            raise self._truncated(stop)

    def _truncated(self, stop: int) -> TruncatedError:
        problem = f"is truncated: it has {self.size:,} bytes, but its content reaches to {stop:,}"
        return TruncatedError(problem, file=self.label)

    def __repr__(self) -> str:
        return f"<File {self.label!r}>"


class BufferFile(File):
    def __init__(self, data: Any, label: str = "<bytes>") -> None:
        super().__init__(label, label.rpartition("/")[2])
        self._data = memoryview(data).cast("B")

    @property
    def size(self) -> int:
        return len(self._data)

    def _read(self, start: int, stop: int) -> bytes:
        return bytes(self._data[start:stop])

    def _read_into(self, start: int, out: memoryview) -> int:
        part = self._data[start : start + len(out)]
        out[: len(part)] = part
        return len(part)

    def memory_map(self) -> np.ndarray:
        return np.frombuffer(self._data.toreadonly(), np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        return BufferFile, (bytes(self._data), self.label)


class Window(File):
    """A range of another file. Finding its start may take a read, as it does in a zip."""

    def __init__(
        self, parent: File, find_start: Callable[[], int], size: int, name: str | None
    ) -> None:
        label = parent.label if name is None else f"{parent.label}/{name}"
        super().__init__(
            label, (name or parent.name).rpartition("/")[2], is_remote=parent.is_remote
        )
        self._parent, self._find_start, self._size = parent, find_start, size
        self._found_start: int | None = None

    @property
    def _start(self) -> int:
        if self._found_start is None:
            self._found_start = self._find_start()
        return self._found_start

    @property
    def size(self) -> int:
        return self._size

    def _read(self, start: int, stop: int) -> bytes:
        start, stop = min(start, self._size), min(stop, self._size)
        return self._parent.read(self._start + start, stop - start)

    def _resolve(self) -> tuple[File, int, int | None]:
        root, base, _ = self._parent._resolve()
        return root, base + self._start, base + self._start + self._size

    @property
    def _is_resolved(self) -> bool:
        return self._found_start is not None and self._parent._is_resolved

    @property
    def _stored_size(self) -> int:
        return min(self._size, self._parent._stored_size)

    def _expect_scattered_structure(self, size: int) -> None:
        self._parent._expect_scattered_structure(size)

    def _check_unchanged(self) -> None:
        self._parent._check_unchanged()

    def memory_map(self) -> np.ndarray | None:
        whole = self._parent.memory_map()
        return None if whole is None else whole[self._start : self._start + self._size]


class _Reader(io.RawIOBase):
    def __init__(self, file: File) -> None:
        self._file, self._position = file, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def tell(self) -> int:
        return self._position

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        origin = self._file.size if whence == io.SEEK_END else self._position if whence else 0
        if origin + offset < 0:
            raise OSError("cannot seek before the start of the file")
        self._position = origin + offset
        return self._position

    def readinto(self, buffer: Any) -> int:
        data = self._take(len(buffer))
        buffer[: len(data)] = data
        return len(data)

    def readall(self) -> bytes:
        return self._take(self._file.size)

    def _take(self, size: int) -> bytes:
        size = min(size, self._file.size - self._position)
        data = self._file.read(self._position, size) if size > 0 else b""
        self._position += len(data)
        return data
