"""A MatrixMarket file as a matrix of cells by genes, parsed on first use."""

from __future__ import annotations

from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, DeferredArray, File

from cellxr_tenx._mtx.header import Header, as_utf8, read_header

if TYPE_CHECKING:
    from cellxr_tenx._mtx.entries import Entries


def deferred_matrix(file: File, header: Header, cells_in_rows: bool) -> Array:
    shape = header.shape if cells_in_rows else header.shape[::-1]
    parse = partial(_parse, file, cells_in_rows)
    return DeferredArray(shape, header.dtype, parse, name=file.name, is_sparse=not header.is_dense)


def _parse(file: File, cells_in_rows: bool) -> Any:
    from cellxr_tenx._mtx.entries import read_entries  # imports numba

    file = as_utf8(file)
    header = read_header(file)
    entries = read_entries(file, header)
    if header.is_dense:
        by_column = entries.values.reshape(header.shape[::-1])
        return by_column.T if cells_in_rows else by_column
    if header.symmetry != "general":
        entries = _mirrored(entries, header, file.label)
    rows, columns, values = entries
    if cells_in_rows:
        return _sparse(values, rows, columns, header.shape)
    return _sparse(values, columns, rows, header.shape[::-1])


def _sparse(values: np.ndarray, cells: np.ndarray, genes: np.ndarray, shape: Any) -> Any:
    """The core sorts within cells where that is needed, and sums repeats."""
    from scipy.sparse import coo_array, csr_array

    if (cells[1:] < cells[:-1]).any():
        return coo_array((values, (cells, genes)), shape=shape)
    matrix = csr_array(shape, dtype=values.dtype)
    matrix.data, matrix.indices = values, genes
    matrix.indptr = np.searchsorted(cells, np.arange(shape[0] + 1, dtype=cells.dtype))
    return matrix


def _mirrored(entries: Entries, header: Header, label: str) -> Entries:
    rows, columns, values = entries
    if (rows < columns).any() and (rows > columns).any():
        raise FormatError(
            f"is declared {header.symmetry}, but has entries on both sides of the diagonal",
            file=label,
            remedy=f"If it lists every entry, change `{header.symmetry}` to `general`.",
        )
    off = rows != columns
    images = values[off]
    if header.symmetry == "skew-symmetric":
        if images.dtype.kind == "i" and (images == np.iinfo(images.dtype).min).any():
            raise FormatError("has a value whose negative int64 cannot hold", file=label)
        images = -images
    return entries._replace(
        rows=np.concatenate([rows, columns[off]]),
        columns=np.concatenate([columns, rows[off]]),
        values=np.concatenate([values, images]),
    )
