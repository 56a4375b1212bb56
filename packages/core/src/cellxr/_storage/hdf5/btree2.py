"""Version 2 B-trees, which index dense links and attributes, huge heap objects and some chunks."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from cellxr._storage.hdf5.storage import Cursor, Storage, bytes_to_hold, damaged

_WHAT = "B-tree"
_NODE_OVERHEAD = 10
_MAX_DEPTH = 32

#: Whether to enter the subtree between two records. `None` is an open end.
Wanted = Callable[[bytes | None, bytes | None], bool]


class _Node(NamedTuple):
    records: list[bytes]
    #: The address and the number of records of each child.
    children: list[tuple[int, int]]


class _Visit(NamedTuple):
    address: int
    n_records: int
    low: bytes | None
    high: bytes | None


class BTree2:
    def __init__(self, storage: Storage, address: int, *types: int) -> None:
        self._storage = storage
        self._address = address
        size = 22 + storage.offset_size + storage.length_size
        cursor = storage.read(address, size, _WHAT).expect(b"BTHD")
        cursor.version(0)
        self.type, self._node_size = cursor.uint(1), cursor.uint(4)
        self.record_size, self._depth = cursor.uint(2), cursor.uint(2)
        cursor.take(2)
        self._root, self._root_records = cursor.optional_address(), cursor.uint(2)
        cursor.length()
        cursor.verify()
        fits = 0 < self.record_size <= self._node_size - _NODE_OVERHEAD
        if self.type not in types or not fits or self._depth > _MAX_DEPTH:
            raise cursor.damaged("its type or its sizes are wrong")
        self._measure_pointers()

    def _measure_pointers(self) -> None:
        """The widths of the counts beside a child's address follow from the nodes' capacity."""
        room = self._node_size - _NODE_OVERHEAD
        below = room // self.record_size
        self._count_size = bytes_to_hold(below)
        self._total_sizes = [0]
        for _ in range(self._depth):
            pointer = self._storage.offset_size + self._count_size + self._total_sizes[-1]
            capacity = (room - pointer) // (self.record_size + pointer)
            below = (capacity + 1) * below + capacity
            self._total_sizes.append(bytes_to_hold(below))

    def records(self, wanted: Wanted | None = None) -> list[bytes]:
        """The records of all nodes, or of the wanted ones, in no order."""
        visits = [] if self._root is None else [_Visit(self._root, self._root_records, None, None)]
        records: list[bytes] = []
        seen: set[int] = set()
        for depth in range(self._depth, -1, -1):
            below = []
            for visit, node in zip(visits, self._level(visits, depth, seen), strict=True):
                records += node.records
                bounds = [visit.low, *node.records, visit.high]
                below += [_Visit(*c, bounds[i], bounds[i + 1]) for i, c in enumerate(node.children)]
            visits = [v for v in below if wanted is None or wanted(v.low, v.high)]
        return records

    def _level(self, visits: list[_Visit], depth: int, seen: set[int]) -> list[_Node]:
        addresses = [visit.address for visit in visits]
        expected = len(seen) + len(addresses)
        seen.update(addresses)
        if len(seen) != expected:
            raise damaged(_WHAT, "a node is linked twice")
        return self._storage.nodes(
            (_WHAT, self._address, depth),
            addresses,
            [self._node_size] * len(addresses),
            _WHAT,
            lambda cursor, i: self._parse(cursor, visits[i].n_records, depth),
        )

    def _parse(self, cursor: Cursor, n_records: int, depth: int) -> _Node:
        cursor.expect((b"BTIN" if depth else b"BTLF") + bytes([0, self.type]))
        records = [cursor.take(self.record_size) for _ in range(n_records)]
        children = []
        for _ in range(n_records + 1 if depth else 0):
            children.append((cursor.address(), cursor.uint(self._count_size)))
            cursor.take(self._total_sizes[depth - 1])
        cursor.verify()
        return _Node(records, children)
