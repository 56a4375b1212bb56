"""Fractal heaps, which hold the links and attributes of objects that have many or large ones."""

from __future__ import annotations

from functools import partial

from cellxr._storage.hdf5.btree2 import BTree2
from cellxr._storage.hdf5.checksums import lookup3
from cellxr._storage.hdf5.storage import (
    Cursor,
    Storage,
    UnsupportedError,
    bytes_to_hold,
    damaged,
)

_WHAT = "fractal heap"
_MANAGED, _HUGE, _TINY = range(3)
_LONGEST_SHORT_TINY_ID = 18
_HUGE_OBJECT_RECORDS = 1


class FractalHeap:
    @classmethod
    def at(cls, storage: Storage, address: int) -> FractalHeap:
        return storage.objects.get((_WHAT, address), lambda: cls(storage, address))

    def __init__(self, storage: Storage, address: int) -> None:
        self._storage = storage
        self._address = address
        size = 26 + 12 * storage.length_size + 3 * storage.offset_size
        cursor = storage.read(address, size, _WHAT).expect(b"FRHP")
        cursor.version(0)
        self._id_size, filters_size, flags = cursor.uint(2), cursor.uint(2), cursor.uint(1)
        if filters_size:
            raise UnsupportedError(
                "has a compressed table of links", remedy="Copy the file with h5repack."
            )
        self._has_checksums = bool(flags & 0x02)
        largest_object, _next_huge_id = cursor.uint(4), cursor.length()
        self._huge_index = cursor.optional_address()
        cursor.take(9 * storage.length_size + storage.offset_size)
        self._width = cursor.uint(2)
        self._first_size, self._largest_direct = cursor.length(), cursor.length()
        self._offset_size = (cursor.uint(2) + 7) // 8
        cursor.take(2)
        self._root, self._root_rows = cursor.optional_address(), cursor.uint(2)
        cursor.verify()
        powers = (self._width, self._first_size, self._largest_direct)
        if any(n.bit_count() != 1 for n in powers) or self._root_rows > 64:
            raise cursor.damaged("its block sizes are wrong")
        self._length_size = bytes_to_hold(min(self._largest_direct - 1, largest_object))

    def object(self, heap_id: bytes) -> bytes:
        return self.objects([heap_id])[0]

    def objects(self, heap_ids: list[bytes]) -> list[bytes]:
        cursors = [Cursor(self._storage, heap_id, _WHAT) for heap_id in heap_ids]
        kinds = [cursor.uint(1) >> 4 for cursor in cursors]
        if not set(kinds) <= {_MANAGED, _HUGE, _TINY}:
            raise damaged(_WHAT, "an object's type is unknown")
        found: dict[int, bytes] = {}
        for kind, read in ((_MANAGED, self._managed), (_HUGE, self._huge), (_TINY, self._tiny)):
            if chosen := [i for i in range(len(kinds)) if kinds[i] == kind]:
                found.update(zip(chosen, read([cursors[i] for i in chosen]), strict=True))
        return [found[i] for i in range(len(kinds))]

    def _tiny(self, ids: list[Cursor]) -> list[bytes]:
        extra = int(self._id_size > _LONGEST_SHORT_TINY_ID)
        return [c.take(((c.data[0] & 0x0F) << 8 * extra | c.uint(extra)) + 1) for c in ids]

    def _huge(self, ids: list[Cursor]) -> list[bytes]:
        storage = self._storage
        if self._id_size > storage.offset_size + storage.length_size:
            extents = [(cursor.address(), cursor.length()) for cursor in ids]
        else:
            index = self._huge_extents()
            keys = [cursor.uint(min(self._id_size - 1, 8)) for cursor in ids]
            if not all(key in index for key in keys):
                raise damaged(_WHAT, "a large object is missing")
            extents = [index[key] for key in keys]
        self._check_total(extents)
        return storage.each(lambda extent: storage.read(*extent, _WHAT).data, extents)

    def _huge_extents(self) -> dict[int, tuple[int, int]]:
        extents = {}
        if self._huge_index is not None:
            for record in BTree2(self._storage, self._huge_index, _HUGE_OBJECT_RECORDS).records():
                cursor = Cursor(self._storage, record, _WHAT)
                extent = cursor.address(), cursor.length()
                extents[cursor.length()] = extent
        return extents

    def _managed(self, ids: list[Cursor]) -> list[bytes]:
        extents = [(c.uint(self._offset_size), c.uint(self._length_size)) for c in ids]
        self._check_total(extents)
        homes = [self._home(offset) for offset, _ in extents]
        needed = list(set(homes))
        self._check_total([(address, size) for address, _, size in needed])
        blocks = dict(zip(needed, self._storage.each(self._direct_block, needed), strict=True))
        objects = []
        for home, (offset, size) in zip(homes, extents, strict=True):
            cursor = Cursor(self._storage, blocks[home], _WHAT)
            cursor.position = offset - home[1]
            objects.append(cursor.take(size))
        return objects

    def _check_total(self, extents: list[tuple[int, int]]) -> None:
        if sum(size for _, size in extents) > self._storage.size:
            raise damaged(_WHAT, "its objects are larger than the file")

    def _home(self, offset: int) -> tuple[int, int, int]:
        """The address, heap offset and size of the direct block that holds `offset`."""
        address, start, size, rows = self._root, 0, self._first_size, self._root_rows
        first_row_bytes = self._first_size * self._width
        while rows and address is not None:
            # Two rows of the first size, then each row's blocks are twice as large.
            row = ((offset - start) // first_row_bytes).bit_length()
            if row >= rows:
                raise damaged(_WHAT, "an object lies outside it")
            size = self._first_size << max(row - 1, 0)
            row_start = start + (size * self._width if row else 0)
            column = (offset - row_start) // size
            load = partial(self._indirect_block, address, start, rows)
            children = self._storage.objects.get((_WHAT, address, start, rows), load)
            address, start = children[row * self._width + column], row_start + column * size
            rows = 0 if size <= self._largest_direct else (size // first_row_bytes).bit_length()
        if address is None:
            raise damaged(_WHAT, "an object's block is missing")
        return address, start, size

    def _indirect_block(self, address: int, start: int, rows: int) -> list[int | None]:
        count = rows * self._width
        size = 9 + self._offset_size + (count + 1) * self._storage.offset_size
        cursor = self._open_block(b"FHIB", address, start, size)
        children = [cursor.optional_address() for _ in range(count)]
        cursor.verify()
        return children

    def _direct_block(self, home: tuple[int, int, int]) -> bytes:
        def load() -> bytes:
            cursor = self._open_block(b"FHDB", *home)
            if self._has_checksums:
                before = cursor.data[: cursor.position]
                if cursor.uint(4) != lookup3(before + bytes(4) + cursor.data[cursor.position :]):
                    raise cursor.damaged("a block fails its checksum")
            return cursor.data

        return self._storage.heap_blocks.get((_WHAT, home), load)

    def _open_block(self, signature: bytes, address: int, start: int, size: int) -> Cursor:
        cursor = self._storage.read(address, size, _WHAT).expect(signature)
        cursor.version(0)
        if (cursor.address(), cursor.uint(self._offset_size)) != (self._address, start):
            raise cursor.damaged("a block belongs elsewhere")
        return cursor
