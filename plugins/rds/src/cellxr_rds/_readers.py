"""R's two encodings of a stream: binary, in which values can be skipped, and text."""

from __future__ import annotations

import codecs
import struct
from abc import ABC, abstractmethod

import numpy as np
from cellxr import FormatError
from cellxr.plugin import File, TruncatedError

from cellxr_rds._stored import NA_INTEGER, Range
from cellxr_rds._strings import CHAR, HEADER_BYTES, MANY, NA_LENGTH, locate

#: Values up to this size are kept in memory. Of larger ones, only the place is.
INLINE_BYTES = 1 << 10
#: Reads start small after a large vector, since another may follow, and then double.
_SMALLEST_READ, _LARGEST_READ = 32 << 10, 4 << 20
#: Skipping less than this saves less than another round trip costs.
_SMALL_GAP = 1 << 20
#: The bytes searched for each string. Longer strings only take more searches.
_USUAL_STRING_BYTES = 48


class Reader(ABC):
    #: The byte order of the values that it returns.
    order = ">"

    def __init__(self, file: File) -> None:
        self.size = file.size

    @abstractmethod
    def integer(self) -> int: ...

    @abstractmethod
    def text(self, size: int) -> bytes: ...

    @abstractmethod
    def numbers(self, length: int, dtype: np.dtype) -> bytes | Range: ...

    @abstractmethod
    def strings(self, length: int) -> tuple[bytes | Range, bool]:
        """The items of a character vector as the binary encoding has them, and if one is NA."""

    @abstractmethod
    def is_finished(self) -> bool: ...

    def checked_length(self, length: int) -> int:
        if length < 0:
            raise FormatError(f"declares a vector of length {length:,}")
        if length > self.size:
            raise self._truncated()
        return length

    def _string_header(self) -> tuple[int, int]:
        flags, length = self.integer(), self.integer()
        if flags & 0xFF != CHAR:
            raise FormatError("has something else than a string in a character vector")
        return flags, length if length == NA_LENGTH else self.checked_length(length)

    def _truncated(self) -> TruncatedError:
        return TruncatedError(
            f"is truncated or damaged: its R object reaches past its {self.size:,} bytes"
        )


class BinaryReader(Reader):
    def __init__(self, file: File, start: int, order: str) -> None:
        super().__init__(file)
        self.order, self._file, self._position = order, file, start
        self._unpack = struct.Struct(f"{order}i").unpack_from
        #: The part of the file that is in memory, and where it starts.
        self._window, self._base = b"", start

    def _load(self, size: int) -> int:
        """Bring the next `size` bytes into the window, and say where they start in it."""
        if (at := self._position - self._base) + size <= len(self._window):
            return at
        if size > (left := self.size - self._position):
            raise self._truncated()
        is_near = at - len(self._window) < (_SMALL_GAP if self._file.is_remote else _SMALLEST_READ)
        step = min(2 * len(self._window), _LARGEST_READ) if is_near else 0
        self._base = self._position
        self._window = self._file.read(self._base, min(max(size, step, _SMALLEST_READ), left))
        return 0

    def _skip(self, size: int) -> None:
        self._position += size
        if self._position > self.size:
            raise self._truncated()

    def _since(self, start: int) -> bytes | Range:
        size, at = self._position - start, start - self._base
        if size <= INLINE_BYTES and at >= 0 and at + size <= len(self._window):
            return self._window[at : at + size]
        return Range(self._file, start, size)

    def integer(self) -> int:
        at = self._load(4)
        self._position += 4
        return self._unpack(self._window, at)[0]

    def text(self, size: int) -> bytes:
        at = self._load(self.checked_length(size))
        self._position += size
        return self._window[at : at + size]

    def numbers(self, length: int, dtype: np.dtype) -> bytes | Range:
        start = self._position
        self._skip(length * dtype.itemsize)
        return self._since(start)

    def strings(self, length: int) -> tuple[bytes | Range, bool]:
        start, has_missing, one_by_one = self._position, False, 0
        while length:
            if length >= MANY and not one_by_one and self.order == ">":
                at, span = self._load(HEADER_BYTES), length * _USUAL_STRING_BYTES
                sizes = locate(memoryview(self._window)[at : at + span], length)[2]
                self._position += int(np.maximum(sizes, 0).sum()) + HEADER_BYTES * len(sizes)
                has_missing |= bool((sizes == NA_LENGTH).any())
                length -= len(sizes)
                # A search that stops early must not be repeated for every string.
                searched = min(span, len(self._window) - at)
                one_by_one = 1 + max(0, searched // (4 * _USUAL_STRING_BYTES) - len(sizes))
                continue
            size = self._string_header()[1]
            self._skip(max(size, 0))
            has_missing |= size == NA_LENGTH
            length, one_by_one = length - 1, max(one_by_one - 1, 0)
        return self._since(start), has_missing

    def is_finished(self) -> bool:
        return self._position == self.size


class TextReader(Reader):
    """What ``saveRDS(ascii = TRUE)`` writes: a value on each line. All are kept in memory."""

    def __init__(self, file: File, start: int) -> None:
        super().__init__(file)
        self._lines = file.open()
        self._lines.seek(start)
        self._line()

    def _line(self) -> bytes:
        if not (line := self._lines.readline()).endswith(b"\n"):
            raise self._truncated()
        return line.rstrip(b"\r\n")

    def integer(self) -> int:
        return NA_INTEGER if (line := self._line()) == b"NA" else int(line)

    def _double(self) -> float:
        line = self._line().decode()
        return np.nan if line == "NA" else float.fromhex(line) if "x" in line else float(line)

    def text(self, size: int) -> bytes:
        # Python knows all of C's escapes but the one for a question mark.
        parts = (part.replace(b"\\?", b"?") for part in self._line().split(b"\\\\"))
        data = codecs.decode(b"\\\\".join(parts), "unicode_escape").encode("latin-1")
        if len(data) != size:
            raise FormatError(f"has a string of {len(data):,} bytes that declares {size:,}")
        return data

    def numbers(self, length: int, dtype: np.dtype) -> bytes:
        if dtype.kind == "c":
            return self.numbers(2 * length, np.dtype(">f8"))
        parse = {"i": self.integer, "f": self._double}.get(dtype.kind, self._byte)
        return np.fromiter((parse() for _ in range(length)), dtype).tobytes()

    def _byte(self) -> int:
        return int(self._line(), 16)

    def strings(self, length: int) -> tuple[bytes, bool]:
        data, has_missing = bytearray(), False
        for _ in range(length):
            flags, size = self._string_header()
            data += struct.pack(">ii", flags, size)
            data += b"" if size == NA_LENGTH else self.text(size)
            has_missing |= size == NA_LENGTH
        return bytes(data), has_missing

    def is_finished(self) -> bool:
        return not self._lines.read(1)
