"""One walk through R's serialisation, which notes where the values lie and evaluates nothing.

The stream gives no sizes, and later objects refer to earlier ones by number. So code has to be
walked too, although none of it is used.
"""

from __future__ import annotations

import codecs
import re
from enum import IntEnum

import numpy as np
from cellxr import FormatError
from cellxr.plugin import File

from cellxr_rds._node import Node
from cellxr_rds._readers import BinaryReader, Reader, TextReader
from cellxr_rds._stored import Numbers, PrintedNumbers, Sequence, Stream, Strings

#: Objects inside objects. An experiment with alternative experiments has about 20 levels.
MAX_DEPTH = 200
#: A sequence such as `1:n` is stored in a few bytes. Past this, `n` is bound by the file's size.
FREE_SEQUENCE_LENGTH = 1 << 20


class Type(IntEnum):
    """The low byte of the flags with which every object starts."""

    SYMBOL = 1
    PAIRLIST = 2
    ENVIRONMENT = 4
    CALL = 6
    SPECIAL = 7
    BUILTIN = 8
    CHARACTER = 16
    LIST = 19
    EXPRESSION = 20
    BYTE_CODE = 21
    POINTER = 22
    WEAK_REFERENCE = 23
    S4 = 25
    ALTREP = 238
    PAIRLIST_WITH_ATTRIBUTES = 239
    CALL_WITH_ATTRIBUTES = 240
    REPEATED_CELL = 243
    CELL_TO_REPEAT = 244
    NULL = 254
    REFERENCE = 255


_HAS_ATTRIBUTES, _HAS_TAG = 1 << 9, 1 << 10
_NUMBERS = {
    10: ("logical", "i4"),
    13: ("integer", "i4"),
    14: ("double", "f8"),
    15: ("complex", "c16"),
    24: ("raw", "u1"),
}
#: Chains of cells, each with a value and perhaps a tag.
_CELLS = {2: "pairlist", 3: "function", 5: "promise", 6: "call", 17: "..."}
#: Types with no body: the base, empty and global environments, and the marks for no value.
_CONSTANTS = dict.fromkeys((241, 242, 250, 253), "environment") | {251: "symbol", 252: "symbol"}
#: Stored by name only: what a hook saved elsewhere, a package, a namespace.
_NAMED = (247, 248, 249)
_CODE_CELLS_WITH_ATTRIBUTES = (Type.PAIRLIST_WITH_ATTRIBUTES, Type.CALL_WITH_ATTRIBUTES)
_CODE_CELLS = (Type.PAIRLIST, Type.CALL, *_CODE_CELLS_WITH_ATTRIBUTES)
#: An S4 slot cannot be NULL, so R stores this symbol.
_NULL_SLOT = "\x01NULL\x01"
_WORKSPACE = re.compile(rb"RD[XBA][23]\r?\n")


def parse(file: File) -> Node:
    """The object in an RDS file, or a workspace as a node of the kind "workspace"."""
    head = file.head(16)
    start = found.end() if (found := _WORKSPACE.match(head)) else 0
    reader: Reader
    if head[start : start + 1] == b"A":
        reader = TextReader(file, start)
    else:
        reader = BinaryReader(file, start + 2, "<" if any(head[start + 2 : start + 3]) else ">")
    stream = Stream(file.label, max(file.size, FREE_SEQUENCE_LENGTH), reader.order, file.is_remote)
    try:
        root = _Parser(reader, stream).root()
    except RecursionError:
        raise _too_deep() from None
    if not reader.is_finished():
        raise FormatError("has more bytes after the end of its R object")
    return Node("workspace", root.tagged(), stream) if start else root


def _too_deep() -> FormatError:
    return FormatError(
        f"nests R objects too deeply (the limit is {MAX_DEPTH} levels)",
        remedy="If the file is sound, remove the object's metadata in R and save it again.",
    )


def _native_encoding(name: bytes) -> str:
    try:
        known = codecs.lookup(name.decode()).name
    except (LookupError, ValueError):
        return "utf-8"
    is_text = known.startswith(("iso", "cp", "euc", "gb", "big5", "shift", "koi", "mac"))
    return known if is_text else "utf-8"


