"""Dask arrays as scanpy computes on them: CSR blocks that each hold whole cells."""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from cellxr._array.array import Array
from cellxr._array.blocks import Sparsified
from cellxr._array.positions import spans
from cellxr._array.values import sparse_dtype
from cellxr._base.settings import settings
from cellxr._export.by_cell import bytes_per_cell, cells_per_chunk, warn_if_stored_by_gene
from cellxr._sparse import SparseArray
from cellxr._xarray.lazy import dask_name, is_dask
from cellxr._xarray.trees import array_of, block_values

#: A block's share of `memory_budget`. scanpy holds a few copies of one on each thread.
BLOCK_SHARE = 1 / 8


def dask_matrix(variable: xr.Variable, file: str) -> Any:
    """`variable` is cells by genes. No value is read."""
    import dask.array as da

    meta = sp.csr_matrix((0, 0), dtype=sparse_dtype(variable.dtype))
    if is_dask(variable):
        return _with_whole_cells(variable.data, meta)
    matrix = array_of(variable)
    chunks = da.core.normalize_chunks((_cells_per_block(matrix), -1), matrix.shape)
    warn_if_stored_by_gene(matrix, len(chunks[0]), file)
    # The tasks share the tree, which so goes to each worker once.
    name = dask_name(matrix)
    graph: dict[Any, Any] = {(source := f"source-{name}"): matrix}
    for number, cells in enumerate(spans(chunks[0])):
        graph[name, number, 0] = (_read_cells, source, cells.start, cells.stop)
    return da.Array(graph, name, chunks, meta=meta)


def _cells_per_block(matrix: Array) -> int:
    fitting = max(1, int(settings.memory_budget * BLOCK_SHARE) // bytes_per_cell(matrix))
    chunk = cells_per_chunk(matrix)
    return -(-fitting // chunk) * chunk


def _read_cells(matrix: Array, start: int, stop: int) -> sp.csr_matrix:
    cells = matrix.select(slice(start, stop))
    return _as_csr((cells if cells.is_sparse else Sparsified(cells)).load())


def _as_csr(values: Any) -> sp.csr_matrix:
    return sp.csr_matrix(values.tocsr())


def _with_whole_cells(array: Any, meta: sp.csr_matrix) -> Any:
    if (parts := array.numblocks[1]) > 1:
        # Made sparse first, since joining dense blocks could fill memory.
        sparse = array.map_blocks(_as_sparse_array, meta=SparseArray(sp.csr_array(meta)))
        array = sparse.rechunk((max(1, int(np.ceil(array.chunksize[0] / parts))), -1))
    return array.map_blocks(_copied_as_csr, meta=meta)


def _as_sparse_array(block: Any) -> SparseArray:
    return SparseArray(block_values(block, 0))


def _copied_as_csr(block: Any) -> sp.csr_matrix:
    """`block_values` copies, which matters because scanpy changes blocks in place."""
    return _as_csr(block_values(block, 0))
