"""Object headers: the list of messages that describes a group, a dataset or a datatype."""

from __future__ import annotations

import struct
from collections.abc import Callable, Iterator
from enum import IntEnum
from functools import cache
from typing import NamedTuple, TypeVar

from cellxr._storage.hdf5.fractal_heap import FractalHeap
from cellxr._storage.hdf5.storage import Cursor, Storage, UnsupportedError, damaged

T = TypeVar("T")
_WHAT = "object header"
_OLD_MESSAGE_HEAD = struct.Struct("<HHB3x")  # kind, size, flags
_FIRST_READ = 512
_LAST_KNOWN_KIND = 0x18
SHARED = 0x02
_FAIL_IF_UNKNOWN = 0x80


class Kind(IntEnum):
    PADDING = 0x00
    DATASPACE = 0x01
    LINK_INFO = 0x02
    DATATYPE = 0x03
    OLD_FILL_VALUE = 0x04
    FILL_VALUE = 0x05
    LINK = 0x06
    EXTERNAL_FILES = 0x07
    LAYOUT = 0x08
    FILTER_PIPELINE = 0x0B
    ATTRIBUTE = 0x0C
    SHARED_TABLE = 0x0F
    CONTINUATION = 0x10
    SYMBOL_TABLE = 0x11
    BTREE_K = 0x13
    ATTRIBUTE_INFO = 0x15


class Message(NamedTuple):
    kind: int
    flags: int
    creation_order: int
    body: bytes


class Header:
    """The messages of one object."""

    def __init__(self, storage: Storage, address: int) -> None:
        self.storage = storage
        self.address = address
        self.tracks_attribute_order = False
        self._by_kind: dict[int, list[Message]] = {}
        for message in self._read():
            self._by_kind.setdefault(message.kind, []).append(message)

    def has(self, kind: Kind) -> bool:
        return kind in self._by_kind

    def all(self, kind: Kind) -> list[Message]:
        return list(self._by_kind.get(kind, ()))

    def find(self, kind: Kind) -> Cursor | None:
        messages = self.all(kind)
        if len(messages) > 1:
            raise damaged(_WHAT, f"it has more than one {_describe(kind)}")
        return open_message(self.storage, messages[0]) if messages else None

    def require(self, kind: Kind) -> Cursor:
        if (cursor := self.find(kind)) is None:
            raise damaged(_WHAT, f"it has no {_describe(kind)}")
        return cursor

    def _read(self) -> list[Message]:
        prefix = self.storage.read_up_to(self.address, _FIRST_READ, _WHAT)
        is_new = prefix.data.startswith(b"OHDR")
        blocks = [self._new_first_block(prefix) if is_new else self._old_first_block(prefix)]
        parse = self._new_messages if is_new else self._old_messages
        messages: list[Message] = []
        seen: set[int] = set()
        total = 0
        while blocks:
            found = [message for block in blocks for message in parse(block)]
            messages += [message for message in found if message.kind != Kind.PADDING]
            extents = [self._extent(m) for m in found if m.kind == Kind.CONTINUATION]
            for address, size in extents:
                total += size
                if address in seen or total > self.storage.size:
                    raise damaged(_WHAT, "its continuations overlap or outgrow the file")
                seen.add(address)
            blocks = self.storage.each(lambda extent: self.storage.read(*extent, _WHAT), extents)
            if is_new:
                blocks = [_without_checksum(block.expect(b"OCHK")) for block in blocks]
        if any(m.kind > _LAST_KNOWN_KIND and m.flags & _FAIL_IF_UNKNOWN for m in messages):
            raise UnsupportedError("needs a feature of a newer HDF5 version")
        return messages

    def _extent(self, continuation: Message) -> tuple[int, int]:
        cursor = Cursor(self.storage, continuation.body, _WHAT)
        return cursor.address(), cursor.length()

    def _old_first_block(self, prefix: Cursor) -> Cursor:
        prefix.version(1)
        prefix.take(7)
        size = prefix.uint(4)
        prefix.take(4)
        return self._resized(prefix, size)

    def _new_first_block(self, prefix: Cursor) -> Cursor:
        prefix.expect(b"OHDR").version(2)
        flags = prefix.uint(1)
        self.tracks_attribute_order = bool(flags & 0x04)
        times, attribute_limits = 16 * bool(flags & 0x20), 4 * bool(flags & 0x10)
        prefix.take(times + attribute_limits)
        return _without_checksum(self._resized(prefix, prefix.uint(1 << (flags & 0x03)) + 4))

    def _resized(self, prefix: Cursor, remaining: int) -> Cursor:
        size = prefix.position + remaining
        if size > len(prefix.data):
            prefix.data = self.storage.read(self.address, size, _WHAT).data
        prefix.data = prefix.data[:size]
        return prefix

    def _old_messages(self, block: Cursor) -> Iterator[Message]:
        while block.remaining:
            kind, size, flags = _OLD_MESSAGE_HEAD.unpack(block.take(_OLD_MESSAGE_HEAD.size))
            if size % 8 or kind > 0xFF:
                raise block.damaged("a message is misaligned")
            yield Message(kind, flags, 0, block.take(size))

    def _new_messages(self, block: Cursor) -> Iterator[Message]:
        order_size = 2 * self.tracks_attribute_order
        while block.remaining >= 4 + order_size:
            kind, size, flags = block.uint(1), block.uint(2), block.uint(1)
            yield Message(kind, flags, block.uint(order_size), block.take(size))


