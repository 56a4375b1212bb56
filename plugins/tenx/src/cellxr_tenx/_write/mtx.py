"""The `mtx` writer: a Cell Ranger 3 folder."""

from __future__ import annotations

import csv
import gzip
import io
import re
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np
from cellxr.plugin import Array, Content, Output, Writer, parallel_map

from cellxr_tenx._write.common import UnfitError, as_text, features_of, matrix_of, report_losses

MATRIX, FEATURES, BARCODES = "matrix.mtx.gz", "features.tsv.gz", "barcodes.tsv.gz"
HEADER_BYTES = 160
#: Entries that one thread turns into text at a time.
PIECE_ENTRIES = 1 << 18
_LARGEST_EXACT_FLOAT = 2**53


class MtxWriter(Writer):
    name = "mtx"
    description = "A Cell Ranger 3 folder: matrix.mtx.gz, features.tsv.gz and barcodes.tsv.gz"
    compressions = ("gzip",)
    layouts = ("cell",)
    markers = (MATRIX,)
    files = (MATRIX, FEATURES, BARCODES)

    def write(self, content: Content, output: Output) -> None:
        matrix, features = matrix_of(content, self.name), features_of(content)
        output.path.mkdir()
        barcodes = [as_text(content.cells)]
        if all(re.search("[,; ]", barcode) for barcode in barcodes[0][1:200]):
            barcodes.append([""] * len(barcodes[0]))  # a tab stops readers from splitting at those
        _write_table(output.path / BARCODES, barcodes, "cell")
        _write_table(output.path / FEATURES, [features.ids, features.names, features.types], "gene")
        with (output.path / MATRIX).open("wb") as file:
            _write_matrix(file, matrix, output)
        report_losses(content, output, self.name, features.held)


def _write_table(path: Path, columns: list[list[str]], dim: str) -> None:
    remedy = "Change the labels, or write .h5ad or .zarr."
    for column in columns:
        if re.search(unfit := "[\t\r\n\0\ud800-\udfff]", "".join(column)):
            label = next(label for label in column if re.search(unfit, label))
            raise UnfitError(f"a line of a TSV cannot hold {label!r}", element=dim, remedy=remedy)
    if "" in columns[0]:
        raise UnfitError("a label is empty", element=dim, remedy=remedy)
    text = io.StringIO()
    csv.writer(text, delimiter="\t", lineterminator="\n").writerows(zip(*columns, strict=True))
    path.write_bytes(gzip.compress(text.getvalue().encode(), 6, mtime=0))


def _write_matrix(file: BinaryIO, matrix: Array, output: Output) -> None:
    """The header is known only at the end, so it is a gzip member of its own and of fixed size."""
    file.write(_header(matrix, 0, is_whole=True))
    first_cell, entries, is_whole = 0, 0, True
    for block in output.blocks(matrix, sparse=True):
        is_block_whole = _is_whole(block.data)
        dtype = np.int64 if is_block_whole else np.float64
        pack = partial(_compressed_entries, block, first_cell, dtype)
        file.writelines(parallel_map(pack, range(0, block.nnz, PIECE_ENTRIES)))
        first_cell, entries = first_cell + block.shape[0], entries + block.nnz
        is_whole &= is_block_whole
    file.seek(0)
    file.write(_header(matrix, entries, is_whole=is_whole))


def _header(matrix: Array, entries: int, *, is_whole: bool) -> bytes:
    banner = f"%%MatrixMarket matrix coordinate {'integer' if is_whole else 'real'} general\n%"
    size = f"\n{matrix.shape[1]} {matrix.shape[0]} {entries}\n"
    return gzip.compress((banner.ljust(HEADER_BYTES - len(size)) + size).encode(), 0, mtime=0)


def _is_whole(values: np.ndarray) -> bool:
    if values.dtype.kind == "f":
        is_small = np.abs(values) <= np.float64(_LARGEST_EXACT_FLOAT)
        return bool((is_small & (values == np.floor(values))).all())
    if values.dtype == np.uint64 and values.max(initial=0) > np.iinfo(np.int64).max:
        problem = f"{values.max()} is too large for a MatrixMarket integer"
        raise UnfitError(problem, element="X", remedy="Write .h5ad or .zarr.")
    return True


def _compressed_entries(block: Any, first_cell: int, dtype: Any, start: int) -> bytes:
    from isal import igzip
    from scipy.io import mmwrite
    from scipy.sparse import coo_array

    stop = min(start + PIECE_ENTRIES, block.nnz)
    counts = np.diff(np.clip(block.indptr, start, stop))
    cells = np.repeat(np.arange(first_cell, first_cell + len(counts)), counts)
    values, shape = block.data[start:stop].astype(dtype), (block.shape[1], first_cell + len(counts))
    piece = coo_array((values, (block.indices[start:stop], cells)), shape=shape)
    mmwrite(text := io.BytesIO(), piece, symmetry="general")
    header = re.match(rb"(%.*\n)+.*\n", lines := text.getvalue())
    assert header is not None
    return igzip.compress(lines[header.end() :], 2, mtime=0)
