"""What both sides do with the data, once they have it."""

import warnings
from collections.abc import Iterable
from typing import Any

import numpy as np

BATCH = 1024
CELL_TYPES = 25


def analyse(adata: Any) -> tuple[np.ndarray, ...]:
    """QC, normalisation, 2,000 variable genes and 50 principal components."""
    import scanpy as sc

    with warnings.catch_warnings(action="ignore"):
        cells, _ = sc.pp.calculate_qc_metrics(adata, percent_top=None)
        sc.pp.normalize_total(adata, target_sum=1e4)
        sc.pp.log1p(adata)
        sc.pp.highly_variable_genes(adata, n_top_genes=2000)
        sc.pp.pca(adata, n_comps=50)
    lengths = np.linalg.norm(np.asarray(adata.obsm["X_pca"]), axis=0)
    return cells["total_counts"].to_numpy(float), lengths.astype(float)


def tally(batches: Iterable[tuple[Any, Any]]) -> np.ndarray:
    """The stored entries of each cell type. It costs little, and no order changes it."""
    totals = np.zeros(CELL_TYPES)
    for matrix, cell_types in batches:
        totals += np.bincount(cell_types, np.diff(matrix.indptr), CELL_TYPES)
    return totals
