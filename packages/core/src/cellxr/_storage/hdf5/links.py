"""The names in a group, from a symbol table, link messages or a heap of links."""

from __future__ import annotations

from typing import NamedTuple

from cellxr._storage.hdf5.btree2 import BTree2
from cellxr._storage.hdf5.fractal_heap import FractalHeap
from cellxr._storage.hdf5.header import Header, Kind
from cellxr._storage.hdf5.storage import Cursor, Storage, damaged, decode_name

_HARD, _SOFT, _EXTERNAL = 0, 1, 64
_LINK_NAME_RECORDS = 5
_CACHED_SOFT_LINK = 2
_TABLE = "symbol table"


class External(NamedTuple):
    file: str
    path: str


class Link(NamedTuple):
    name: bytes
    #: An address, a soft link's path, a place in another file, or `None` if user-defined.
    target: int | str | External | None
    creation_order: int = 0


def is_group(header: Header) -> bool:
    return header.has(Kind.SYMBOL_TABLE) or header.has(Kind.LINK_INFO)


def read_links(header: Header) -> dict[str, Link]:
    """Links in creation order if the group tracks it, otherwise by name, as h5py lists them."""
    return header.storage.objects.get(("links", header.address), lambda: _load(header))


def _load(header: Header) -> dict[str, Link]:
    if info := header.find(Kind.LINK_INFO):
        links = _new_links(header, info)
    else:
        links = _SymbolTable(header.storage, header.require(Kind.SYMBOL_TABLE)).links()
    links.sort(key=lambda link: (link.creation_order, link.name))
    by_name = {decode_name(link.name): link for link in links}
    if len(by_name) < len(links) or any(not name or "/" in name for name in by_name):
        raise damaged("group", "a name is repeated, empty or has a slash")
    return by_name


def _new_links(header: Header, info: Cursor) -> list[Link]:
    storage = header.storage
    info.version(0)
    tracks_order = info.uint(1) & 0x01
    info.take(8 * tracks_order)
    if (heap := info.optional_address()) is None:
        bodies = [message.body for message in header.all(Kind.LINK)]
    else:
        records = BTree2(storage, info.address(), _LINK_NAME_RECORDS).records()
        bodies = FractalHeap.at(storage, heap).objects([record[4:] for record in records])
    links = [_parse_link(Cursor(storage, body, "link")) for body in bodies]
    return links if tracks_order else [link._replace(creation_order=0) for link in links]


def _parse_link(cursor: Cursor) -> Link:
    cursor.version(1)
    flags = cursor.uint(1)
    kind = cursor.uint(1) if flags & 0x08 else _HARD
    order = cursor.uint(8) if flags & 0x04 else 0
    _character_set = cursor.take(1 if flags & 0x10 else 0)
    name = cursor.take(cursor.uint(1 << (flags & 0x03)))
    if kind == _HARD:
        return Link(name, cursor.address(), order)
    if kind == _SOFT:
        return Link(name, decode_name(cursor.take(cursor.uint(2))), order)
    if kind == _EXTERNAL:
        cursor.take(3)
        file, path = decode_name(cursor.terminated()), decode_name(cursor.terminated())
        return Link(name, External(file, path), order)
    return Link(name, None, order)


class _SymbolTable:
    """A version 1 B-tree whose leaves point to symbol nodes, with the names in a local heap."""

    def __init__(self, storage: Storage, message: Cursor) -> None:
        self._storage = storage
        self._tree, self._heap = message.address(), message.address()
        self._names = self._read_heap()

    def links(self) -> list[Link]:
        nodes = self._storage.each(self._read_symbols, self._symbol_nodes())
        links = [link for node in nodes for link in node]
        names = [link.name for link in links]
        if names != sorted(names):
            raise damaged(_TABLE, "its names are out of order")
        return links

    def _read_heap(self) -> bytes:
        storage = self._storage
        size = 8 + 2 * storage.length_size + storage.offset_size
        cursor = storage.read(self._heap, size, "local heap").expect(b"HEAP")
        cursor.version(0)
        cursor.take(3)
        size, _free_list = cursor.length(), cursor.length()
        return storage.read(cursor.address(), size, "local heap").data

    def _name(self, offset: int) -> bytes:
        cursor = Cursor(self._storage, self._names, "local heap")
        cursor.position = min(offset, len(self._names))
        return cursor.terminated()

    def _symbol_nodes(self) -> list[tuple[int, int]]:
        """The address of each symbol node, and where the heap holds its last name."""
        level, children = self._read_node(self._tree)
        seen = {self._tree}
        while True:
            addresses = [address for address, _ in children]
            if not seen.isdisjoint(addresses) or len(set(addresses)) < len(addresses):
                raise damaged(_TABLE, "a node is linked twice")
            if level == 0:
                return children
            seen.update(addresses)
            level -= 1
            nodes = self._storage.each(self._read_node, addresses)
            if any(node_level != level for node_level, _ in nodes):
                raise damaged(_TABLE, "a node is at the wrong level")
            children = [child for _, node in nodes for child in node]

    def _read_node(self, address: int) -> tuple[int, list[tuple[int, int]]]:
        storage = self._storage
        size = 8 + (2 * storage.group_k + 2) * (storage.offset_size + storage.length_size)
        cursor = storage.read_up_to(address, size, _TABLE).expect(b"TREE\0")
        level, count = cursor.uint(1), cursor.uint(2)
        cursor.take(2 * storage.offset_size + storage.length_size)
        return level, [(cursor.address(), cursor.length()) for _ in range(count)]

    def _read_symbols(self, node: tuple[int, int]) -> list[Link]:
        storage, (address, last_name) = self._storage, node
        size = 8 + 2 * storage.symbol_k * (storage.length_size + storage.offset_size + 24)
        cursor = storage.read_up_to(address, size, _TABLE).expect(b"SNOD\1\0")
        links = [self._parse_symbol(cursor) for _ in range(cursor.uint(2))]
        if not links or links[-1].name != self._name(last_name):
            raise cursor.damaged("a node has lost names")
        return links

    def _parse_symbol(self, cursor: Cursor) -> Link:
        name, address = self._name(cursor.length()), cursor.optional_address()
        cached = cursor.uint(8) & 0xFFFFFFFF
        soft_target = cursor.uint(16) & 0xFFFFFFFF
        if cached == _CACHED_SOFT_LINK:
            return Link(name, decode_name(self._name(soft_target)))
        if address is None:
            raise cursor.damaged("a name leads nowhere")
        return Link(name, address)
