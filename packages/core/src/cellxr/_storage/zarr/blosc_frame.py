"""A Blosc 1 frame: a header, the start of each block, and blocks that decode on their own."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from cellxr._base.errors import FormatError
from cellxr._source.file import Buffer
from cellxr._storage.codecs import BLOSC_HEADER, damaged, decode_blosc

_FORMAT_VERSION = 2
_COPIED = 0x02
_NOT_SPLIT = 0x10
#: An uncompressed frame has no block table, so we choose a block size for it.
_COPIED_BLOCK_BYTES = 64 << 10
#: With smaller blocks the table is too long to be worth keeping.
SMALLEST_BLOCK_BYTES = 1 << 10


@dataclass(frozen=True)
class Header:
    version: int
    codec_version: int
    flags: int
    item_size: int
    decoded_size: int
    block_size: int
    stored_size: int

    @classmethod
    def parse(cls, data: Buffer, decoded_size: int, stored_size: int) -> Header:
        """Read the header of a chunk that has `stored_size` bytes and must give `decoded_size`."""
        if len(data) < BLOSC_HEADER.size:
            raise damaged("Blosc")
        header = cls(*BLOSC_HEADER.unpack_from(data))
        if header.decoded_size != decoded_size:
            raise FormatError(f"decodes to {header.decoded_size:,} bytes, not {decoded_size:,}")
        if (
            header.version != _FORMAT_VERSION
            or not (header.item_size and 0 < header.block_size <= decoded_size)
            or not header.table_end <= header.stored_size <= stored_size
            or (header.is_copied and header.stored_size != BLOSC_HEADER.size + decoded_size)
        ):
            raise damaged("Blosc")
        return header

    @property
    def is_copied(self) -> bool:
        return bool(self.flags & _COPIED)

    @property
    def table_end(self) -> int:
        count = 0 if self.is_copied else -(-self.decoded_size // self.block_size)
        return BLOSC_HEADER.size + 4 * count


class Frame:
    """Where each block is, as `starts[i]:stops[i]` from the start of the frame."""

    def __init__(self, header: Header, data: Buffer) -> None:
        """`data` is the start of the frame, up to at least the end of its table."""
        self._header = header
        self.block_size = _COPIED_BLOCK_BYTES if header.is_copied else header.block_size
        if header.is_copied:
            self.starts = np.arange(header.table_end, header.stored_size, self.block_size)
        else:
            table = data[BLOSC_HEADER.size : header.table_end]
            self.starts = np.frombuffer(table, "<i4").astype(np.int64)
        # Blocks follow each other in the order in which the writer's threads finished them.
        order = np.argsort(self.starts)
        edges = np.append(self.starts[order], header.stored_size)
        if edges[0] != header.table_end or (np.diff(edges) <= 0).any():
            raise damaged("Blosc")
        self.stops = np.empty_like(self.starts)
        self.stops[order] = edges[1:]

    def span(self, first: int, last: int) -> tuple[int, int]:
        """The bytes that hold the blocks from `first` up to `last`."""
        return int(self.starts[first:last].min()), int(self.stops[first:last].max())

    def decode(self, first: int, last: int, data: Buffer) -> Buffer:
        """Decode the blocks from `first` up to `last`, given the bytes of their `span`."""
        header = self._header
        if header.is_copied:
            return data
        size = min(last * self.block_size, header.decoded_size) - first * self.block_size
        # Blosc stores a short last block unsplit. In a frame of its own it would be taken for a
        # full, split block, so the flag must say that it is not.
        flags = header.flags | (_NOT_SPLIT if size < self.block_size else 0)
        table_end = BLOSC_HEADER.size + 4 * (last - first)
        table = self.starts[first:last] - self.starts[first:last].min() + table_end
        versions = (header.version, header.codec_version)
        sizes = (size, min(size, self.block_size), table_end + len(data))
        start = BLOSC_HEADER.pack(*versions, flags, header.item_size, *sizes)
        decoded = decode_blosc(b"".join([start, table.astype("<i4").tobytes(), data]), size)
        if len(decoded) != size:
            raise damaged("Blosc")
        return decoded
