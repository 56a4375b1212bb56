"""Synthetic KORG files, written from the specification without the plugin's code."""

import itertools
import struct
from pathlib import Path

import numpy as np
import scipy.sparse as sp

SECTIONS = ("genes_table", "barcodes_table", "col_ptr", "row_idx", "values_u32")
_WIDE_FIELDS = (
    "n_genes n_cells nnz genes_table_offset genes_table_bytes barcodes_table_offset "
    "barcodes_table_bytes col_ptr_offset row_idx_offset values_u32_offset n_blocks blocks_offset "
    "file_bytes header_crc64 data_crc64"
)
#: The position and `struct` code of each header field.
FIELDS = {
    "magic": (0, "4s"),
    "version_major": (4, "<H"),
    "version_minor": (6, "<H"),
    "endian_tag": (8, "<I"),
    "header_size": (12, "<I"),
} | {name: (16 + 8 * number, "<Q") for number, name in enumerate(_WIDE_FIELDS.split())}


def crc64(data):
    value = 0
    for byte in data:
        value ^= byte << 56
        for _ in range(8):
            value = (value << 1) ^ (0x142F0E1EBA9EA3693 if value >> 63 else 0)
    return value


def field(data, name):
    position, code = FIELDS[name]
    return struct.unpack_from(code, data, position)[0]


def with_header(data, **fields):
    """`data` with these header fields changed, and a checksum that fits unless one is given."""
    data = bytearray(data)
    for name, value in {"header_crc64": 0, **fields}.items():
        position, code = FIELDS[name]
        struct.pack_into(code, data, position, value)
    if "header_crc64" not in fields:
        struct.pack_into("<Q", data, 120, crc64(data[:256]))
    return bytes(data)


def string_table(labels, *, count=None, offsets=None):
    encoded = [label if isinstance(label, bytes) else label.encode() for label in labels]
    offsets = offsets or [0, *itertools.accumulate(map(len, encoded))]
    numbers = [len(labels) if count is None else count, *offsets]
    return np.array(numbers, "<u4").tobytes() + b"".join(encoded)


def korg_bytes(
    genes=("G1", "G2", "G3"),
    barcodes=("C1", "C2"),
    col_ptr=(0, 2, 3),
    row_idx=(0, 2, 1),
    values=(5, 1, 7),
    **tables,
):
    """By default the specification's example. Nothing is checked, so any fault can be written."""
    parts = {
        "genes_table": string_table(genes),
        "barcodes_table": string_table(barcodes),
        "col_ptr": np.array(col_ptr, "<u8").tobytes(),
        "row_idx": np.array(row_idx, "<u4").tobytes(),
        "values_u32": np.array(values, "<u4").tobytes(),
    } | tables
    data, fields = bytearray(256), {}
    for name in SECTIONS:
        data += bytes(-len(data) % 64)
        fields[f"{name}_offset"] = len(data)
        if name.endswith("table"):
            fields[f"{name}_bytes"] = len(parts[name])
        data += parts[name]
    fields |= {"magic": b"KORG", "version_major": 1, "endian_tag": 0x12345678, "header_size": 256}
    fields |= {"n_genes": len(genes), "n_cells": len(barcodes), "nnz": len(row_idx)}
    return with_header(data, file_bytes=len(data), **fields)


def write_korg(path, matrix, cells=None, genes=None):
    """Write a matrix of cells by genes, dense or sparse, and return the path."""
    matrix = sp.csr_array(matrix).sorted_indices()
    cells = [f"cell{n}" for n in range(matrix.shape[0])] if cells is None else list(cells)
    genes = [f"gene{n}" for n in range(matrix.shape[1])] if genes is None else list(genes)
    Path(path).write_bytes(korg_bytes(genes, cells, matrix.indptr, matrix.indices, matrix.data))
    return Path(path)


def random_counts(n_cells, n_genes, density=0.3, seed=0):
    rng = np.random.default_rng(seed)
    shape = (n_cells, n_genes)
    return (rng.integers(1, 50, shape) * (rng.random(shape) < density)).astype(np.uint32)


def write_sample(folder):
    """Write a small valid file into `folder`, and return its path."""
    return write_korg(Path(folder) / "kira-organelle.bin", random_counts(12, 7))
