"""Each task done with cellxr."""

import tempfile
from pathlib import Path
from typing import Any

import cellxr
import h5py
import xarray as xr

from benchmarks.job import Job, random_cells


def _open(job: Job, name: str = "") -> xr.Dataset:
    return xr.open_dataset(job.source + name, engine="anndata", storage_options=job.storage_options)


def donor(job: Job) -> Any:
    ds = _open(job)
    return ds.X.sel(cell=ds.donor == "donor 100").data


def shape(job: Job) -> Any:
    return _open(job).X.shape[0]


def labels(job: Job) -> Any:
    return _open(job).cell.values[::1000]


def join(job: Job, compression: str = "gzip") -> Any:
    with tempfile.TemporaryDirectory(dir=Path(job.source).parent) as folder:
        cellxr.convert(load(job), target := Path(folder, "all.h5ad"), compression=compression)
        with h5py.File(target) as file:
            return file["X/indptr"][:]


def join_plain(job: Job) -> Any:
    return join(job, "none")


def open_sample(job: Job) -> Any:
    return _open(job, "/s000.h5ad").X.shape[0]


def load(job: Job) -> xr.Dataset:
    return cellxr.concat(f"{job.source}/*.h5ad", storage_options=job.storage_options)


def open_study(job: Job) -> Any:
    return load(job).X.shape[0]


def study_cells(ds: xr.Dataset) -> Any:
    return ds.X.isel(cell=random_cells(ds.sizes["cell"])).sortby("gene").data


def lazy_sum(job: Job) -> Any:
    return _open(job).X.sum("gene").values


def lazy_variance(job: Job) -> Any:
    return _open(job).X.var("cell").values


def normalized_means(job: Job) -> Any:
    return _open(job).cellxr.normalize().cellxr.aggregate("cell_type", "mean").values
