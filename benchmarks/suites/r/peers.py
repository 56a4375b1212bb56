"""Each task done without cellxr."""

import subprocess
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from anndata.io import sparse_dataset

from benchmarks.job import Job, random_cells

_BLOCK = 10_000


def unpack(job: Job) -> None:
    path = Path(job.source).with_name("seurat.rds")  # the source is the h5ad file beside it
    subprocess.run(["gzip", "-dc", path], stdout=subprocess.DEVNULL, check=True)


def some_cells(job: Job) -> Any:
    with h5py.File(job.source) as file:
        matrix = sparse_dataset(file["X"])
        return matrix[random_cells(matrix.shape[0])]


def qc(job: Job) -> Any:
    with h5py.File(job.source) as file:
        matrix = sparse_dataset(file["X"])
        blocks = (matrix[start : start + _BLOCK] for start in range(0, matrix.shape[0], _BLOCK))
        sums = [(block.sum(axis=1, dtype=float), block.getnnz(axis=1)) for block in blocks]
    return tuple(
        np.concatenate([np.ravel(own) for own in parts]) for parts in zip(*sums, strict=True)
    )
