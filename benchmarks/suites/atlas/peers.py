"""Each task done without cellxr."""

import tempfile
from pathlib import Path
from typing import Any

import anndata
import fsspec
import h5py
import numpy as np

from benchmarks.job import Job, random_cells


def donor(job: Job) -> Any:
    fs, path = fsspec.url_to_fs(job.source, **job.storage_options)
    file = h5py.File(fs.open(path, **job.file_options), "r")
    rows = np.flatnonzero(anndata.io.read_elem(file["obs/donor"]) == "donor 100")
    return anndata.io.sparse_dataset(file["X"])[rows[0] : rows[-1] + 1]


def shape(job: Job, name: str = "") -> Any:
    with h5py.File(job.source + name) as file:
        return file["X"].attrs["shape"][0]


def labels(job: Job) -> Any:
    with h5py.File(job.source) as file:
        return np.asarray(anndata.io.read_elem(file["obs/_index"]), object)[::1000]


def _files(job: Job) -> dict[str, Path]:
    return {path.stem: path for path in sorted(Path(job.source).glob("*.h5ad"))}


def load(job: Job) -> anndata.AnnData:
    samples = {name: anndata.read_h5ad(path) for name, path in _files(job).items()}
    return anndata.concat(samples, join="outer", label="sample", index_unique="_")


def join(job: Job) -> Any:
    with tempfile.TemporaryDirectory(dir=Path(job.source).parent) as folder:
        (joined := load(job)).write_h5ad(Path(folder, "all.h5ad"), compression="gzip")
        return joined.X.indptr


def join_plain(job: Job) -> Any:
    with tempfile.TemporaryDirectory(dir=Path(job.source).parent) as folder:
        options = {"join": "outer", "label": "sample", "index_unique": "_"}
        anndata.experimental.concat_on_disk(_files(job), Path(folder, "all.h5ad"), **options)
        with h5py.File(Path(folder, "all.h5ad")) as file:
            return file["X/indptr"][:]


def join_totals(job: Job) -> Any:
    """Only what `join` returns, to check it."""
    counts = [[0]]
    for path in _files(job).values():
        with h5py.File(path) as file:
            counts.append(np.diff(file["X/indptr"][:]))
    return np.concatenate(counts).cumsum()


def open_sample(job: Job) -> Any:
    return shape(job, "/s000.h5ad")


def open_study(job: Job) -> Any:
    return sum(shape(job, f"/{path.name}") for path in _files(job).values())


def study_cells(adata: anndata.AnnData) -> Any:
    return adata[random_cells(adata.n_obs)][:, np.argsort(adata.var_names)].X


def lazy_sum(job: Job) -> Any:
    return anndata.read_h5ad(job.source).X.sum(axis=1).A1


def lazy_variance(job: Job) -> Any:
    matrix = anndata.read_h5ad(job.source).X
    weights = np.full(matrix.shape[0], 1 / matrix.shape[0])
    means = weights @ matrix
    matrix.data **= 2
    return weights @ matrix - means**2


def normalized_means(job: Job) -> Any:
    import scanpy

    adata = anndata.read_h5ad(job.source)
    scanpy.pp.normalize_total(adata, target_sum=1e4)
    scanpy.pp.log1p(adata)
    return scanpy.get.aggregate(adata, "cell_type", "mean").layers["mean"]
