"""Reads the entry lines in blocks: while one batch is parsed, the next is fetched and inflated."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterator
from decimal import Decimal
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np
from cellxr import FormatError
from cellxr.plugin import File, TruncatedError, concurrently, parallel_map, warn

from cellxr_tenx._mtx import kernels
from cellxr_tenx._mtx.header import Header

BATCH_BYTES = 16 << 20
MAX_LINE_BYTES = 1 << 20
#: The header's count may be false, so buffers grow to at most this many times the lines seen.
MAX_GROWTH = 64

_NUMBER = re.compile(rb"[+-]?(?:(?:\d+(?:\.\d*)?|\.\d+)(?:e[+-]?\d{1,6})?|nan|inf|infinity)", re.I)
_MAX_NUMBER_BYTES = 1100  # the longest exact decimal of a double


class Entries(NamedTuple):
    """In the file's order. Indices count from 0 and are in range."""

    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def read_entries(file: File, header: Header) -> Entries:
    return _Reader(file, header).read()


class _Reader:
    def __init__(self, file: File, header: Header) -> None:
        self._file, self._header = file, header
        self._fields = (2 if header.is_dense else 0, 2 if header.field == "pattern" else 3)
        self._store = self._allocate(0)
        self._count = 0
        #: The last line, if no line break ends it.
        self._unterminated_line = b""

    def read(self) -> Entries:
        blocks = self._blocks()
        batch = _next_batch(blocks)
        while batch:
            tasks: list[Callable[[], Any]] = [
                partial(_next_batch, blocks),
                partial(self._add, batch),
            ]
            batch, _ = concurrently(lambda task: task(), tasks)
        if self._unterminated_line.strip():
            self._add_unterminated_line()
        if self._count < self._header.entries:
            raise self._truncated()
        if self._header.field == "pattern":
            self._store.values[: self._count] = 1
        return Entries(*(array[: self._count] for array in self._store))

    def _blocks(self) -> Iterator[bytes]:
        """The text after the header, cut at line breaks."""
        skip, rest = self._header.length, b""
        for piece in self._file.stream():
            data = bytes(piece)[skip:]
            skip = max(0, skip - len(piece))
            if cut := data.rfind(b"\n") + 1 or data.rfind(b"\r") + 1:
                yield b"".join((rest, memoryview(data)[:cut]))
                rest = b""
            if len(rest := rest + data[cut:]) > MAX_LINE_BYTES:
                problem = f"has a line of over {MAX_LINE_BYTES:,} bytes, starting {rest[:20]!r}"
                raise FormatError(problem, file=self._file.label)
        self._unterminated_line = rest.removesuffix(b"\x1a")

    def _add_unterminated_line(self) -> None:
        is_last_entry = self._count + 1 == self._header.entries
        is_short = len(self._unterminated_line.split()) < len(range(*self._fields))
        if self._count + 1 < self._header.entries or (is_last_entry and is_short):
            raise self._truncated()
        self._add([self._unterminated_line + b"\n"])
        if is_last_entry and not (
            self._unterminated_line[-1:].isspace() or _was_compressed(self._file)
        ):
            line = self._unterminated_line.decode("ascii", "replace")[:60]
            message = f"no line break ends the last entry, {line!r}, so it may be cut short"
            warn(self._file.label, "", f"{message}. If the file is whole, add one.")

    def _truncated(self) -> TruncatedError:
        counts = f"it declares {self._header.entries:,} entries, but holds {self._count:,}"
        return TruncatedError(f"is truncated: {counts}", file=self._file.label)

    def _allocate(self, size: int) -> Entries:
        rows, columns = np.empty(size, np.int32), np.empty(size, np.int32)
        return Entries(rows, columns, np.empty(size, self._header.dtype))

    def _reserve(self, lines: int) -> None:
        if (needed := self._count + lines) > len(self._store.values):
            larger = self._allocate(min(MAX_GROWTH * needed, self._header.entries + lines))
            for new, old in zip(larger, self._store, strict=True):
                new[: self._count] = old[: self._count]
            self._store = larger

    def _add(self, blocks: list[bytes]) -> None:
        sizes = parallel_map(_count_breaks, blocks)
        self._reserve(sum(sizes))
        starts = list(accumulate(sizes[:-1], initial=self._count))
        jobs = zip(blocks, starts, sizes, strict=True)
        counts = parallel_map(lambda job: self._parse(*job), jobs)
        for start, count in zip(starts, counts, strict=True):
            if start != self._count:  # CRLF, comments and blank lines leave gaps
                for array in self._store:
                    array[self._count : self._count + count] = array[start : start + count]
            self._count += count
        if self._count > self._header.entries:
            raise FormatError(
                f"declares {self._header.entries:,} entries, but holds at least {self._count:,}",
                file=self._file.label,
                remedy="If you added entries, correct the third number of the size line.",
            )

    def _parse(self, text: bytes, start: int, size: int) -> int:
        header = self._header
        rows, columns, values = (array[start : start + size] for array in self._store)
        unparsed = np.empty((size, 3), np.int32)
        is_integer = header.field != "real"
        status, count, n_unparsed, position = kernels.parse_lines(
            _bytes_of(text), header.shape, self._fields, is_integer, rows, columns, values, unparsed
        )
        if status == kernels.BAD_FIELDS:
            wanted = ", ".join(("row", "column", "value")[slice(*self._fields)])
            raise self._bad_line(text, position, f"should hold exactly: {wanted}")
        if status == kernels.BAD_INDEX:
            ranges = (
                f"a row from 1 to {header.shape[0]:,} and a column from 1 to {header.shape[1]:,}"
            )
            raise self._bad_line(text, position, f"should start with {ranges}")
        convert = self._integer if is_integer else self._real
        entries, starts, stops = unparsed[:n_unparsed].T.tolist()
        values[entries] = list(map(partial(convert, text), starts, stops))
        return count

    def _token(self, text: bytes, start: int, stop: int) -> bytes:
        if stop - start > _MAX_NUMBER_BYTES or not _NUMBER.fullmatch(text, start, stop):
            is_comma = b"," in text[start:stop]
            remedy = (
                "Save it with decimal points and no thousands separators." if is_comma else None
            )
            raise self._bad_line(text, start, "has a value that is not a number", remedy)
        return text[start:stop]

    def _real(self, text: bytes, start: int, stop: int) -> float:
        value = float(token := self._token(text, start, stop))
        if math.isinf(value) and b"inf" not in token.lower():
            raise self._bad_line(text, start, "has a value that float64 cannot hold")
        return value

    def _integer(self, text: bytes, start: int, stop: int) -> int:
        value = Decimal(self._token(text, start, stop).decode())
        if not value.is_finite() or not -(1 << 63) <= value < 1 << 63 or value != int(value):
            problem = "has a value that is not a 64-bit integer, though the banner says integer"
            remedy = "If the value is right, change `integer` to `real` in the first line."
            raise self._bad_line(text, start, problem, remedy)
        return int(value)

    def _bad_line(
        self, text: bytes, at: int, problem: str, remedy: str | None = None
    ) -> FormatError:
        start = max(text.rfind(b"\n", 0, at), text.rfind(b"\r", 0, at)) + 1
        line = text[start : start + 80].splitlines()[0].decode("ascii", "replace")
        return FormatError(f"the entry {line!r} {problem}", file=self._file.label, remedy=remedy)


def _was_compressed(file: File) -> bool:
    """If so, its checksum rules out truncation. Only its label keeps the suffix, not its name."""
    return file.label.endswith(tuple(file.name + suffix for suffix in (".gz", ".bz2", ".xz")))


def _bytes_of(text: bytes) -> np.ndarray:
    return np.frombuffer(text, np.uint8)


def _count_breaks(text: bytes) -> int:
    # Unlike `bytes.count`, NumPy releases the GIL.
    return sum(int(np.count_nonzero(_bytes_of(text) == byte)) for byte in b"\r\n" if byte in text)


def _next_batch(blocks: Iterator[bytes]) -> list[bytes]:
    batch, size = [], 0
    while size < BATCH_BYTES and (block := next(blocks, None)) is not None:
        batch.append(block)
        size += len(block)
    return batch
