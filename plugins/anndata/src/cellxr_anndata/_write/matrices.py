"""Arrays of numbers that may be larger than memory."""

from __future__ import annotations

import numpy as np
from cellxr.plugin import Array, Output

from cellxr_anndata._write.store import Rows, Store, marks

LARGEST_INT32 = 2**31 - 1


def index_type(largest: int) -> np.dtype:
    return np.dtype(np.int32 if largest <= LARGEST_INT32 else np.int64)


def write_sparse(store: Store, path: str, matrix: Array, axis: int, output: Output) -> None:
    """CSR for axis 0, CSC for axis 1."""
    kind = ("csr_matrix", "csc_matrix")[axis]
    store.group(path, marks(kind, "0.1.0") | {"shape": [int(length) for length in matrix.shape]})
    # scipy has no float16.
    data = Rows(store, f"{path}/data", np.float32 if matrix.dtype == np.float16 else matrix.dtype)
    indices = Rows(store, f"{path}/indices", index_type(max(matrix.shape)))
    counts = [np.zeros(1, np.int64)]
    for block in output.blocks(matrix, axis, sparse=True):
        data.append(block.data)
        indices.append(block.indices)
        counts.append(np.diff(block.indptr))
    data.finish({})
    indices.finish({})
    store.array(f"{path}/indptr", pointers(np.concatenate(counts), max(matrix.shape)), {})


def pointers(counts: np.ndarray, longest_axis: int) -> np.ndarray:
    ends = np.cumsum(counts, dtype=np.int64)
    return ends.astype(index_type(max(int(ends[-1]), longest_axis)))


def write_dense(store: Store, path: str, array: Array, output: Output) -> None:
    rows = Rows(store, path, array.dtype, array.shape[1:])
    for block in output.blocks(array):
        rows.append(block)
    rows.finish(marks("array"))
