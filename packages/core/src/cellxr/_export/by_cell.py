"""What it costs to read a matrix of cells by genes a few cells at a time."""

from __future__ import annotations

from itertools import pairwise

import numpy as np

from cellxr._array.array import Array, pieces, selected
from cellxr._array.canonical import build_matrix
from cellxr._array.positions import is_span
from cellxr._array.runs import everything
from cellxr._array.values import Values, is_sparse
from cellxr._base.report import warn
from cellxr._base.threads import prefetched

#: Cells whose sizes stand for those of all, so that the estimate costs the same at any size.
SAMPLED_CELLS = 1024
#: Scanning a matrix up to this often is quicker than converting it.
FEW_SCANS = 4
SLICES, SLICES_AHEAD = 12, 3


def bytes_per_cell(matrix: Array) -> int:
    """The memory that reading one cell takes, on average."""
    cells, genes = matrix.shape
    if not matrix.is_sparse or not cells or not genes:
        return max(1, genes * matrix.dtype.itemsize)
    if matrix.scan_axis == 0 and cells > SAMPLED_CELLS:
        sample = np.sort(np.random.default_rng(0).choice(cells, SAMPLED_CELLS, replace=False))
        matrix = selected(matrix, (sample, range(genes)))
    sizes = matrix.slice_bytes(everything(matrix.shape))
    total = np.broadcast_to(sizes, matrix.shape[matrix.scan_axis]).sum()
    return max(1, int(total) // matrix.shape[0])


def load_by_cell(matrix: Array) -> Values:
    """As CSR, if it is sparse. Several files are joined a slice at a time, to be held only once."""
    parts = pieces(matrix) if matrix.is_sparse else []
    if len(parts) < 2 or not all(is_span(piece.places[0]) for piece in parts):
        return values.tocsr() if is_sparse(values := matrix.load()) else values

    def read(ends: tuple[int, int]) -> Values:
        return matrix.select(slice(*ends)).load().tocsr()

    edges = np.unique(np.linspace(0, matrix.shape[0], SLICES + 1).astype(int)).tolist()
    index_type = np.int32 if matrix.shape[1] < 1 << 31 else np.int64
    data, indices, lengths = bytearray(), bytearray(), [np.zeros(1, np.int64)]
    for block in prefetched(read, pairwise(edges), SLICES_AHEAD):
        data += np.ascontiguousarray(block.data, matrix.dtype).data
        indices += np.ascontiguousarray(block.indices, index_type).data
        lengths.append(np.diff(block.indptr))
    entries = np.frombuffer(data, matrix.dtype), np.frombuffer(indices, index_type)
    indptr = np.concatenate(lengths).cumsum()
    return build_matrix("csr", (matrix.shape[0], matrix.shape[1]), *entries, indptr, is_sorted=True)


def cells_per_chunk(matrix: Array) -> int:
    """How many cells are decoded together where a dense matrix is stored in chunks."""
    return max((piece.leaf.grain[0] for piece in pieces(matrix)), default=1)


def warn_if_stored_by_gene(matrix: Array, reads: int, file: str) -> None:
    leaves = (piece.leaf for piece in pieces(matrix))
    if reads > FEW_SCANS and any(leaf.is_sparse and leaf.scan_axis for leaf in leaves):
        message = (
            f"is stored by gene, so one pass over its cells scans it up to {reads:,} times. "
            "It is quicker to write it by cell first: cellxr.convert(ds, path, layout='cell')."
        )
        warn(file, matrix.name, message)
