"""What is measured, and each measurement's targets."""

import tempfile
from dataclasses import replace
from pathlib import Path

from anndata import AnnData

from benchmarks.case import MB, Case, at_large_size


def _from_h5ad(adata: AnnData, folder: str) -> Path:
    adata.write_h5ad(path := Path(folder, "source.h5ad"))
    return path


def cellxr_zarr(adata: AnnData, path: Path) -> None:
    import cellxr

    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        cellxr.convert(_from_h5ad(adata, folder), path)


def annbatch_store(adata: AnnData, path: Path) -> None:
    from annbatch import DatasetCollection

    with tempfile.TemporaryDirectory(dir=path.parent) as folder:
        DatasetCollection(path).add_adatas([_from_h5ad(adata, folder)], dataset_size="1GB")


INPUTS = {"cellxr.zarr": cellxr_zarr, "annbatch.zarr": annbatch_store}

# fmt: off
_SCANPY = Case(
    "scanpy-lazy", "Local h5ad, gzip: scanpy from QC to PCA, out of core",
    "scanpy_out_of_core", "gzip.h5ad", "scanpy on `read_elem_lazy`",
    tolerance=1e-3, min_speedup=1, max_memory=700 * MB,
)
_EPOCH = Case(
    "epoch", "Local h5ad, gzip: a shuffled epoch",
    "epoch", "gzip.h5ad", None, max_memory=400 * MB,
)
_ANNBATCH = replace(
    _EPOCH, peer="annbatch on its own store", peer_task="annbatch_epoch",
    peer_file="annbatch.zarr", needs=("annbatch", "zarrs"), min_speedup=1,
)
CASES = [
    _SCANPY,
    replace(
        _SCANPY, name="scanpy-lazy-plain", file="plain.h5ad",
        title="Local h5ad, uncompressed: scanpy from QC to PCA, out of core",
    ),
    at_large_size(_SCANPY),
    _EPOCH,
    at_large_size(_EPOCH),
    replace(
        _EPOCH, name="epoch-joined", task="joined_epoch", peer_task="epoch",
        title="10 local h5ad, gzip: `concat`, `normalize` and a shuffled epoch",
    ),
    replace(
        _EPOCH, name="epoch-scdataset", peer="scDataset", peer_task="scdataset_epoch",
        needs=("scdataset", "torch"), min_speedup=4,
    ),
    replace(
        _ANNBATCH, name="epoch-plain", file="plain.h5ad",
        title="Local h5ad, uncompressed: a shuffled epoch",
    ),
    replace(
        _ANNBATCH, name="epoch-zarr", file="cellxr.zarr",
        title="Local Zarr from `convert`: a shuffled epoch",
    ),
    replace(_EPOCH, name="epoch-remote", title="S3 h5ad, gzip: a shuffled epoch", remote=True),
]
# fmt: on
