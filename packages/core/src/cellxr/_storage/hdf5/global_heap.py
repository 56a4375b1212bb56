"""Global heap collections, which hold variable-length strings and sequences."""

from __future__ import annotations

import struct

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from cellxr._storage.hdf5.storage import Cursor, Storage, damaged, padded, uints

_WHAT = "global heap"
_HEADER_BYTES = 16
_OBJECT_HEAD = struct.Struct("<H6xQ")  # index, size
#: The library lets a collection grow to this, unless a single object needs more.
_USUAL_BYTES = 1 << 16
#: Up to this many values or collections, plain Python is faster than NumPy.
_FEW = 32


class HeapValues:
    """The variable-length values that a `uint8` table of (length, collection, index) points to."""

    def __init__(self, storage: Storage, table: np.ndarray, item_size: int) -> None:
        self._storage = storage
        lengths = uints(table, 0, 4)
        if len(lengths) and int(lengths.max()) * item_size > storage.size:
            raise damaged(_WHAT, "a value is larger than the file")
        self._is_stored = lengths > 0
        if not self._is_stored.all():
            table, lengths = table[self._is_stored], lengths[self._is_stored]
        self._sizes = lengths.astype(np.int64) * item_size
        self._addresses = uints(table, 4, storage.offset_size)
        self._indices = uints(table, 4 + storage.offset_size, 4).astype(np.int64)

    def strings(self) -> np.ndarray:
        """The values as `str` objects, each cut at its first NUL."""
        if len(self._sizes) <= _FEW:
            return self._spread([_text(value) for value in self._one_by_one()], "")
        data, starts, sizes, order = self._locate()
        texts = _join(data, starts, sizes).decode().split("\0")[:-1]
        if len(texts) != len(starts):
            texts = [_text(value) for value in _slices(data, starts, sizes)]
        return self._spread(texts, "", order)

    def blobs(self) -> np.ndarray:
        """The values as `bytes` objects."""
        if len(self._sizes) <= _FEW:
            return self._spread(self._one_by_one(), b"")
        data, starts, sizes, order = self._locate()
        return self._spread(_slices(data, starts, sizes), b"", order)

    def _spread(self, values: list, empty: object, order: np.ndarray | None = None) -> np.ndarray:
        stored = np.fromiter(values, dtype=object, count=len(values))
        stored = stored if order is None else stored[order]
        if len(stored) == len(self._is_stored):
            return stored
        result = np.full(len(self._is_stored), empty, dtype=object)
        result[self._is_stored] = stored
        return result

    def _one_by_one(self) -> list[bytes]:
        addresses = self._addresses.tolist()
        needed = list(set(addresses))
        loaded = self._storage.each(lambda address: _objects(self._storage, address), needed)
        objects = dict(zip(needed, loaded, strict=True))
        places = zip(addresses, self._indices, self._sizes, strict=True)
        return [_value(objects[address], index, size) for address, index, size in places]

    def _locate(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """Heap bytes, the starts and sizes of the distinct values, and each value's rank."""
        addresses, collection = _distinct(self._addresses)
        data, bounds = _fetch(self._storage, addresses.tolist())
        words = data.view("<i8")
        size_mask = (1 << min(8 * self._storage.length_size, 48)) - 1
        heads = _object_heads(words, bounds // 8, size_mask)
        owners = np.repeat(np.arange(len(addresses)), np.diff(np.searchsorted(heads, bounds // 8)))
        found = _match(owners, words[heads] & 0xFFFF, collection, self._indices, len(addresses))
        sizes, starts = words[heads + 1] & size_mask, 8 * heads + _HEADER_BYTES
        if (sizes[found] != self._sizes).any() or (starts + sizes > bounds[owners + 1]).any():
            raise damaged(_WHAT, "a value has the wrong size")
        is_used = np.zeros(len(heads), bool)
        is_used[found] = True
        return data, starts[is_used], sizes[is_used], (np.cumsum(is_used) - 1)[found]


def one_string(storage: Storage, cursor: Cursor) -> str:
    size, address, index = cursor.uint(4), cursor.uint(storage.offset_size), cursor.uint(4)
    return _text(_value(_objects(storage, address), index, size)) if size else ""


def _value(objects: dict[int, bytes], index: int, size: int) -> bytes:
    if (value := objects.get(index)) is None or len(value) != size:
        raise damaged(_WHAT, "a value is missing or has the wrong size")
    return value


def _text(value: bytes) -> str:
    return value.partition(b"\0")[0].decode()


def _slices(data: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> list[bytes]:
    extents = zip(starts.tolist(), sizes.tolist(), strict=True)
    return [data[start : start + size].tobytes() for start, size in extents]


def _declared_size(cursor: Cursor) -> int:
    cursor.expect(b"GCOL").version(1)
    cursor.take(3)
    if (size := cursor.length()) < _HEADER_BYTES:
        raise cursor.damaged("a collection is too small")
    return size


def _objects(storage: Storage, address: int) -> dict[int, bytes]:
    """The objects of one collection, by index."""

    def load() -> dict[int, bytes]:
        # Guessing its size saves a round trip, except at the file's start, which we have already.
        guess = _USUAL_BYTES if storage.file.is_remote and address > _USUAL_BYTES else _HEADER_BYTES
        size = _declared_size(storage.read_up_to(address, guess, _WHAT))
        cursor = storage.read(address, size, _WHAT)
        data, objects, size_mask = cursor.data, {}, (1 << 8 * storage.length_size) - 1
        position = _HEADER_BYTES
        while position + _HEADER_BYTES <= size:
            index, length = _OBJECT_HEAD.unpack_from(data, position)
            if not index:
                break
            start, length = position + _HEADER_BYTES, length & size_mask
            position = start + length + -length % 8
            if index in objects or position > size:
                raise cursor.damaged("an index is repeated, or an object is too long")
            objects[index] = data[start : start + length]
        return objects

    return storage.heap_blocks.get((_WHAT, address), load)


def _distinct(addresses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """`np.unique` with its inverse, quick because neighbours mostly share a collection."""
    firsts = np.flatnonzero(np.r_[True, addresses[1:] != addresses[:-1]])
    distinct, inverse = np.unique(addresses[firsts], return_inverse=True)
    return distinct, np.repeat(inverse, np.diff(firsts, append=len(addresses)))


def _fetch(storage: Storage, addresses: list[int]) -> tuple[np.ndarray, np.ndarray]:
    """The collections end to end, and their bounds. Guessing their sizes saves a round trip."""
    storage.check_range(addresses[-1], _HEADER_BYTES, _WHAT)
    rooms = np.diff(addresses, append=storage.size).tolist()
    cursors = storage.read_many(addresses, [min(room, _USUAL_BYTES) for room in rooms], _WHAT)
    sizes = [_declared_size(cursor) for cursor in cursors]
    if any(size > room for size, room in zip(sizes, rooms, strict=True)):
        raise damaged(_WHAT, "collections overlap")
    large = [i for i, cursor in enumerate(cursors) if sizes[i] > len(cursor.data)]
    again = storage.read_many([addresses[i] for i in large], [sizes[i] for i in large], _WHAT)
    for i, cursor in zip(large, again, strict=True):
        cursors[i] = cursor
    bounds = np.cumsum([0, *map(padded, sizes)])
    data = np.zeros(bounds[-1] + _HEADER_BYTES, np.uint8)
    for start, size, cursor in zip(bounds.tolist(), sizes, cursors, strict=False):
        data[start : start + size] = np.frombuffer(cursor.data, np.uint8, size)
    return data, bounds


def _object_heads(words: np.ndarray, bounds: np.ndarray, size_mask: int) -> np.ndarray:
    """Where objects start, in 8-byte words. All collections are walked in step."""
    is_head = np.zeros(len(words), bool)
    heads, lasts = bounds[:-1] + 2, bounds[1:] - 2
    for number, (head, last) in enumerate(zip(heads.tolist(), lasts.tolist(), strict=True)):
        heads[number] = _mark_alike(words, is_head, head, last, size_mask)
    is_live = (heads <= lasts) & (words.take(heads, mode="clip") & 0xFFFF != 0)
    heads, lasts = heads[is_live], lasts[is_live]
    while len(heads) > _FEW:
        is_live = (heads <= lasts) & (words.take(heads, mode="clip") & 0xFFFF != 0)
        heads, lasts = heads[is_live], lasts[is_live]
        is_head[heads] = True
        heads = heads + ((words[heads + 1] & size_mask) + _HEADER_BYTES + 7 >> 3)
    view, marks = words.astype(np.int64, copy=False).data.cast("B").cast("q"), is_head.data
    for head, last in zip(heads.tolist(), lasts.tolist(), strict=True):
        while head <= last and view[head] & 0xFFFF:
            marks[head] = True
            head += (view[head + 1] & size_mask) + _HEADER_BYTES + 7 >> 3
    return np.flatnonzero(is_head)


def _mark_alike(
    words: np.ndarray, is_head: np.ndarray, head: int, last: int, size_mask: int
) -> int:
    """Mark the run of equally long objects at `head`, such as barcodes, and return its end."""
    if last - head < _FEW:
        return head
    step = (int(words[head + 1]) & size_mask) + _HEADER_BYTES + 7 >> 3
    steps = (words[head + 1 : last + 2 : step] & size_mask) + _HEADER_BYTES + 7 >> 3
    is_alike = (steps == step) & (words[head : last + 1 : step] & 0xFFFF != 0)
    stop = head + step * (len(is_alike) if is_alike.all() else int(is_alike.argmin()))
    is_head[head:stop:step] = True
    return stop


def _match(
    owners: np.ndarray, indices: np.ndarray, collections: np.ndarray, wanted: np.ndarray, count: int
) -> np.ndarray:
    """The position of each (collection, wanted) among the objects' (owner, index)."""
    slots = np.zeros(count, np.int64)
    np.maximum.at(slots, owners, indices + 1)
    firsts = np.cumsum(slots) - slots
    if (wanted >= slots[collections]).any():
        raise damaged(_WHAT, "a value is missing")
    table: np.ndarray = np.full(slots.sum(), -1, np.int32 if len(owners) < 1 << 31 else np.int64)
    table[firsts[owners] + indices] = np.arange(len(owners))
    found = table[firsts[collections] + wanted]
    if (found < 0).any() or np.count_nonzero(table >= 0) != len(owners):
        raise damaged(_WHAT, "a value is missing or an index is repeated")
    return found


def _join(data: np.ndarray, starts: np.ndarray, sizes: np.ndarray) -> bytes:
    """The values, each followed by a NUL. Overwrites the byte after each in `data`."""
    ends = starts + sizes
    data[ends] = 0
    if (sizes == sizes[0]).all():  # as barcodes and gene ids are
        return sliding_window_view(data, sizes[0] + 1)[starts].tobytes()
    edges = np.column_stack([starts, ends + 1]).ravel()
    is_kept = np.repeat(np.tile([False, True], len(starts)), np.diff(edges, prepend=0))
    return data[: len(is_kept)][is_kept].tobytes()
