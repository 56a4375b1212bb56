"""The version 1 B-tree of chunks, which nearly all real files use.

It has no checksums, and a chunk that it fails to find would read as the fill value. So each node
is checked against its parent, and more strictly before a chunk is declared absent.
"""

from __future__ import annotations

from itertools import pairwise
from typing import NamedTuple

import numpy as np

from cellxr._storage.hdf5.storage import Cursor, Storage, damaged, uints

_WHAT = "chunk index"
_SIGNATURE = b"TREE\1"


class _Node(NamedTuple):
    level: int
    has_siblings: bool
    #: The first chunk below each child, and one more key that closes the node.
    keys: np.ndarray
    #: The address, stored size and filter mask of each child.
    entries: np.ndarray
    #: A closing key with a size is really an entry, which the node's count leaves out.
    closing_size: int


class _Visit(NamedTuple):
    address: int
    #: The wanted chunks that can only be below this node.
    part: slice
    #: The parent's keys on either side. The last child of each level has no upper bound.
    low: bytes = b""
    high: bytes = b""
    is_last: bool = True
    #: Whether all nodes above begin and end exactly as their parents say.
    is_tight: bool = True


def sort_keys(positions: np.ndarray) -> np.ndarray:
    """Rows of integers as byte strings that sort as the rows do."""
    return positions.astype(">u8", order="C").view(f"S{8 * positions.shape[1]}")[:, 0]


class ChunkBTree:
    def __init__(
        self, storage: Storage, address: int, shape: tuple[int, ...], chunks: tuple[int, ...]
    ) -> None:
        self._storage, self._address = storage, address
        self._owner = _WHAT, shape, chunks
        self._shape, self._chunks = np.array(shape, np.uint64), np.array(chunks, np.uint64)
        self._key_size = 16 + 8 * len(shape)
        self._entry_size = self._key_size + storage.offset_size
        entries_size = 2 * storage.chunk_k * self._entry_size
        self._node_size = 8 + 2 * storage.offset_size + entries_size + self._key_size

    def find(self, coords: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The address, size and filter mask of the chunks at these ascending grid positions."""
        # Keys have one more axis, the bytes of an item. Only a closing key is not zero there.
        positions = np.zeros((len(coords), len(self._chunks) + 1), np.uint64)
        positions[:, :-1] = coords.astype(np.uint64) * self._chunks
        wanted = sort_keys(positions)
        found = np.zeros((3, len(wanted)), np.uint64)
        found[0] = self._storage.undefined
        (root,) = self._load([self._address])
        self._check_root(root)
        visits = [_Visit(self._address, slice(0, len(wanted)), root.keys[0], root.keys[-1])]
        for level in range(root.level, -1, -1) if len(root.keys) > 1 else ():
            below = []
            for visit, node in zip(visits, self._load([v.address for v in visits]), strict=True):
                visit = _checked(visit, node, level)
                if level:
                    below += _descend(visit, node, wanted)
                else:
                    _collect(visit, node, wanted, found)
            visits = below
        if root.closing_size and (found[0] == self._storage.undefined).any():
            raise damaged(_WHAT, "its root has lost entries")
        return found[0], found[1], found[2]

    def _check_root(self, root: _Node) -> None:
        count = len(root.keys) - 1
        if root.has_siblings or (root.level and not count):
            raise damaged(_WHAT, "its root is not one")
        grid = np.ceil(self._shape / self._chunks)
        # A root that wrongly claims to be a leaf would pass its children off as chunks.
        if root.level == 0 and 0 < count < grid.prod():
            first = self._storage.read_up_to(int(root.entries[0, 0]), 6, _WHAT)
            if first.data.startswith(_SIGNATURE):
                raise damaged(_WHAT, "a node is at the wrong level")

    def _load(self, addresses: list[int]) -> list[_Node]:
        sizes = [self._node_size] * len(addresses)
        return self._storage.nodes(self._owner, addresses, sizes, _WHAT, self._parse)

    def _parse(self, cursor: Cursor, _position: int) -> _Node:
        offset_size = self._storage.offset_size
        cursor.expect(_SIGNATURE)
        level, count = cursor.uint(1), cursor.uint(2)
        siblings = cursor.optional_address(), cursor.optional_address()
        data = cursor.take(count * self._entry_size + self._key_size) + bytes(offset_size)
        table = np.frombuffer(data, np.uint8).reshape(count + 1, self._entry_size)
        words = table[:, : self._key_size].copy().view("<u8")
        keys, starts = sort_keys(words[:, 1:]), words[:-1, 1:-1]
        if (keys[1:-1] <= keys[:-2]).any() or words[:-1, -1].any():
            raise cursor.damaged("its keys are out of order")
        if level == 0 and ((starts % self._chunks).any() or (starts >= self._shape).any()):
            raise cursor.damaged("a chunk is off the grid or outside the dataset")
        entries = np.stack(
            [uints(table, self._key_size, offset_size), words[:, 0] & 0xFFFFFFFF, words[:, 0] >> 32]
        )
        if (entries[0, :-1] >= self._storage.size).any():
            raise cursor.damaged("an entry lies outside the file")
        return _Node(level, siblings != (None, None), keys, entries[:, :-1], int(entries[1, -1]))


def _checked(visit: _Visit, node: _Node, level: int) -> _Visit:
    if node.level != level or len(node.keys) < 2:
        raise damaged(_WHAT, "a node is empty or at the wrong level")
    if node.keys[0] < visit.low or (not visit.is_last and node.keys[-2] >= visit.high):
        raise damaged(_WHAT, "a node disagrees with its parent")
    is_tight = node.keys[0] == visit.low and node.keys[-1] == visit.high
    return visit._replace(is_tight=visit.is_tight and is_tight)


def _descend(visit: _Visit, node: _Node, wanted: np.ndarray) -> list[_Visit]:
    cuts = np.searchsorted(wanted[visit.part], node.keys[1:-1]) + visit.part.start
    edges = [visit.part.start, *cuts.tolist(), visit.part.stop]
    keys, addresses = node.keys.tolist(), node.entries[0].tolist()
    return [
        _Visit(
            addresses[i],
            slice(start, stop),
            keys[i],
            keys[i + 1],
            visit.is_last and i == len(cuts),
            visit.is_tight,
        )
        for i, (start, stop) in enumerate(pairwise(edges))
        if stop > start
    ]


def _collect(visit: _Visit, leaf: _Node, wanted: np.ndarray, found: np.ndarray) -> None:
    keys, mine = leaf.keys[:-1], wanted[visit.part]
    slots = np.minimum(np.searchsorted(keys, mine), len(keys) - 1)
    is_there = keys[slots] == mine
    if not (visit.is_tight or is_there.all()):
        raise damaged(_WHAT, "a chunk is missing where a node disagrees with its parent")
    found[:, visit.part][:, is_there] = leaf.entries[:, slots[is_there]]
