"""The datatype message, parsed into a `Datatype`."""

from __future__ import annotations

import math
import re
from collections.abc import Callable
from itertools import pairwise

import numpy as np

from cellxr._storage.hdf5 import datatypes
from cellxr._storage.hdf5.datatypes import Datatype
from cellxr._storage.hdf5.storage import (
    Cursor,
    Storage,
    UnsupportedError,
    bytes_to_hold,
    decode_name,
)

_MAX_NESTING = 16
_MAX_SIZE = (1 << 31) - 1
_MAX_NUMBER_SIZE = 16
_IMPLIED_LEADING_BIT = 0x20
#: Bytes: where the exponent starts, its bits, the same for the mantissa, and the exponent's bias.
_IEEE = {2: (10, 5, 0, 10, 15), 4: (23, 8, 0, 23, 127), 8: (52, 11, 0, 52, 1023)}
_H5PY_TIME_TAG = re.compile(rb"NUMPY:([<>][Mm]8(?:\[\w+\])?)")


def parse_datatype(storage: Storage, cursor: Cursor, depth: int = 0) -> Datatype:
    return _Parser(storage, cursor, depth).parse()


class _Parser:
    def __init__(self, storage: Storage, cursor: Cursor, depth: int) -> None:
        self._storage, self._cursor, self._depth = storage, cursor, depth
        self._start = cursor.position
        self._version, self._class = divmod(cursor.uint(1), 16)
        self._bits, self._size = cursor.uint(3), cursor.uint(4)
        self._order = ">" if self._bits & 0x01 else "<"
        self._name_alignment = 8 if self._version < 3 else 1

    def parse(self) -> Datatype:
        self._require(1 <= self._version <= 5, "its version is unknown")
        self._require(0 < self._size <= _MAX_SIZE, "its size is impossible")
        self._require(self._depth <= _MAX_NESTING, "it is nested too deeply")
        parsers: dict[int, Callable[[], Datatype]] = {
            0: self._integer,
            1: self._float,
            3: self._string,
            4: self._integer,
            5: self._opaque,
            6: self._compound,
            7: self._reference,
            8: self._enum,
            9: self._variable_length,
            10: self._array,
            11: self._complex,
        }
        if self._class not in parsers:
            raise UnsupportedError(f"has a datatype of class {self._class}, which cannot be read")
        datatype = parsers[self._class]()
        self._require(datatype.size == self._size, "its size disagrees with its parts")
        return datatype

    def _require(self, condition: object, reason: str) -> None:
        if not condition:
            raise self._cursor.damaged(reason)

    def _base(self) -> Datatype:
        return parse_datatype(self._storage, self._cursor, self._depth + 1)

    def _plain(self, kind: str) -> Datatype:
        return Datatype(np.dtype(f"{self._order}{kind}{self._size}"))

    def _used_bits(self) -> tuple[int, int]:
        offset, precision = self._cursor.uint(2), self._cursor.uint(2)
        fits = precision and offset + precision <= 8 * self._size <= 8 * _MAX_NUMBER_SIZE
        self._require(fits, "a number's bits do not fit its size")
        return offset, precision

    def _integer(self) -> Datatype:
        """Also a bit field, which is laid out like an unsigned integer."""
        (offset, precision), kind = self._used_bits(), "i" if self._bits & 0x08 else "u"
        if precision == 8 * self._size and self._size in (1, 2, 4, 8):
            return self._plain(kind)
        if self._size > 8:
            raise UnsupportedError("has integers of more than 64 bits")
        return datatypes.PaddedInteger(self._size, self._order, kind, offset, precision)

    def _float(self) -> Datatype:
        (_, precision), sign = self._used_bits(), self._bits >> 8 & 0xFF
        layout = (*self._cursor.take(4), self._cursor.uint(4))
        is_usual = self._bits & 0x70 == _IMPLIED_LEADING_BIT and sign == 8 * self._size - 1
        if is_usual and precision == 8 * self._size and layout == _IEEE.get(self._size):
            return self._plain("f")
        exponent, exponent_bits, mantissa, mantissa_bits, bias = layout
        is_tiled = (mantissa, exponent, sign) == (0, mantissa_bits, exponent + exponent_bits)
        is_sound = mantissa_bits and 1 < exponent_bits < 32 and sign == precision - 1
        is_centred = is_sound and bias == (1 << exponent_bits - 1) - 1
        is_normalised = self._bits & 0x70 == (0 if precision == 80 else _IMPLIED_LEADING_BIT)
        if not (is_tiled and is_centred and is_normalised):
            raise UnsupportedError("has floating-point numbers of a damaged or unknown layout")
        message = self._cursor.data[self._start : self._cursor.position]
        return datatypes.UnusualFloat(self._size, message)

    def _string(self) -> Datatype:
        padding = self._bits & 0x0F
        self._require(padding <= datatypes.SPACE_PADDED, "a string's padding is unknown")
        return datatypes.FixedString(self._size, padding)

    def _opaque(self) -> Datatype:
        time = _H5PY_TIME_TAG.fullmatch(self._cursor.take(self._bits & 0xFF).rstrip(b"\0"))
        return Datatype(np.dtype(time[1].decode() if time else f"V{self._size}"))

    def _compound(self) -> Datatype:
        members = [self._member() for _ in range(self._bits & 0xFFFF)]
        fields = dict(members)
        self._require(0 < len(fields) == len(members), "its field names are repeated or missing")
        extents = sorted((offset, offset + kind.size) for offset, kind in fields.values())
        pairs = pairwise([*extents, (self._size, 0)])
        self._require(all(a[1] <= b[0] for a, b in pairs), "its fields overlap or do not fit")
        if list(fields) == ["r", "i"]:
            (first, real), (second, imaginary) = fields.values()
            is_packed = (first, second, self._size) == (0, real.size, 2 * real.size)
            if is_packed and real.stored == imaginary.stored and (pair := _complex_of(real)):
                return pair
        return datatypes.Compound(self._size, fields)

    def _member(self) -> tuple[str, tuple[int, Datatype]]:
        cursor = self._cursor
        name = decode_name(cursor.terminated(self._name_alignment))
        offset = cursor.uint(4 if self._version < 3 else bytes_to_hold(self._size))
        if self._version > 1:
            return name, (offset, self._base())
        rank = cursor.uint(12) & 0xFF
        self._require(rank <= 4, "a field has too many axes")
        shape = tuple(cursor.uint(4) for _ in range(4))[:rank]
        return name, (offset, self._subarray(shape) if shape else self._base())

    def _reference(self) -> Datatype:
        if self._bits & 0x0F:
            raise UnsupportedError("holds references of a kind that cannot be read")
        self._require(self._size >= self._storage.offset_size, "a reference is too short")
        return datatypes.Reference(self._size)

    def _enum(self) -> Datatype:
        base, count = self._base(), self._bits & 0xFFFF
        self._require(
            base.dtype.kind in "iu" and not base.shape, "an enumeration is not of integers"
        )
        names = [decode_name(self._cursor.terminated(self._name_alignment)) for _ in range(count)]
        values = base.decode(
            datatypes.as_table(self._cursor.take(count * base.size), base.size), None
        )
        base.enum = dict(zip(names, values.tolist(), strict=True))
        return datatypes.Boolean(base) if base.enum == {"FALSE": 0, "TRUE": 1} else base

    def _variable_length(self) -> Datatype:
        base, size, kind = self._base(), 8 + self._storage.offset_size, self._bits & 0x0F
        self._require(kind <= 1, "a variable-length type is unknown")
        return datatypes.VariableString(size) if kind else datatypes.Ragged(size, base)

    def _array(self) -> Datatype:
        rank, is_old = self._cursor.uint(1), self._version < 3
        self._cursor.take(3 * is_old)
        shape = tuple(self._cursor.uint(4) for _ in range(rank))
        self._cursor.take(4 * rank * is_old)
        return self._subarray(shape)

    def _subarray(self, shape: tuple[int, ...]) -> Datatype:
        base = self._base()
        self._require(0 < math.prod(shape) * base.size <= self._size, "an array does not fit")
        return datatypes.Subarray(base, shape)

    def _complex(self) -> Datatype:
        pair = _complex_of(self._base())
        if pair is None or self._bits & 0x07 != 0x01:
            raise UnsupportedError("has complex numbers of a kind that cannot be read")
        return pair


def _complex_of(part: Datatype) -> Datatype | None:
    if part.is_plain and part.dtype.kind == "f" and part.size >= 4:
        return Datatype(np.dtype(f"{part.stored.byteorder}c{2 * part.size}"))
    return None
