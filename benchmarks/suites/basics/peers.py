"""Each task done without cellxr. ours.py has a function of the same name for each."""

import mmap
import os
import struct
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import anndata
import fsspec
import h5py
import numpy as np
import zarr
from scipy.sparse import csr_matrix

from benchmarks.job import FIVE_GENES, Job, gene_weights, random_cells

CORES = os.cpu_count() or 1


def _open_store(job: Job) -> Any:
    if job.source.endswith(".zarr"):
        return zarr.open_group(job.source, mode="r", storage_options=job.storage_options)
    fs, path = fsspec.url_to_fs(job.source, **job.storage_options)
    return h5py.File(fs.open(path, **job.file_options), "r")


def _map_korg(path: str | Path) -> tuple[np.ndarray, np.ndarray, np.ndarray, int]:
    """Fresh memory maps of col_ptr, row_idx and the values, and the number of genes."""
    with Path(path).open("rb") as file:
        genes, cells, nnz, *offsets = struct.unpack("<16x3Q32x3Q", file.read(96))
    layout = zip(["<u8", "<u4", "<u4"], offsets, [cells + 1, nnz, nnz], strict=True)
    return *(np.memmap(path, dtype, "r", offset, size) for dtype, offset, size in layout), genes


def some_cells(job: Job) -> Any:
    if job.engine == "korg":
        pointers, rows, values, genes = _map_korg(job.source)
        matrix = csr_matrix((values, rows.view("<i4"), pointers), (len(pointers) - 1, genes))
    else:
        matrix = anndata.io.sparse_dataset(_open_store(job)["X"])
    return matrix[random_cells(matrix.shape[0])]


def one_column(job: Job) -> Any:
    return anndata.experimental.read_lazy(_open_store(job)).obs["cell_type"].values


def whole_matrix(job: Job) -> Any:
    if job.engine == "mtx":
        import scanpy

        return scanpy.read_10x_mtx(job.source).X
    if job.engine == "hca-zarr":
        return csr_matrix(_open_store(job)["expression"][:])
    read = anndata.read_zarr if job.source.endswith(".zarr") else anndata.read_h5ad
    return read(job.source).X


def inflate(job: Job) -> None:
    """Only the inflating of X's chunks, on all cores, into one new array for each dataset."""
    import deflate

    with h5py.File(job.source) as file, Path(job.source).open("rb") as raw:
        content = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_READ)
        for dataset in (file["X/data"], file["X/indices"]):
            chunks, size = [], dataset.chunks[0] * dataset.dtype.itemsize
            dataset.id.chunk_iter(chunks.append)
            out = np.empty((len(chunks), size), np.uint8)

            def inflate_share(first: int, chunks: Any = chunks, out: Any = out) -> None:
                for number in range(first, len(chunks), CORES):
                    start, length = chunks[number].byte_offset, chunks[number].size
                    packed = memoryview(content)[start : start + length]
                    out[number] = np.frombuffer(deflate.zlib_decompress(packed, out.shape[1]), "u1")

            with ThreadPoolExecutor(CORES) as pool:
                list(pool.map(inflate_share, range(CORES)))


def five_genes(job: Job) -> Any:
    return anndata.read_h5ad(job.source, backed="r")[:, FIVE_GENES].X


def one_cell(job: Job) -> Any:
    matrix = _open_store(job)["expression"]
    return matrix[matrix.shape[0] // 2]


def validate(job: Job) -> Any:
    _, rows, _, genes = _map_korg(job.source)
    return np.max(rows) < genes


def qc(job: Job) -> Any:
    import scanpy

    adata = anndata.read_h5ad(job.source)
    adata.var["mt"] = adata.var_names.str.startswith("MT-")
    # Without the metrics that cellxr does not compute.
    obs, var = scanpy.pp.calculate_qc_metrics(adata, qc_vars=["mt"], percent_top=None, log1p=False)
    return (
        *(obs[name] for name in ["total_counts", "n_genes_by_counts", "pct_counts_mt"]),
        *(var[name] for name in ["total_counts", "n_cells_by_counts", "mean_counts"]),
    )


def aggregate(job: Job) -> Any:
    import scanpy

    return scanpy.get.aggregate(anndata.read_h5ad(job.source), "cell_type", "sum").layers["sum"]


def load(job: Job) -> anndata.AnnData:
    """Runs before the clock starts for the tasks below."""
    return anndata.read_h5ad(job.source)


def cell_sums(adata: anndata.AnnData) -> Any:
    return adata.X.sum(axis=1).A1


def gene_means(adata: anndata.AnnData) -> Any:
    return adata.X.sum(axis=0).A1 / adata.n_obs


def cell_variances(adata: anndata.AnnData) -> Any:
    means = adata.X.sum(axis=1).A1 / adata.n_vars
    return adata.X.power(2).sum(axis=1).A1 / adata.n_vars - means**2


def cell_maxima(adata: anndata.AnnData) -> Any:
    return adata.X.max(axis=1).toarray().ravel()


def detection(adata: anndata.AnnData) -> Any:
    return (adata.X > 0).sum(axis=0).A1


def normalise(adata: anndata.AnnData) -> Any:
    return adata.X.multiply(1e4 / adata.X.sum(axis=1)).log1p()


def add_layers(adata: anndata.AnnData) -> Any:
    return adata.X + adata.X


def group_sums(adata: anndata.AnnData) -> Any:
    codes = adata.obs["cell_type"].cat.codes.to_numpy()
    members = csr_matrix((np.ones(len(codes), np.float32), (codes, np.arange(len(codes)))))
    return (members @ adata.X).toarray()


def dot(adata: anndata.AnnData) -> Any:
    return adata.X @ gene_weights(adata.n_vars)
