"""The same tasks, on the COO format that xarray's manual uses."""

import anndata
import sparse
import xarray as xr

from benchmarks.job import Job
from benchmarks.suites.pydata.ours import cell_sums, scaled

__all__ = ["cell_sums", "load", "scaled"]


def load(job: Job) -> xr.DataArray:
    matrix = sparse.COO.from_scipy_sparse(anndata.read_h5ad(job.source).X)
    return xr.DataArray(matrix, dims=("cell", "gene"))