def read_header(storage: Storage, address: int) -> Header:
    return storage.objects.get((_WHAT, address), lambda: Header(storage, address))


def apply_extension(storage: Storage) -> None:
    """Take the B-tree node sizes from the superblock extension, if they are there."""
    if storage.extension is None:
        return
    if cursor := read_header(storage, storage.extension).find(Kind.BTREE_K):
        cursor.version(0)
        storage.chunk_k, storage.group_k, storage.symbol_k = (cursor.uint(2) for _ in range(3))


def open_message(storage: Storage, message: Message) -> Cursor:
    """The body of a message, which if shared lies in another object or in a heap."""
    kind = Kind(message.kind)
    cursor = Cursor(storage, message.body, _describe(kind))
    if not message.flags & SHARED:
        return cursor
    version, location = cursor.version(1, 2, 3), cursor.uint(1)
    if version == 3 and location == 1:
        return Cursor(storage, shared_heap(storage, kind).object(cursor.take(8)), cursor.what)
    if version == 1:
        cursor.take(6 + storage.length_size)
    originals = read_header(storage, cursor.address()).all(kind)
    if len(originals) != 1 or originals[0].flags & SHARED:
        raise cursor.damaged("what it shares is missing")
    return Cursor(storage, originals[0].body, cursor.what)


def parse_cached(storage: Storage, message: Message, parse: Callable[[Storage, Cursor], T]) -> T:
    """Parse a message once: a file's attributes repeat the same few datatypes and dataspaces."""
    return storage.objects.get(message, lambda: parse(storage, open_message(storage, message)))


def shared_heap(storage: Storage, kind: Kind) -> FractalHeap:
    """The heap that holds the file's shared messages of this kind."""
    what = "table of shared messages"
    if storage.extension is None:
        raise damaged(what, "it is missing")
    messages = read_header(storage, storage.extension).all(Kind.SHARED_TABLE)
    cursor = Cursor(storage, messages[0].body if messages else b"", what)
    cursor.version(0)
    address, count = cursor.address(), cursor.uint(1)
    table = storage.read(address, 8 + count * (14 + 2 * storage.offset_size), what).expect(b"SMTB")
    heaps = []
    for _ in range(count):
        table.take(2)
        kinds = table.uint(2)
        table.take(10 + storage.offset_size)
        heaps.append((kinds, table.optional_address()))
    table.verify()
    bit = Kind.FILL_VALUE if kind == Kind.OLD_FILL_VALUE else kind
    for kinds, heap in heaps:
        if kinds >> bit & 1 and heap is not None:
            return FractalHeap.at(storage, heap)
    raise damaged(what, f"it has no heap for a {_describe(kind)}")


def _without_checksum(block: Cursor) -> Cursor:
    start = block.position
    block.take(block.remaining - 4)
    block.verify()
    block.data, block.position = block.data[:-4], start
    return block


@cache
def _describe(kind: Kind) -> str:
    return f"{kind.name.lower().replace('_', ' ')} message"
