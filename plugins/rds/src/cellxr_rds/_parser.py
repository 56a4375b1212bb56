"""rdata's parser, made safe for damaged files.

On its own it believes every declared length, accepts short reads, recurses once for each item of
a pairlist, and knows neither raw nor long vectors.
"""

from __future__ import annotations

import codecs
import struct
from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import File, TruncatedError, warn
from rdata.parser import CharFlags, RObject, RObjectType
from rdata.parser._ascii import ParserASCII
from rdata.parser._parser import BYTECODE_SPECIAL_SET, Parser, parse_r_object_info

from cellxr_rds._node import Node

#: Objects inside objects. An experiment with alternative experiments has about 20 levels.
MAX_DEPTH = 200
#: A sequence such as `1:n` is stored in a few bytes. Past this, `n` is bound by the file's size.
FREE_SEQUENCE_LENGTH = 1 << 20

_TYPE_BITS, _LEVELS_SHIFT = 0xFF, 12
_CHAR, _LIST = RObjectType.CHAR.value, RObjectType.LIST.value
_LATIN1, _UTF8 = int(CharFlags.LATIN1), int(CharFlags.UTF8)
_MAY_HAVE_TAG = frozenset(RObjectType[name] for name in ("LIST", "LANG", "CLO", "PROM", "DOT"))


def parse(file: File) -> Node:
    """The object in an RDS file. Nothing in it is evaluated."""
    data = file.read_all()
    parser = _TextParser(data) if data[:1] == b"A" else _BinaryParser(data)
    try:
        root = parser.parse_all().object
    except RecursionError:
        raise _too_deep() from None
    if not parser.is_finished():
        raise FormatError("has more bytes after the end of its R object")
    if parser.undecodable:
        problem = f"{parser.undecodable:,} strings are not valid in their encoding"
        warn(file.label, "", f"{problem}; the odd bytes are shown as \\xNN")
    return Node(root, max(len(data), FREE_SEQUENCE_LENGTH))


def _too_deep() -> FormatError:
    return FormatError(
        f"nests R objects too deeply (the limit is {MAX_DEPTH} levels)",
        remedy="If the file is sound, remove the object's metadata in R and save it again.",
    )


