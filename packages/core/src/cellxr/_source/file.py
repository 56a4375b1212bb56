"""A file as bytes that can be read in any order, from any thread."""

from __future__ import annotations

import io
import mmap
import weakref
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import Future
from functools import partial
from typing import IO, Any, BinaryIO, TypeVar

import numpy as np

from cellxr._base.cache import Cache
from cellxr._base.errors import FormatError, TruncatedError
from cellxr._base.progress import tracking
from cellxr._base.threads import stop_if_abandoned
from cellxr._source import compressed, ranges
from cellxr._source.internal import internal
from cellxr._source.spool import Spool

T = TypeVar("T")
Buffer = bytes | bytearray | memoryview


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

    def read(self, offset: int, size: int) -> bytes:
        """Exactly `size` bytes. Meant for structure: small remote reads are cached."""
        raise NotImplementedError

    def read_many(self, offsets: Sequence[int], sizes: Sequence[int]) -> list[bytes]:
        """Many ranges at once: neighbours are merged, and fetched concurrently."""
        return ranges.read_many(self, offsets, sizes)

    def read_all(self) -> bytes | bytearray:
        """The whole content."""
        return ranges.read_all(self)

    def head(self, size: int) -> bytes:
        """The first `size` bytes, or all if there are fewer. Cheap for compressed files too."""
        raise NotImplementedError

    def tail(self, size: int) -> bytes:
        """The last `size` bytes, or all if there are fewer."""
        raise NotImplementedError

    def open(self) -> BinaryIO:
        """A buffered, seekable binary file object, for libraries that want one."""
        return io.BufferedReader(_Reader(self), 16 << 10)

    def stream(self) -> Iterator[Buffer]:
        """The content in pieces, in order, read ahead and in bounded memory."""
        return ranges.stream(self)

    def window(self, offset: int, size: int, name: str | None = None) -> File:
        """A part of this file as a file of its own, with no copy."""
        raise NotImplementedError

    def decompressed(self) -> File:
        """The content of a gzip, bzip2 or xz file, and any other file as it is."""
        return self.memo("decompressed", self._decompress) or self

    def _decompress(self) -> File | None:
        if (found := compressed.detect(self.head(10))) is None:
            return None
        suffix, decoder = found
        unpack = partial(compressed.inflate, self, decoder)
        return UnpackedFile(self, unpack, self.label, self.name.removesuffix(suffix))

    def memory_map(self) -> np.ndarray | None:
        """The bytes as a read-only array, or None if the file is not on this machine."""
        return None

    def memo(self, key: Hashable, make: Callable[[], T]) -> T:
        """Call `make` once for this file and `key`, so recognising and opening can share work."""
        return self._memo.get(key, make)

    def __repr__(self) -> str:
        return f"<File {self.label!r}>"


class BaseFile(File):
    """What the core needs of every file, beyond what plugins are promised."""

    def read(self, offset: int, size: int) -> bytes:
        offset, size = int(offset), int(size)
        self.check_range(offset, offset + size)
        data = self.read_range(offset, offset + size) if size else b""
        if len(data) != size:
            raise self.truncated_error(offset + size)
        return data

    def head(self, size: int) -> bytes:
        return self.read_range(0, size)

    def tail(self, size: int) -> bytes:
        return self.read_range(max(0, self.size - size), self.size)

    def window(self, offset: int, size: int, name: str | None = None) -> File:
        self.check_range(offset, offset + size)
        return Window(self, lambda: int(offset), int(size), name)

    def read_range(self, start: int, stop: int) -> bytes:
        """The bytes in this range, or those of them that exist."""
        raise NotImplementedError

    def read_into(self, start: int, out: memoryview) -> int:
        data = self.read_range(start, start + len(out))
        out[: len(data)] = data
        return len(data)

    def resolve(self) -> tuple[BaseFile, int, int | None]:
        """The file that holds these bytes, and where they start and stop in it."""
        return self, 0, None

    @property
    def is_resolved(self) -> bool:
        """Whether `resolve` answers without I/O."""
        return True

    @property
    def resolving_needs_network(self) -> bool:
        """Whether `resolve` may send a request."""
        return self.is_remote

    @property
    def stored_size(self) -> int:
        """The size before any unpacking."""
        return self.size

    @property
    def needs_check_after_reading(self) -> bool:
        """Whether a read cannot tell by itself that the file was replaced."""
        return False

    def request(self, start: int, stop: int) -> Future[Buffer]:
        """Like `read_range`, without waiting. Only for remote files that resolve to themselves."""
        raise NotImplementedError

    def check_unchanged(self) -> None:
        """Raise if the file was replaced or removed since it was first read."""

    def enable_read_ahead(self, size: int) -> None:
        """Read ahead during opening, as the metadata is spread over `size` bytes."""

    def check_exists(self, *, is_small: bool) -> None:
        """Raise if there is no such file. One that `is_small` may be fetched whole."""
        self.head(1)

    def release(self) -> None:
        """Drop what is cached."""
        self._memo.clear()

    def check_range(self, start: int, stop: int) -> None:
        if start < 0 or stop < start:
            raise FormatError(f"refers to the impossible bytes {start} to {stop}", file=self.label)
        if stop > self.size:
            raise self.truncated_error(stop)

    def truncated_error(self, stop: int) -> TruncatedError:
        problem = f"is truncated: it has {self.size:,} bytes, but its content reaches to {stop:,}"
        return TruncatedError(problem, file=self.label)


