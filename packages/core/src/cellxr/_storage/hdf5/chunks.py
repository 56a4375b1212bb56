"""Chunked datasets: one lookup over the six kinds of chunk index."""

from __future__ import annotations

from bisect import bisect_right

import numpy as np

from cellxr._source.file import Buffer
from cellxr._storage.chunked import ABSENT, ChunkedArray, Locations
from cellxr._storage.hdf5.array_index import ExtensibleArray, FixedArray
from cellxr._storage.hdf5.btree2 import BTree2
from cellxr._storage.hdf5.chunk_btree import ChunkBTree, sort_keys
from cellxr._storage.hdf5.datatypes import as_table
from cellxr._storage.hdf5.filters import DEFLATE, Pipeline
from cellxr._storage.hdf5.messages import Dataspace, IndexType, LayoutMessage
from cellxr._storage.hdf5.objects import Hdf5Object
from cellxr._storage.hdf5.storage import damaged, uints
from cellxr._storage.libdeflate import inflate_into

_WHAT = "chunk index"
_PLAIN_RECORDS, _FILTERED_RECORDS = 10, 11
_ALL_FILTERS_SKIPPED = 0xFFFFFFFF

#: The addresses, stored sizes and filter masks of chunks, as `uint64`. An absent chunk has the
#: undefined address.
Entries = tuple[np.ndarray, np.ndarray, np.ndarray]


class Hdf5Chunks(ChunkedArray):
    def __init__(
        self,
        obj: Hdf5Object,
        space: Dataspace,
        layout: LayoutMessage,
        pipeline: Pipeline,
        fill: np.ndarray,
    ) -> None:
        super().__init__(
            space.shape,
            layout.chunks,
            fill.dtype,
            fill[()],
            name=obj.name,
            is_raw=not pipeline.filters,
        )
        self._storage, self._layout, self._pipeline = obj.storage, layout, pipeline
        self._is_only_deflated = [step.id for step in pipeline.filters] == [DEFLATE]
        self._max_grid = [
            None if n is None else -(-n // c)
            for n, c in zip(space.max_shape, self.chunks, strict=True)
        ]

    def _decode(self, data: memoryview, flags: int) -> Buffer:
        return self._pipeline.decode(data, flags, self._chunk_bytes)

    def _decode_into(self, data: memoryview, flags: int, target: memoryview) -> bool:
        return self._is_only_deflated and not flags and inflate_into(data, target)

    def _locate(self, coords: np.ndarray) -> Locations:
        storage = self._storage
        addresses, sizes, masks = self._entries(coords)
        is_stored = addresses != storage.undefined
        # Addresses and sizes are also checked separately, since their sum could overflow.
        is_outside = np.maximum(np.maximum(addresses, sizes), addresses + sizes) > storage.size
        if (is_stored & (is_outside | (sizes == 0))).any():
            raise damaged(_WHAT, "a chunk is empty or lies outside the file")
        offsets = np.where(is_stored, addresses, 0).astype(np.int64) + storage.base
        sizes = np.where(is_stored, sizes.astype(np.int64), ABSENT)
        _check_apart(offsets[is_stored], sizes[is_stored])
        masks = masks.astype(np.int64)
        if not self._layout.filters_edges:
            masks[((coords + 1) * self.chunks > self.shape).any(axis=1)] = _ALL_FILTERS_SKIPPED
        return Locations([storage.file], np.zeros(len(coords), np.int64), offsets, sizes, masks)

    def _entries(self, coords: np.ndarray) -> Entries:
        storage, layout, address = self._storage, self._layout, self._layout.address
        if address is None:
            return self._whole(np.full(len(coords), storage.undefined, np.uint64))
        if layout.index == IndexType.BTREE_1:
            return ChunkBTree(storage, address, self.shape, self.chunks).find(coords)
        if layout.index == IndexType.BTREE_2:
            return self._unpack(self._search_btree2(address, coords))
        numbers = self._numbers(coords)
        if layout.index == IndexType.FIXED_ARRAY:
            return self._unpack(FixedArray(storage, address).rows(numbers))
        if layout.index == IndexType.EXTENSIBLE_ARRAY:
            return self._unpack(ExtensibleArray(storage, address).rows(numbers))
        if layout.index == IndexType.SINGLE:
            if numbers.any():
                raise damaged(_WHAT, "one chunk does not cover the dataset")
            size = self._chunk_bytes if layout.size is None else layout.size
            entry = np.array([[address], [size], [layout.single_mask]], np.uint64)
            return entry[0], entry[1], entry[2]
        storage.check_range(address, (int(numbers.max()) + 1) * self._chunk_bytes, _WHAT)
        return self._whole((address + numbers * self._chunk_bytes).astype(np.uint64))

    def _numbers(self, coords: np.ndarray) -> np.ndarray:
        """Positions in C order in the largest grid, whose unlimited axis, if any, goes first."""
        axes = sorted(range(self.ndim), key=lambda axis: self._max_grid[axis] is not None)
        numbers, count = coords[:, axes[0]], int(coords[:, axes[0]].max()) + 1
        for axis in axes[1:]:
            length = self._max_grid[axis]
            if length is None or (count := count * length) >= 1 << 63:
                raise damaged(_WHAT, "its type does not fit the dataset's maximum shape")
            numbers = numbers * length + coords[:, axis]
        return numbers

    def _whole(self, addresses: np.ndarray) -> Entries:
        return addresses, np.full_like(addresses, self._chunk_bytes), np.zeros_like(addresses)

    def _unpack(self, table: np.ndarray) -> Entries:
        """Each row is an address, followed for filtered chunks by a size and a mask."""
        offset_size = self._storage.offset_size
        size_width = table.shape[1] - offset_size - 4
        if not (1 <= size_width <= 8 if self._pipeline.filters else size_width == -4):
            raise damaged(_WHAT, "its entries do not fit the dataset's filters")
        addresses = uints(table, 0, offset_size)
        if not self._pipeline.filters:
            return self._whole(addresses)
        sizes = uints(table, offset_size, size_width)
        return addresses, sizes, uints(table, offset_size + size_width, 4)

    def _search_btree2(self, address: int, coords: np.ndarray) -> np.ndarray:
        """Each record is an entry followed by its chunk's position."""
        tree = BTree2(self._storage, address, _PLAIN_RECORDS, _FILTERED_RECORDS)
        width = tree.record_size - 8 * self.ndim
        if width < 1:
            raise damaged(_WHAT, "its records are too short")
        wanted = coords.tolist()

        def position(record: bytes) -> list[int]:
            return np.frombuffer(record, "<u8", offset=width).tolist()

        def holds_any(low: bytes | None, high: bytes | None) -> bool:
            first = 0 if low is None else bisect_right(wanted, position(low))
            return first < len(wanted) and (high is None or wanted[first] < position(high))

        records = as_table(b"".join(tree.records(holds_any)), tree.record_size)
        keys = sort_keys(records[:, width:].copy().view("<u8"))
        _, asked, found = np.intersect1d(sort_keys(coords), keys, return_indices=True)
        table = np.full((len(coords), width), 0xFF, np.uint8)
        table[asked] = records[found, :width]
        return table


def _check_apart(offsets: np.ndarray, sizes: np.ndarray) -> None:
    order = np.argsort(offsets)
    if (np.diff(offsets[order]) < sizes[order][:-1]).any():
        raise damaged(_WHAT, "chunks overlap")