class _GuardedParser(Parser):
    """Integer and logical vectors keep R's code for NA; character vectors are lists of `str`."""

    def __init__(self, size: int) -> None:
        Parser.__init__(self, expand_altrep=False)
        self.undecodable = 0
        self._size, self._depth = size, 0
        self._native = "utf-8"
        self._peeked: int | None = None

    def _next_int(self) -> int:
        raise NotImplementedError

    def _parse_raw(self, length: int) -> np.ndarray:
        raise NotImplementedError

    def is_finished(self) -> bool:
        raise NotImplementedError

    def parse_int(self) -> int:
        value, self._peeked = self._peeked, None
        return self._next_int() if value is None else value

    def _peek(self) -> int:
        self._peeked = self.parse_int()
        return self._peeked

    def _truncated(self) -> TruncatedError:
        return TruncatedError(
            f"is truncated or damaged: its R object reaches past its {self._size:,} bytes"
        )

    def _possible(self, length: int) -> int:
        if length < 0:
            raise FormatError(f"declares a vector of length {length:,}")
        if length > self._size:
            raise self._truncated()
        return length

    def _parse_length(self) -> int:
        length = self.parse_int()
        if length == -1:  # a long vector
            length = self.parse_int() << 32 | self.parse_int() & 0xFFFFFFFF
        return self._possible(length)

    def _parse_array(self, dtype: Any) -> np.ndarray:
        return self._parse_array_values(dtype, self._parse_length())

    def parse_nullable_int_array(self, **_: Any) -> np.ndarray:
        return self._parse_array(np.int32)

    def parse_nullable_bool_array(self, **_: Any) -> np.ndarray:
        return self._parse_array(np.int32)

    def parse_extra_info(self, versions: Any) -> Any:
        extra = super().parse_extra_info(versions)
        try:
            name = codecs.lookup(extra.encoding or "utf-8").name
        except (LookupError, ValueError):
            return extra
        if name.startswith(("iso", "cp", "euc", "gb", "big5", "shift", "koi", "mac")):
            self._native = name
        return extra

    def _parse_bytecode(self, reference_list: Any, bytecode_rep_list: Any = None) -> Any:
        if bytecode_rep_list is None:
            self._possible(self._peek())
        return super()._parse_bytecode(reference_list, bytecode_rep_list)

    def parse_R_object(
        self, reference_list: Any = None, bytecode_rep_list: Any = None, info_int: int | None = None
    ) -> RObject:
        references = [] if reference_list is None else reference_list
        self._depth += 1
        if self._depth > MAX_DEPTH:
            raise _too_deep()
        is_code = info_int is not None and RObjectType(info_int) in BYTECODE_SPECIAL_SET
        found = None if is_code else self._parse_ourselves(references)
        if found is None:
            found = super().parse_R_object(references, bytecode_rep_list, info_int)
        self._depth -= 1
        return found

    def _parse_ourselves(self, references: list[RObject]) -> RObject | None:
        info = parse_r_object_info(self._peek())
        if info.tag and info.type not in _MAY_HAVE_TAG:
            raise FormatError(f"has a tag on an R object of type {info.type.name}")
        if info.type is RObjectType.LIST:
            return self._parse_pairlist(references)
        if info.type not in (RObjectType.STR, RObjectType.RAW, RObjectType.REF):
            return None
        self.parse_int()
        if info.type is RObjectType.REF:
            number = info.reference or self.parse_int()
            if not 0 < number <= len(references):
                raise FormatError(f"refers to R object {number:,} of {len(references):,}")
            return references[number - 1]
        length = self._parse_length()
        value: Any = (
            self._parse_raw(length)
            if info.type is RObjectType.RAW
            else [self._parse_text() for _ in range(length)]
        )
        return RObject(info, value, self.parse_R_object(references) if info.attributes else None)

    def _parse_pairlist(self, references: list[RObject]) -> RObject:
        cells = []
        while self._peek() & _TYPE_BITS == _LIST:
            info = parse_r_object_info(self.parse_int())
            attributes = self.parse_R_object(references) if info.attributes else None
            tag = self.parse_R_object(references) if info.tag else None
            cells.append((info, attributes, tag, self.parse_R_object(references)))
        rest = self.parse_R_object(references)
        for info, attributes, tag, value in reversed(cells):
            rest = RObject(info, (value, rest), attributes, tag)
        return rest

    def _parse_text(self) -> str | None:
        flags, length = self.parse_int(), self.parse_int()
        if flags & _TYPE_BITS != _CHAR:
            raise FormatError("has something else than a string in a character vector")
        if length == -1:
            return None
        data, levels = self.parse_string(length), flags >> _LEVELS_SHIFT
        encoding = "latin-1" if levels & _LATIN1 else "utf-8" if levels & _UTF8 else self._native
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            self.undecodable += 1
            return data.decode(encoding, "backslashreplace")


class _BinaryParser(_GuardedParser):
    def __init__(self, data: bytes | bytearray) -> None:
        super().__init__(len(data))
        self._data, self._position = memoryview(data), 2
        self._order = "<" if data[2] else ">"
        self._unpack = struct.Struct(f"{self._order}i").unpack_from

    def _advance(self, size: int) -> int:
        start = self._position
        self._position += self._possible(size)
        if self._position > self._size:
            raise self._truncated()
        return start

    def _next_int(self) -> int:
        return self._unpack(self._data, self._advance(4))[0]

    def _parse_array_values(self, dtype: Any, length: int) -> np.ndarray:
        stored = np.dtype(dtype).newbyteorder(self._order)
        start = self._advance(length * stored.itemsize)
        return np.frombuffer(self._data, stored, length, start).astype(dtype)

    def _parse_raw(self, length: int) -> np.ndarray:
        return self._parse_array_values(np.uint8, length)

    def parse_string(self, length: int) -> bytes:
        start = self._advance(length)
        return bytes(self._data[start : start + length])

    def is_finished(self) -> bool:
        return self._position == self._size


class _TextParser(_GuardedParser, ParserASCII):
    """What ``saveRDS(ascii = TRUE)`` writes: one value on each line."""

    def __init__(self, data: bytes | bytearray) -> None:
        ParserASCII.__init__(
            self, memoryview(data), expand_altrep=False, altrep_constructor_dict={}
        )
        _GuardedParser.__init__(self, len(data))
        self._readline()

    def _readline(self) -> str:
        if not (line := self.file.readline()).endswith("\n"):
            raise self._truncated()
        return line[:-1]

    def _next_int(self) -> int:
        return int(self._readline())

    def _parse_raw(self, length: int) -> np.ndarray:
        return np.array([int(self._readline(), 16) for _ in range(length)], np.uint8)

    def is_finished(self) -> bool:
        return not self.file.read(1)
