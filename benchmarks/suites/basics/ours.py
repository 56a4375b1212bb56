"""Each task done with cellxr. peers.py has a function of the same name for each."""

from typing import Any

import cellxr
import numpy as np
import xarray as xr

from benchmarks.job import FIVE_GENES, Job, gene_weights, random_cells


def _open(job: Job, **keywords: Any) -> xr.Dataset:
    if job.storage_options:
        keywords["storage_options"] = job.storage_options
    return xr.open_dataset(job.source, engine=job.engine, **keywords)


def some_cells(job: Job) -> Any:
    ds = _open(job)
    return ds.X.isel(cell=random_cells(ds.sizes["cell"])).data


def one_column(job: Job) -> Any:
    return _open(job)["cell_type"].values


def whole_matrix(job: Job) -> Any:
    return _open(job, sparse=True).X.data


def five_genes(job: Job) -> Any:
    return _open(job).X.sel(gene=FIVE_GENES).data


def one_cell(job: Job) -> Any:
    ds = _open(job)
    return ds.X.isel(cell=ds.sizes["cell"] // 2).values


def validate(job: Job) -> Any:
    return cellxr.validate(job.source).ok


def qc(job: Job) -> Any:
    metrics = _open(job).cellxr.qc()
    names = ["total_counts", "n_genes_by_counts", "pct_counts_mt"]
    names += ["gene_total_counts", "n_cells_by_counts", "mean_counts"]
    return tuple(metrics[name].values for name in names)


def aggregate(job: Job) -> Any:
    return _open(job).cellxr.aggregate("cell_type").values


def load(job: Job) -> xr.Dataset:
    """Runs before the clock starts for the tasks below."""
    return _open(job)[["X", "cell_type"]].load()


def cell_sums(ds: xr.Dataset) -> Any:
    return ds.X.sum("gene").data


def gene_means(ds: xr.Dataset) -> Any:
    return ds.X.mean("cell").data


def cell_variances(ds: xr.Dataset) -> Any:
    return ds.X.var("gene").data


def cell_maxima(ds: xr.Dataset) -> Any:
    return ds.X.max("gene").data


def detection(ds: xr.Dataset) -> Any:
    return (ds.X > 0).sum("cell").data


def normalise(ds: xr.Dataset) -> Any:
    return np.log1p(ds.X / ds.X.sum("gene") * 1e4).data


def add_layers(ds: xr.Dataset) -> Any:
    return (ds.X + ds.X).data


def group_sums(ds: xr.Dataset) -> Any:
    return ds.X.groupby(ds["cell_type"]).sum().transpose("cell_type", "gene").data


def dot(ds: xr.Dataset) -> Any:
    return ds.X.dot(xr.DataArray(gene_weights(ds.sizes["gene"]), dims="gene")).data
