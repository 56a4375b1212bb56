"""500 random cells of a 160 MB file, from hosts with the limits that real ones publish."""

from pathlib import Path
from typing import Any

import anndata
import numpy as np
import scipy.sparse as sp

from benchmarks.case import Case

FILE = "160MB.h5ad"
ENTRIES = 20_000_000  # of 8 bytes each


def _write(adata: Any, path: Path) -> None:
    """The synthetic cells, repeated or cut to the size. Those of a warm-up stay as they are."""
    matrix = sp.csr_matrix(adata.X, dtype=np.float32)
    if matrix.nnz > ENTRIES // 20:
        matrix = matrix[np.arange(ENTRIES * matrix.shape[0] // matrix.nnz) % matrix.shape[0]]
    anndata.AnnData(matrix).write_h5ad(path)


INPUTS = {FILE: _write}
CASES = [
    Case(
        "limit-ncbi",
        "500 cells at NCBI's 50 requests a second",
        *("under_ncbi", FILE, None),
        peer_task="locally",
        limit=("the unlimited read's requests at 50 a second", "at_fifty_a_second"),
        max_over_limit=1.5,
        warm_up=False,
    ),
    Case(
        "limit-zenodo",
        "500 cells at Zenodo's 133 requests a minute",
        *("under_zenodo", FILE, None),
        peer_task="locally",
        warm_up=False,
    ),
    Case(
        "limit-hugging-face",
        "500 cells at 500 requests in 5 minutes, as Hugging Face's API allows",
        *("under_hugging_face", FILE, None),
        peer_task="locally",
        warm_up=False,
    ),
]
