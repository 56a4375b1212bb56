"""What it costs to read a matrix of cells by genes a few cells at a time."""

from __future__ import annotations

import numpy as np

from cellxr._array.array import Array, pieces, selected
from cellxr._array.runs import everything
from cellxr._base.report import warn

#: Cells whose sizes stand for those of all, so that the estimate costs the same at any size.
SAMPLED_CELLS = 1024
#: Scanning a matrix up to this often is quicker than converting it.
FEW_SCANS = 4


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
