"""Fixed and extensible arrays: chunk indexes that are addressed by a chunk's number.

Both give a `uint8` table with one entry per row, all ones where nothing was stored.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from cellxr._storage.chunked import by_value
from cellxr._storage.hdf5.datatypes import as_table
from cellxr._storage.hdf5.storage import Cursor, Storage, damaged

_WHAT = "chunk index"
_CHECKSUM_BYTES = 4


class _Block(NamedTuple):
    """A checksummed run of entries, and the rows of the result that it fills."""

    address: int
    signature: bytes
    #: Bytes before the entries.
    prefix: int
    n_entries: int
    rows: np.ndarray
    slots: np.ndarray


class _SuperBlock(NamedTuple):
    addresses: list[int | None]
    #: One bit for each page of each data block: whether it was written.
    written: bytes


class _ArrayIndex:
    _entry_size: int
    _page_entries: int

    def __init__(self, storage: Storage, address: int) -> None:
        self._storage, self._address = storage, address
        #: A signature, a version, a client and the header's address start each block.
        self._prefix = 6 + storage.offset_size

    def _open(self, cursor: Cursor, signature: bytes) -> Cursor:
        cursor.expect(signature).version(0)
        cursor.take(1)
        if cursor.address() != self._address:
            raise cursor.damaged("a block belongs elsewhere")
        return cursor

    def _pages(self, whole: _Block, written: bytes, first_bit: int) -> list[_Block]:
        """The needed pages of a data block. They follow its prefix and the prefix's checksum."""
        pages = []
        step = self._page_entries
        page_size = step * self._entry_size + _CHECKSUM_BYTES
        for page, mine in by_value(whole.slots // step, np.arange(len(whole.slots))):
            if written[(first_bit + page) // 8] & 0x80 >> (first_bit + page) % 8:
                address = whole.address + whole.prefix + _CHECKSUM_BYTES + page * page_size
                count = min(step, whole.n_entries - page * step)
                slots = whole.slots[mine] % step
                pages.append(_Block(address, b"", 0, count, whole.rows[mine], slots))
        return pages

    def _gather(self, blocks: list[_Block], count: int) -> np.ndarray:
        def parse(cursor: Cursor, i: int) -> np.ndarray:
            if blocks[i].signature:
                self._open(cursor, blocks[i].signature)
            cursor.take(blocks[i].prefix - cursor.position)
            entries = cursor.take(blocks[i].n_entries * self._entry_size)
            cursor.verify()
            return as_table(entries, self._entry_size)

        sizes = [b.prefix + b.n_entries * self._entry_size + _CHECKSUM_BYTES for b in blocks]
        addresses = [block.address for block in blocks]
        loaded = self._storage.nodes(("entries", self._address), addresses, sizes, _WHAT, parse)
        table = np.full((count, self._entry_size), 0xFF, np.uint8)
        for block, entries in zip(blocks, loaded, strict=True):
            table[block.rows] = entries[block.slots]
        return table


class FixedArray(_ArrayIndex):
    def __init__(self, storage: Storage, address: int) -> None:
        super().__init__(storage, address)
        size = 12 + storage.length_size + storage.offset_size
        cursor = storage.read(address, size, _WHAT).expect(b"FAHD")
        cursor.version(0)
        _client, self._entry_size, page_bits = cursor.take(3)
        self._page_entries = 1 << min(page_bits, 62)
        self._count, self._data = cursor.length(), cursor.optional_address()
        cursor.verify()

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        if int(numbers.max()) >= self._count:
            raise damaged(_WHAT, "it is smaller than the dataset")
        blocks = []
        if self._data is not None:
            n_pages = -(-self._count // self._page_entries)
            bitmap_size = (n_pages + 7) // 8 if n_pages > 1 else 0
            rows, prefix = np.arange(len(numbers)), self._prefix + bitmap_size
            blocks = [_Block(self._data, b"FADB", prefix, self._count, rows, numbers)]
            if bitmap_size:
                cursor = self._storage.read(self._data, prefix + _CHECKSUM_BYTES, _WHAT)
                written = self._open(cursor, b"FADB").take(bitmap_size)
                cursor.verify()
                blocks = self._pages(blocks[0], written, 0)
        return self._gather(blocks, len(numbers))


class ExtensibleArray(_ArrayIndex):
    """A few entries in the index block, then tiers of data blocks that grow in number and size.

    The index block points to the data blocks of the first tiers, and to a super block for each
    later one.
    """

    def __init__(self, storage: Storage, address: int) -> None:
        super().__init__(storage, address)
        size = 16 + 6 * storage.length_size + storage.offset_size
        cursor = storage.read(address, size, _WHAT).expect(b"EAHD")
        cursor.version(0)
        _client, self._entry_size, bits, self._n_inline = cursor.take(4)
        self._smallest_block, fewest_pointers, page_bits = cursor.take(3)
        cursor.take(6 * storage.length_size)
        self._index = cursor.optional_address()
        cursor.verify()
        if bits > 62 or self._smallest_block.bit_count() != 1 or fewest_pointers.bit_count() != 1:
            raise cursor.damaged("its block sizes are wrong")
        self._page_entries = 1 << min(page_bits, 62)
        self._block_prefix = self._prefix + (bits + 7) // 8
        self._n_tiers = 2 + bits - self._smallest_block.bit_length()
        self._n_direct_tiers = 2 * (fewest_pointers.bit_length() - 1)

    def _tier(self, tier: int) -> tuple[int, int, int]:
        """How many data blocks a tier has, and the entries and the pages of each."""
        n_entries = self._smallest_block << (tier + 1) // 2
        n_pages = n_entries // self._page_entries
        return 1 << tier // 2, n_entries, n_pages if n_pages > 1 else 0

    def rows(self, numbers: np.ndarray) -> np.ndarray:
        if self._index is None:
            return self._gather([], len(numbers))
        inline, direct, indirect = self._storage.objects.get(
            (_WHAT, self._address), self._read_index_block
        )
        starts = self._n_inline + self._smallest_block * (2 ** np.arange(self._n_tiers + 1) - 1)
        if numbers.max() >= starts[-1]:
            raise damaged(_WHAT, "it is smaller than the dataset")
        tiers = np.searchsorted(starts, numbers, side="right") - 1
        wanted = dict(by_value(tiers, np.flatnonzero(tiers >= 0)))
        supers = direct | self._read_super_blocks(
            {t: a for t, a in indirect.items() if t in wanted}
        )
        blocks = []
        for tier, rows in wanted.items():
            if tier in supers:
                blocks += self._data_blocks(tier, supers[tier], rows, numbers[rows] - starts[tier])
        table = self._gather(blocks, len(numbers))
        table[tiers < 0] = inline[numbers[tiers < 0]]
        return table

    def _read_index_block(self) -> tuple[np.ndarray, dict[int, _SuperBlock], dict[int, int]]:
        assert self._index is not None
        counts = [self._tier(tier)[0] for tier in range(self._n_direct_tiers)]
        later = range(self._n_direct_tiers, self._n_tiers)
        inline_size = self._n_inline * self._entry_size
        size = self._prefix + inline_size + (sum(counts) + len(later)) * self._storage.offset_size
        cursor = self._open(self._storage.read(self._index, size + _CHECKSUM_BYTES, _WHAT), b"EAIB")
        inline = as_table(cursor.take(inline_size), self._entry_size)
        direct = {
            tier: _SuperBlock([cursor.optional_address() for _ in range(count)], b"")
            for tier, count in enumerate(counts)
        }
        indirect = {t: address for t in later if (address := cursor.optional_address()) is not None}
        cursor.verify()
        return inline, direct, indirect

    def _read_super_blocks(self, addresses: dict[int, int]) -> dict[int, _SuperBlock]:
        counts = [self._tier(tier)[0] for tier in addresses]
        bitmaps = [self._tier(t)[0] * ((self._tier(t)[2] + 7) // 8) for t in addresses]

        def parse(cursor: Cursor, i: int) -> _SuperBlock:
            self._open(cursor, b"EASB").take(self._block_prefix - self._prefix)
            written = cursor.take(bitmaps[i])
            children = [cursor.optional_address() for _ in range(counts[i])]
            cursor.verify()
            return _SuperBlock(children, written)

        sizes = [
            self._block_prefix + bitmap + count * self._storage.offset_size + _CHECKSUM_BYTES
            for count, bitmap in zip(counts, bitmaps, strict=True)
        ]
        owner = "super block", self._address
        blocks = self._storage.nodes(owner, list(addresses.values()), sizes, _WHAT, parse)
        return dict(zip(addresses, blocks, strict=True))

    def _data_blocks(
        self, tier: int, parent: _SuperBlock, rows: np.ndarray, slots: np.ndarray
    ) -> list[_Block]:
        _, n_entries, n_pages = self._tier(tier)
        blocks = []
        for i, mine in by_value(slots // n_entries, np.arange(len(slots))):
            if (address := parent.addresses[i]) is not None:
                inner = slots[mine] % n_entries
                block = _Block(address, b"EADB", self._block_prefix, n_entries, rows[mine], inner)
                blocks += self._pages(block, parent.written, i * n_pages) if n_pages else [block]
        return blocks
