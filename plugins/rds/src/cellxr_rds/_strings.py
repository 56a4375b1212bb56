"""The items of a character vector: each is its flags, its length (-1 for NA) and its bytes."""

from __future__ import annotations

import struct
from collections.abc import Iterator

import numpy as np

CHAR, HEADER_BYTES, NA_LENGTH = 9, 8, -1
_LATIN1, _UTF8, _ASCII = 4 << 12, 8 << 12, 64 << 12
#: Fewer strings than this are quicker to take one by one.
MANY = 64
_DECODED_AT_ONCE = 4 << 20


def locate(data: bytes | memoryview, count: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The starts, flags and lengths of up to `count` big-endian strings at the start of `data`.

    Each string says where the next begins, which makes for a slow loop. So whatever looks like
    a header is found at once, and kept as far as each leads to the next. It may keep none.
    """
    raw = np.frombuffer(data, np.uint8)
    starts = np.flatnonzero(raw[3:-4] == CHAR)
    starts = starts[raw[starts] == 0]
    # A length of 9 looks like a header too.
    starts = starts[np.diff(starts, prepend=-HEADER_BYTES) >= HEADER_BYTES][:count]
    words = np.ndarray(max(len(raw) - 3, 0), ">i4", raw, strides=(1,))
    flags, lengths = words[starts], words[starts + 4].astype(np.int64)
    stops = starts + HEADER_BYTES + np.maximum(lengths, 0)
    is_sound = (starts == np.append(0, stops[:-1])) & (stops <= len(raw)) & (lengths >= NA_LENGTH)
    kept = slice(len(starts) if is_sound.all() else int(is_sound.argmin()))
    return starts[kept], flags[kept], lengths[kept]


class Decoder:
    """Decodes strings whose lengths were checked already."""

    def __init__(self, order: str, native: str) -> None:
        self._order, self._native = order, native
        #: How many strings were not valid in their encoding.
        self.undecodable = 0

    def decode(self, data: memoryview, count: int) -> list[str | None]:
        texts: list[str | None] = []
        while count - len(texts) >= MANY and self._order == ">":
            found, size = self._at_once(data[:_DECODED_AT_ONCE], count - len(texts))
            if len(found) < MANY:
                break
            texts += found
            data = data[size:]
        texts += self._one_by_one(data, count - len(texts))
        return texts

    def _at_once(self, data: memoryview, count: int) -> tuple[list[str | None], int]:
        """Leading strings in UTF-8, and their size. A header's first byte, 0, separates them."""
        starts, flags, lengths = locate(data, count)
        is_utf8 = (flags & (_UTF8 | _ASCII) != 0) | (self._native == "utf-8")
        if not len(starts) or not ((is_utf8 & (flags & _LATIN1 == 0)) | (lengths < 0)).all():
            return [], 0
        size = int(starts[-1] + HEADER_BYTES + max(lengths[-1], 0))
        is_kept = np.ones(size, bool)
        for offset in range(1, HEADER_BYTES):
            is_kept[starts + offset] = False
        try:
            joined = np.frombuffer(data, np.uint8, size)[is_kept].tobytes().decode()
        except UnicodeDecodeError:
            return [], 0
        texts: list[str | None] = [*joined[1:].split("\0")]
        if len(texts) != len(starts):
            return [], 0
        for position in np.flatnonzero(lengths < 0).tolist():
            texts[position] = None
        return texts, size

    def _one_by_one(self, data: memoryview, count: int) -> Iterator[str | None]:
        unpack, position = struct.Struct(f"{self._order}ii").unpack_from, 0
        for _ in range(count):
            flags, length = unpack(data, position)
            start = position + HEADER_BYTES
            position = start + max(length, 0)
            yield None if length < 0 else self._text(data[start:position], flags)

    def _text(self, data: memoryview, flags: int) -> str:
        encoding = "latin-1" if flags & _LATIN1 else "utf-8" if flags & _UTF8 else self._native
        try:
            return str(data, encoding)
        except UnicodeDecodeError:
            self.undecodable += 1
            return str(data, encoding, "backslashreplace")