class BufferFile(BaseFile):
    def __init__(self, data: Any, label: str = "<bytes>") -> None:
        super().__init__(label, label.rpartition("/")[2])
        self._data = memoryview(data).cast("B")

    @property
    def size(self) -> int:
        return len(self._data)

    def read_range(self, start: int, stop: int) -> bytes:
        return bytes(self._data[start:stop])

    def read_into(self, start: int, out: memoryview) -> int:
        part = self._data[start : start + len(out)]
        out[: len(part)] = part
        return len(part)

    def memory_map(self) -> np.ndarray:
        return np.frombuffer(self._data.toreadonly(), np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        return BufferFile, (bytes(self._data), self.label)


class SpooledFile(BaseFile):
    """A temporary file, which is deleted with this object.

    Each read maps it anew, since the pages of a lasting map would count as our memory once read.
    Unlike seeking, mapping is safe between threads and forked processes on every system.
    """

    def __init__(self, file: IO[bytes], label: str) -> None:
        super().__init__(label, label.rpartition("/")[2])
        self._file, self._size = file, file.tell()
        weakref.finalize(self, file.close)

    @property
    def size(self) -> int:
        return self._size

    def _map(self) -> mmap.mmap:
        return mmap.mmap(self._file.fileno(), 0, access=mmap.ACCESS_READ)

    def read_range(self, start: int, stop: int) -> bytes:
        with self._map() as mapped:
            return mapped[start:stop]

    def read_into(self, start: int, out: memoryview) -> int:
        part = self.memory_map()[start : start + len(out)]
        np.frombuffer(out, np.uint8)[: len(part)] = part  # NumPy copies without the GIL
        return len(part)

    def memory_map(self) -> np.ndarray:
        return np.frombuffer(self._map(), np.uint8)

    def __reduce__(self) -> tuple[Any, ...]:
        return BufferFile, (self.read_range(0, self._size), self.label)


def from_spool(spool: Spool, label: str) -> BaseFile:
    file = spool.detach()
    return BufferFile(spool.finish(), label) if file is None else SpooledFile(file, label)


class Window(BaseFile):
    """A range of another file. Finding its start may take a read, as it does in a zip."""

    def __init__(
        self, parent: File, find_start: Callable[[], int], size: int, name: str | None
    ) -> None:
        label = parent.label if name is None else f"{parent.label}/{name}"
        super().__init__(
            label, (name or parent.name).rpartition("/")[2], is_remote=parent.is_remote
        )
        self._parent, self._find_start, self._size = internal(parent), find_start, size
        self._found_start: int | None = None

    @property
    def _start(self) -> int:
        if self._found_start is None:
            self._found_start = self._find_start()
        return self._found_start

    @property
    def size(self) -> int:
        return self._size

    def read_range(self, start: int, stop: int) -> bytes:
        start, stop = min(start, self._size), min(stop, self._size)
        return self._parent.read(self._start + start, stop - start)

    def resolve(self) -> tuple[BaseFile, int, int | None]:
        root, base, _ = self._parent.resolve()
        return root, base + self._start, base + self._start + self._size

    @property
    def is_resolved(self) -> bool:
        return self._found_start is not None and self._parent.is_resolved

    @property
    def stored_size(self) -> int:
        return min(self._size, self._parent.stored_size)

    def enable_read_ahead(self, size: int) -> None:
        self._parent.enable_read_ahead(size)

    def check_unchanged(self) -> None:
        self._parent.check_unchanged()

    def memory_map(self) -> np.ndarray | None:
        whole = self._parent.memory_map()
        return None if whole is None else whole[self._start : self._start + self._size]


class UnpackedFile(BaseFile):
    """Compressed bytes cannot seek, so they are unpacked once, when first needed."""

    def __init__(self, packed: File, unpack: compressed.Unpack, label: str, name: str) -> None:
        super().__init__(label, name)
        self._packed, self._unpack = internal(packed), unpack
        self._head = b""

    def _pieces(self, only_head: bool = False) -> Iterator[Buffer]:
        stored, total = self.stored_size, 0  # nested archives share one limit
        try:
            for piece in self._unpack(only_head):
                stop_if_abandoned()
                compressed.check_expansion(self, stored, total := total + len(piece))
                yield piece
        except compressed.DECODING_ERRORS as error:
            raise FormatError(
                f"its compressed data is damaged ({error})", file=self.label
            ) from None

    @property
    def stored_size(self) -> int:
        return self._packed.stored_size

    @property
    def _content(self) -> BaseFile:
        return self.memo("content", self._unpack_all)

    def _unpack_all(self) -> BaseFile:
        with Spool() as spool, tracking(f"unpacking {self.name}", None) as advance:
            for piece in self._pieces():
                spool.write(piece)
                advance(len(piece))
            return from_spool(spool, self.label)

    @property
    def is_resolved(self) -> bool:
        return self._memo.peek("content") is not None

    @property
    def resolving_needs_network(self) -> bool:
        return self._packed.resolving_needs_network

    @property
    def size(self) -> int:
        return self._content.size

    def resolve(self) -> tuple[BaseFile, int, int | None]:
        return self._content, 0, None

    def read_range(self, start: int, stop: int) -> bytes:
        return self._content.read_range(start, stop)

    def head(self, size: int) -> bytes:
        if self.is_resolved:
            return self.read_range(0, size)
        if len(head := self._head) < size:
            head = b""
            for piece in self._pieces(only_head=True):
                if len(head := head + piece) >= size:
                    break
            self._head = head
        return head[:size]

    def stream(self) -> Iterator[Buffer]:
        return self._content.stream() if self.is_resolved else self._pieces()

    def read_all(self) -> bytes | bytearray:
        if self.is_resolved:
            return self._content.read_all()
        data = bytearray()
        for piece in self._pieces():
            data += piece
        return data

    def memory_map(self) -> np.ndarray | None:
        return self._content.memory_map()

    def check_unchanged(self) -> None:
        self._packed.check_unchanged()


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
