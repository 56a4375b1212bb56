"""The layout of the 256-byte header, and of the sections that it points to."""

from __future__ import annotations

import struct
from typing import NamedTuple

from cellxr_korg._crc import crc64

MAGIC = b"KORG"
VERSION = (1, 0)
ENDIAN_TAG = 0x12345678
HEADER_SIZE = 256
ALIGNMENT = 64

_FIELDS = struct.Struct("<4sHHII15Q")
RESERVED = slice(_FIELDS.size, HEADER_SIZE)
_CRC_FIELD = slice(120, 128)


class Section(NamedTuple):
    name: str
    offset: int
    size: int

    @property
    def end(self) -> int:
        return self.offset + self.size


class Header(NamedTuple):
    """The fields in their stored order. The rest of the header is reserved."""

    magic: bytes = MAGIC
    version_major: int = VERSION[0]
    version_minor: int = VERSION[1]
    endian_tag: int = ENDIAN_TAG
    header_size: int = HEADER_SIZE
    n_genes: int = 0
    n_cells: int = 0
    nnz: int = 0
    genes_table_offset: int = 0
    genes_table_bytes: int = 0
    barcodes_table_offset: int = 0
    barcodes_table_bytes: int = 0
    col_ptr_offset: int = 0
    row_idx_offset: int = 0
    values_u32_offset: int = 0
    n_blocks: int = 0
    blocks_offset: int = 0
    file_bytes: int = 0
    header_crc64: int = 0
    data_crc64: int = 0

    @classmethod
    def unpack(cls, raw: bytes) -> Header:
        return cls(*_FIELDS.unpack_from(raw))

    def pack(self) -> bytes:
        """The header's bytes, with their checksum in place of `header_crc64`."""
        raw = bytearray(_FIELDS.pack(*self).ljust(HEADER_SIZE, b"\0"))
        raw[_CRC_FIELD] = checksum(bytes(raw)).to_bytes(8, "little")
        return bytes(raw)

    @property
    def genes(self) -> Section:
        return Section("genes table", self.genes_table_offset, self.genes_table_bytes)

    @property
    def barcodes(self) -> Section:
        return Section("barcodes table", self.barcodes_table_offset, self.barcodes_table_bytes)

    @property
    def col_ptr(self) -> Section:
        return Section("col_ptr", self.col_ptr_offset, 8 * (self.n_cells + 1))

    @property
    def row_idx(self) -> Section:
        return Section("row_idx", self.row_idx_offset, 4 * self.nnz)

    @property
    def values(self) -> Section:
        return Section("values_u32", self.values_u32_offset, 4 * self.nnz)

    @property
    def sections(self) -> tuple[Section, ...]:
        return self.genes, self.barcodes, self.col_ptr, self.row_idx, self.values


def checksum(raw: bytes) -> int:
    """The CRC of a header, with its own field taken as zero."""
    return crc64(raw[: _CRC_FIELD.start] + bytes(8) + raw[_CRC_FIELD.stop : HEADER_SIZE])
