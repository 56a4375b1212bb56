"""Each task as xarray code, which both sides run."""

from typing import Any

import numpy as np
import xarray as xr

from benchmarks.job import Job, gene_weights


def load(job: Job) -> xr.DataArray:
    return xr.open_dataset(job.source, engine=job.engine).X.load()


def cell_sums(matrix: xr.DataArray) -> Any:
    return matrix.sum("gene").to_numpy()


def scaled(matrix: xr.DataArray) -> Any:
    return np.log1p(matrix * xr.DataArray(gene_weights(matrix.sizes["gene"]), dims="gene")).data
