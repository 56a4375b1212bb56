"""The values of vectors, which stay in the file until they are asked for."""

from __future__ import annotations

import hashlib
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, File, FlatArray, as_array, warn

from cellxr_rds._strings import Decoder

NA_INTEGER = -(2**31)
#: From this size on, a range is worth fetching in several parts at once.
_LARGE_BYTES = 1 << 20


@dataclass
class Stream:
    """What all the objects of one file share."""

    label: str
    #: The greatest length that the file may declare without storing that many values.
    longest: int
    #: The byte order, as NumPy spells it.
    order: str
    is_remote: bool
    #: The encoding of strings that name none.
    native: str = "utf-8"
    #: By a digest of their bytes. A Seurat object repeats its cells' labels many times.
    labels: dict[bytes, np.ndarray] = field(default_factory=dict)

    def bounded(self, length: Any) -> int:
        """Return a declared length, or raise if it is implausible for the file's size."""
        if not 0 <= length <= self.longest:
            raise FormatError(f"declares a length of {length:,}, too much for the file's size")
        return int(length)


class Range(NamedTuple):
    file: File
    offset: int
    size: int


def _bytes_of(place: bytes | Range) -> memoryview:
    if isinstance(place, bytes):
        return memoryview(place)
    if place.size < _LARGE_BYTES:
        return memoryview(place.file.read(place.offset, place.size))
    return FlatArray(place.file, place.offset, (place.size,), np.uint8).load().data


class Numbers:
    """Stored numbers, with R's code for NA."""

    __slots__ = ("_dtype", "_length", "_place")

    def __init__(self, place: bytes | Range, length: int, dtype: np.dtype) -> None:
        self._place, self._length, self._dtype = place, length, dtype

    def __len__(self) -> int:
        return self._length

    def load(self) -> np.ndarray:
        stored = np.frombuffer(_bytes_of(self._place), self._dtype)
        return stored.astype(self._dtype.newbyteorder("="))

    def array(self, shape: tuple[int, ...]) -> Array:
        if isinstance(self._place, bytes):
            return as_array(self.load().reshape(shape))
        return FlatArray(self._place.file, self._place.offset, shape, self._dtype)


class Sequence:
    """A sequence such as `1:n`, stored as its length, start and step."""

    def __init__(self, state: Numbers, stream: Stream, *, is_integer: bool) -> None:
        self._state, self._stream, self._is_integer = state, stream, is_integer

    def __len__(self) -> int:
        return self._stream.bounded(self._state.load()[0])

    def load(self) -> np.ndarray:
        _, start, step = self._state.load()
        if step not in (1, -1) or not np.isfinite(start):
            raise FormatError(f"has a sequence from {start} in steps of {step}")
        values = start + step * np.arange(len(self))
        if self._is_integer and not (np.abs(values) < -NA_INTEGER).all():
            raise FormatError("has a sequence that leaves the range of R's integers")
        return values.astype(np.int32) if self._is_integer else values

    def array(self, shape: tuple[int, ...]) -> Array:
        return as_array(self.load().reshape(shape))


class Strings:
    __slots__ = ("_length", "_place", "_stream", "has_missing")

    def __init__(self, place: bytes | Range, length: int, stream: Stream, has_missing: bool):
        self._place, self._length, self._stream = place, length, stream
        self.has_missing = has_missing

    def __len__(self) -> int:
        return self._length

    def load(self) -> list[str | None]:
        return self._decoded(_bytes_of(self._place))

    def labels(self) -> np.ndarray:
        """Equal vectors give the same array, which must not be changed."""
        data, known = _bytes_of(self._place), self._stream.labels
        if (digest := hashlib.sha256(data).digest()) not in known:
            known[digest] = np.array(self._decoded(data), object)
        return known[digest]

    def _decoded(self, data: memoryview) -> list[str | None]:
        decoder = Decoder(self._stream.order, self._stream.native)
        texts = decoder.decode(data, self._length)
        if decoder.undecodable:
            problem = f"{decoder.undecodable:,} strings are not valid in their encoding"
            warn(self._stream.label, "", f"{problem}; the odd bytes are shown as \\xNN")
        return texts


class PrintedNumbers:
    """`as.character` of numbers, which R stores as those numbers."""

    def __init__(self, numbers: Numbers | Sequence, penalty: Numbers) -> None:
        self._numbers, self._penalty = numbers, penalty

    def __len__(self) -> int:
        return len(self._numbers)

    @property
    def has_missing(self) -> bool:
        return None in self.load()

    def load(self) -> list[str | None]:
        penalty = int(self._penalty.load()[0])
        return [_as_character(number, penalty) for number in self._numbers.load().tolist()]

    def labels(self) -> np.ndarray:
        return np.array(self.load(), object)


def _as_character(number: float, penalty: int) -> str | None:
    """As R prints it: 15 digits, in scientific notation where that is shorter."""
    if isinstance(number, int):
        return None if number == NA_INTEGER else str(number)
    if not np.isfinite(number):
        return None if np.isnan(number) else "Inf" if number > 0 else "-Inf"
    rounded = float(f"{number:.15g}")
    fixed = np.format_float_positional(rounded, trim="-")
    scientific = np.format_float_scientific(rounded, trim="-")
    return scientific if len(fixed) > len(scientific) + penalty else fixed
