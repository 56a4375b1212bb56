"""Each task done with cellxr, opening included."""

from typing import Any

import xarray as xr

from benchmarks.job import Job, random_cells


def _open(job: Job) -> xr.Dataset:
    return xr.open_dataset(job.source, engine=job.engine, cells_in_rows=False)


def whole_matrix(job: Job) -> Any:
    return _open(job).X.data


def some_cells(job: Job) -> Any:
    ds = _open(job)
    return ds.X.isel(cell=random_cells(ds.sizes["cell"])).data
