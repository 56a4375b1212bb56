"""Attributes, from an object's header or from its heap. Values are decoded when asked for."""

from __future__ import annotations

import math
import struct
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from cellxr._base.errors import blaming
from cellxr._storage.hdf5.btree2 import BTree2
from cellxr._storage.hdf5.datatype_message import parse_datatype
from cellxr._storage.hdf5.datatypes import VariableString, as_table
from cellxr._storage.hdf5.fractal_heap import FractalHeap
from cellxr._storage.hdf5.header import SHARED, Header, Kind, Message, open_message, parse_cached
from cellxr._storage.hdf5.messages import parse_dataspace
from cellxr._storage.hdf5.objects import Hdf5Object
from cellxr._storage.hdf5.storage import Cursor, damaged, decode_name, padded

_ATTRIBUTE_NAME_RECORDS = 8
_FLAGS_AND_SIZES = struct.Struct("<BHHH")


class _Attribute(NamedTuple):
    creation_order: int
    name: bytes
    datatype: Message
    dataspace: Message
    data: bytes


class Attributes(Mapping[str, Any]):
    """Scalars come as NumPy scalars or `str`, and an attribute with no dataspace as `None`."""

    def __init__(self, obj: Hdf5Object) -> None:
        self._object = obj
        self._parsed: dict[str, _Attribute] | None = None

    @property
    def _stored(self) -> dict[str, _Attribute]:
        if self._parsed is None:
            with (obj := self._object).blamed():
                key = "attributes", obj.address
                self._parsed = obj.storage.objects.get(key, lambda: _read_attributes(obj.header))
        return self._parsed

    def __getitem__(self, name: str) -> Any:
        attribute, storage = self._stored[name], self._object.storage
        with blaming(self._object.label, f"{self._object.name or '/'} (attribute {name})"):
            space = parse_cached(storage, attribute.dataspace, parse_dataspace)
            if space.is_null:
                return None
            datatype = parse_cached(storage, attribute.datatype, parse_datatype)
            cursor = Cursor(storage, attribute.data, "attribute message")
            if isinstance(datatype, VariableString) and not space.shape:  # as nearly all are
                return datatype.decode_one(cursor, self._object)
            table = as_table(cursor.take(math.prod(space.shape) * datatype.size), datatype.size)
            return datatype.decode(table, self._object).reshape(space.shape + datatype.shape)[()]

    def __contains__(self, name: object) -> bool:
        return name in self._stored

    def __iter__(self) -> Iterator[str]:
        return iter(self._stored)

    def __len__(self) -> int:
        return len(self._stored)

    def __repr__(self) -> str:
        return f"<Attributes of {self._object.name or '/'!r}>"


def _read_attributes(header: Header) -> dict[str, _Attribute]:
    messages = header.all(Kind.ATTRIBUTE) + _dense_messages(header)
    attributes = [
        _parse(open_message(header.storage, m), m.creation_order * header.tracks_attribute_order)
        for m in messages
    ]
    by_name = {decode_name(attribute.name): attribute for attribute in sorted(attributes)}
    if len(by_name) < len(attributes):
        raise damaged("object header", "an attribute's name is repeated")
    return by_name


def _dense_messages(header: Header) -> list[Message]:
    if (info := header.find(Kind.ATTRIBUTE_INFO)) is None:
        return []
    info.version(0)
    info.take(2 * (info.uint(1) & 0x01))
    if (heap := info.optional_address()) is None:
        return []
    records = BTree2(header.storage, info.address(), _ATTRIBUTE_NAME_RECORDS).records()
    own = [record[:8] for record in records if not record[8] & SHARED]
    bodies = dict(zip(own, FractalHeap.at(header.storage, heap).objects(own), strict=True))
    messages = []
    for record in records:
        heap_id, flags, order = record[:8], record[8], int.from_bytes(record[9:13], "little")
        # Convert a shared attribute to the form that it would have in an object header.
        body = b"\x03\x01" + heap_id if flags & SHARED else bodies[heap_id]
        messages.append(Message(Kind.ATTRIBUTE, flags, order, body))
    return messages


def _parse(cursor: Cursor, creation_order: int) -> _Attribute:
    version = cursor.version(1, 2, 3)
    flags, *sizes = _FLAGS_AND_SIZES.unpack(cursor.take(_FLAGS_AND_SIZES.size))
    _character_set = cursor.take(1 if version == 3 else 0)
    alignment, flags = (8, 0) if version == 1 else (1, flags)
    name, datatype, dataspace = [cursor.take(padded(size, alignment))[:size] for size in sizes]
    return _Attribute(
        creation_order,
        name.partition(b"\0")[0],
        Message(Kind.DATATYPE, SHARED if flags & 0x01 else 0, 0, datatype),
        Message(Kind.DATASPACE, SHARED if flags & 0x02 else 0, 0, dataspace),
        cursor.take(cursor.remaining),
    )
