"""Atlases of many shallow cells, and studies of many files. All are written by anndata."""

import shutil
from pathlib import Path

import numpy as np
from anndata import AnnData
from scipy.sparse import csr_matrix

from benchmarks import synthetic

ATLAS_FACTOR = 40
ATLAS_DEPTH = 25  # entries per cell
CELLS_PER_SAMPLE = 2_500
DISTINCT_SAMPLES = 20


def atlas(adata: AnnData, path: Path) -> None:
    """2,000,000 cells at the standard size."""
    _shallow(adata.n_obs * ATLAS_FACTOR, path)


def small_atlas(adata: AnnData, path: Path) -> None:
    _shallow(adata.n_obs, path)


def _shallow(cells: int, path: Path) -> None:
    """Sorted by donor, as an atlas is."""
    rng, width = np.random.default_rng(5), synthetic.GENES // ATLAS_DEPTH
    indices = rng.integers(width, size=(cells, ATLAS_DEPTH), dtype=np.int32)
    indices += np.arange(ATLAS_DEPTH, dtype=np.int32) * width
    data = rng.geometric(0.6, indices.size).astype(np.float32)
    pointers = np.arange(cells + 1, dtype=np.int32) * ATLAS_DEPTH
    obs = synthetic.cell_table(cells)
    obs["donor"] = obs["donor"].sort_values().array
    matrix = csr_matrix((data, indices.ravel(), pointers), (cells, synthetic.GENES))
    AnnData(matrix, obs, synthetic.gene_table()).write_h5ad(path, compression="gzip")


def study(adata: AnnData, folder: Path) -> None:
    """20 files at the standard size, each with a random 90% of the genes. More repeat those."""
    folder.mkdir()
    rng, step = np.random.default_rng(6), min(CELLS_PER_SAMPLE, adata.n_obs // 2)
    for number, start in enumerate(range(0, adata.n_obs, step)):
        path = folder / f"s{number:03}.h5ad"
        if number >= DISTINCT_SAMPLES:
            shutil.copy(folder / f"s{number % DISTINCT_SAMPLES:03}.h5ad", path)
            continue
        genes = np.flatnonzero(rng.random(adata.n_vars) < 0.9)
        rows = slice(start, start + step)
        sample = AnnData(adata.X[rows][:, genes], adata.obs[rows], adata.var.iloc[genes])
        sample.write_h5ad(path, compression="gzip")
