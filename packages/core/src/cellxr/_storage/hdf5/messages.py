"""The messages that give an array's shape, fill value and place in the file."""

from __future__ import annotations

from dataclasses import dataclass
from enum import IntEnum
from typing import NamedTuple

from cellxr._storage.hdf5.header import Header, Kind
from cellxr._storage.hdf5.storage import Cursor, Storage

_MAX_RANK = 32
_MAX_LENGTH = 1 << 62
_NULL_SPACE = 2


class Dataspace(NamedTuple):
    shape: tuple[int, ...]
    #: `None` where an axis is unlimited.
    max_shape: tuple[int | None, ...]
    is_null: bool


class LayoutClass(IntEnum):
    COMPACT = 0
    CONTIGUOUS = 1
    CHUNKED = 2
    VIRTUAL = 3


class IndexType(IntEnum):
    BTREE_1 = 0
    SINGLE = 1
    IMPLICIT = 2
    FIXED_ARRAY = 3
    EXTENSIBLE_ARRAY = 4
    BTREE_2 = 5


#: Bytes of index settings to skip in the message: the index's own header repeats them.
_INDEX_SETTINGS = {IndexType.FIXED_ARRAY: 1, IndexType.EXTENSIBLE_ARRAY: 5, IndexType.BTREE_2: 6}


@dataclass
class LayoutMessage:
    kind: LayoutClass
    #: The address of the values or of the chunk index; `None` if nothing was written.
    address: int | None = None
    #: The size of contiguous values or of a single filtered chunk, if the message says.
    size: int | None = None
    compact: bytes = b""
    chunks: tuple[int, ...] = ()
    item_size: int = 0
    index: IndexType = IndexType.BTREE_1
    single_mask: int = 0
    filters_edges: bool = True


def parse_dataspace(storage: Storage, cursor: Cursor) -> Dataspace:
    version, rank, flags, kind = cursor.version(1, 2), *cursor.take(3)
    cursor.take(4 if version == 1 else 0)
    is_null = version == 2 and kind == _NULL_SPACE
    shape = tuple(cursor.length() for _ in range(rank))
    limits = tuple(cursor.length() for _ in range(rank)) if flags & 0x01 else shape
    if rank > _MAX_RANK or (is_null and rank) or cursor.remaining >= 8:
        raise cursor.damaged("its number of axes is wrong")
    if any(n > limit or n >= _MAX_LENGTH for n, limit in zip(shape, limits, strict=True)):
        raise cursor.damaged(f"shape {shape} is past its maximum")
    unlimited = (1 << 8 * storage.length_size) - 1
    return Dataspace(shape, tuple(None if n == unlimited else n for n in limits), is_null)


def read_fill_value(header: Header, item_size: int) -> bytes | None:
    """The stored bytes of the value of unwritten items, if they are not all zero."""
    if cursor := header.find(Kind.FILL_VALUE):
        is_new = cursor.version(1, 2, 3) == 3
        if not (cursor.uint(1) & 0x20 if is_new else cursor.take(3)[2]):
            return None
    elif (cursor := header.find(Kind.OLD_FILL_VALUE)) is None:
        return None
    size = cursor.uint(4)
    if size in (0, 0xFFFFFFFF):
        return None
    if size != item_size:
        raise cursor.damaged("its size is not the datatype's")
    return cursor.take(size)


def parse_layout(cursor: Cursor) -> LayoutMessage:
    version = cursor.version(1, 2, 3, 4, 5)
    if version < 3:
        return _oldest_layout(cursor)
    layout = LayoutMessage(
        _layout_class(cursor, LayoutClass.VIRTUAL if version > 3 else LayoutClass.CHUNKED)
    )
    if layout.kind == LayoutClass.COMPACT:
        layout.compact = cursor.take(cursor.uint(2))
    elif layout.kind == LayoutClass.CONTIGUOUS:
        layout.address, layout.size = cursor.optional_address(), cursor.length()
    elif layout.kind == LayoutClass.CHUNKED and version == 3:
        rank, layout.address = cursor.uint(1), cursor.optional_address()
        _read_chunks(cursor, layout, rank, 4)
    elif layout.kind == LayoutClass.CHUNKED:
        _read_indexed_chunks(cursor, layout)
    return layout


def _layout_class(cursor: Cursor, last: LayoutClass) -> LayoutClass:
    if (kind := cursor.uint(1)) > last:
        raise cursor.damaged(f"class {kind} is unknown")
    return LayoutClass(kind)


def _oldest_layout(cursor: Cursor) -> LayoutMessage:
    rank, layout = cursor.uint(1), LayoutMessage(_layout_class(cursor, LayoutClass.CHUNKED))
    cursor.take(5)
    if layout.kind != LayoutClass.COMPACT:
        layout.address = cursor.optional_address()
    if layout.kind == LayoutClass.CHUNKED:
        _read_chunks(cursor, layout, rank, 4)
    elif layout.kind == LayoutClass.COMPACT:
        cursor.take(4 * rank)
        layout.compact = cursor.take(cursor.uint(4))
    return layout


def _read_chunks(cursor: Cursor, layout: LayoutMessage, rank: int, width: int) -> None:
    """The item size is stored as one more axis."""
    lengths = [cursor.uint(width) for _ in range(rank)]
    if rank < 2 or not all(lengths):
        raise cursor.damaged("its chunks are empty")
    layout.chunks, layout.item_size = tuple(lengths[:-1]), lengths[-1]


def _read_indexed_chunks(cursor: Cursor, layout: LayoutMessage) -> None:
    flags, rank, width = cursor.take(3)
    _read_chunks(cursor, layout, rank, width)
    if not IndexType.SINGLE <= (index := cursor.uint(1)) <= IndexType.BTREE_2:
        raise cursor.damaged(f"chunk index type {index} is unknown")
    layout.index, layout.filters_edges = IndexType(index), not flags & 0x01
    if layout.index == IndexType.SINGLE and flags & 0x02:
        layout.size, layout.single_mask = cursor.length(), cursor.uint(4)
    cursor.take(_INDEX_SETTINGS.get(layout.index, 0))
    layout.address = cursor.optional_address()