class _Parser:
    def __init__(self, reader: Reader, stream: Stream) -> None:
        self._reader, self._stream = reader, stream
        self._integer = reader.integer
        self._null = self._node("NULL")
        self._references: list[Node] = []
        self._dtypes = {code: np.dtype(reader.order + own) for code, (_, own) in _NUMBERS.items()}

    def _node(self, kind: str, payload: object = None) -> Node:
        return Node(kind, payload, self._stream)

    def _registered(self, node: Node) -> Node:
        self._references.append(node)
        return node

    def root(self) -> Node:
        version, _writer, _oldest_reader = self._integer(), self._integer(), self._integer()
        if version not in (2, 3):
            raise FormatError(f"is in version {version} of R's serialisation, not in 2 or 3")
        if version == 3:
            self._stream.native = _native_encoding(self._reader.text(self._integer()))
        return self._object(0)

    def _object(self, depth: int, flags: int | None = None) -> Node:
        if (depth := depth + 1) > MAX_DEPTH:
            raise _too_deep()
        flags = self._integer() if flags is None else flags
        code = flags & 0xFF
        if code == Type.REFERENCE:
            number = flags >> 8 or self._integer()
            if not 0 < number <= len(self._references):
                raise FormatError(f"refers to R object {number:,} of {len(self._references):,}")
            return self._references[number - 1]
        if code == Type.NULL:
            return self._null
        if code in _CELLS:
            return self._cells(flags, depth)
        if flags & _HAS_TAG:
            raise FormatError(f"has a tag on an R object of type {code}")
        node = self._body(code, depth)
        if flags & _HAS_ATTRIBUTES or code in (Type.ENVIRONMENT, Type.ALTREP):
            node.attributes = self._object(depth).tagged()
        return node

    def _body(self, code: int, depth: int) -> Node:
        if code in _NUMBERS:
            length, dtype = self._length(), self._dtypes[code]
            values = Numbers(self._reader.numbers(length, dtype), length, dtype)
            return self._node(_NUMBERS[code][0], values)
        if code == Type.CHARACTER:
            return self._node("character", self._strings(self._length()))
        if code in (Type.LIST, Type.EXPRESSION):
            items = [self._object(depth) for _ in range(self._length())]
            return self._node("list" if code == Type.LIST else "expression", items)
        if code == Type.SYMBOL:
            name = self._strings(1).load()[0]
            return self._registered(self._node("NULL" if name == _NULL_SLOT else "symbol", name))
        if code == Type.S4:
            return self._node("S4")
        if code == Type.ALTREP:
            return self._altrep(self._object(depth), self._object(depth))
        if code == Type.ENVIRONMENT:
            return self._environment(depth)
        return self._skip_code(code, depth)

    def _length(self) -> int:
        if (length := self._integer()) == -1:  # a long vector
            length = self._integer() << 32 | self._integer() & 0xFFFFFFFF
        return self._reader.checked_length(length)

    def _strings(self, length: int) -> Strings:
        place, has_missing = self._reader.strings(length)
        return Strings(place, length, self._stream, has_missing)

    def _cells(self, flags: int, depth: int) -> Node:
        """A pairlist as (tag, value) pairs. A tail that is not NULL is added without a tag."""
        cells: list[tuple[str | None, Node]] = []
        node = self._node(_CELLS[flags & 0xFF], cells)
        while flags & 0xFF in _CELLS:
            if flags & _HAS_ATTRIBUTES:
                attributes = self._object(depth).tagged()
                node.attributes = node.attributes if cells else attributes
            tag = self._object(depth) if flags & _HAS_TAG else self._null
            cells.append((tag.payload if tag.kind == "symbol" else None, self._object(depth)))
            flags = self._integer()
        if (last := self._object(depth, flags)) is not self._null:
            cells.append((None, last))
        return node

    def _environment(self, depth: int) -> Node:
        variables: dict[str, Node] = {}
        node = self._registered(self._node("environment", variables))
        self._integer()  # whether it is locked
        _enclosure, frame, table = self._object(depth), self._object(depth), self._object(depth)
        for chain in table.payload if table.kind == "list" else [frame]:
            variables |= chain.tagged()
        return node

    def _altrep(self, description: Node, state: Node) -> Node:
        """An ALTREP vector. One that base R does not define fails only where it is used."""
        name = description.payload[0][1].payload if description.kind == "pairlist" else None
        name = name if isinstance(name, str) else "?"
        parts = [part for _, part in state.payload] if state.kind == "pairlist" else []
        if name in ("compact_intseq", "compact_realseq") and state.kind == "double":
            is_integer = name == "compact_intseq"
            values = Sequence(state.payload, self._stream, is_integer=is_integer)
            return self._node("integer" if is_integer else "double", values)
        if name.startswith("wrap_") and parts and parts[0].is_vector:
            return self._node(parts[0].kind, parts[0].payload)
        kinds = [part.kind for part in parts]
        if name == "deferred_string" and kinds in (["integer", "integer"], ["double", "integer"]):
            return self._node("character", PrintedNumbers(parts[0].payload, parts[1].payload))
        return self._node(f"ALTREP {name}")

    def _skip_code(self, code: int, depth: int) -> Node:
        if code in _CONSTANTS:
            return self._node(_CONSTANTS[code], {} if _CONSTANTS[code] == "environment" else None)
        if code in _NAMED:
            self._integer()  # always zero
            self._strings(self._length())
            return self._registered(self._node("environment", {}))
        if code in (Type.SPECIAL, Type.BUILTIN):
            self._reader.text(self._integer())
            return self._node("function", [])
        if code == Type.POINTER:
            node = self._registered(self._node("externalptr"))
            _protected, _tag = self._object(depth), self._object(depth)
            return node
        if code == Type.WEAK_REFERENCE:
            return self._registered(self._node("weakref"))
        if code == Type.BYTE_CODE:
            self._reader.checked_length(self._integer())  # how many cells occur more than once
            self._byte_code(depth)
            return self._node("bytecode")
        raise FormatError(f"has an R object of the unknown type {code}")

    def _byte_code(self, depth: int) -> None:
        self._object(depth)  # the instructions
        for _ in range(self._reader.checked_length(self._integer())):
            if (code := self._integer()) == Type.BYTE_CODE:
                self._byte_code(depth + 1)
            else:
                self._constant(code, depth + 1)

    def _constant(self, code: int, depth: int) -> None:
        """In byte code, a type comes before each value, and cells have types of their own."""
        while code in _CODE_CELLS or code == Type.CELL_TO_REPEAT:
            if code == Type.CELL_TO_REPEAT:
                _number, code = self._integer(), self._integer()
            if code in _CODE_CELLS_WITH_ATTRIBUTES:
                self._object(depth)
            self._object(depth)  # the tag
            self._constant(self._integer(), depth + 1)
            code = self._integer()
        if code == Type.REPEATED_CELL:
            self._integer()
        else:
            self._object(depth)
