"""Each task done as the peer's manual shows.

The loaders read runs of 32 cells and shuffle 8,192 at a time.
"""

from typing import Any

import anndata as ad
import h5py
import numpy as np

from benchmarks.job import Job
from benchmarks.suites.handover.work import BATCH, analyse, tally

RUN, BUFFER = 32, 8192


def scanpy_out_of_core(job: Job) -> Any:
    with h5py.File(job.source) as file:
        frames = {name: ad.io.read_elem(file[name]) for name in ("obs", "var")}
        matrix = ad.experimental.read_elem_lazy(file["X"], chunks=(4000, -1))
    return analyse(ad.AnnData(matrix, **frames))


def epoch(job: Job) -> np.ndarray:
    """In stored order, to give the right values."""
    with h5py.File(job.source) as file:
        matrix, codes = ad.io.sparse_dataset(file["X"]), file["obs/cell_type/codes"][:]
        parts = (slice(start, start + BUFFER) for start in range(0, len(codes), BUFFER))
        return tally((matrix[part], codes[part]) for part in parts)


def scdataset_epoch(job: Job) -> np.ndarray:
    from scdataset import BlockShuffling, scDataset

    adata = ad.read_h5ad(job.source, backed="r")
    codes = adata.obs["cell_type"].cat.codes.to_numpy()
    batches = scDataset(
        adata,
        BlockShuffling(block_size=RUN),
        batch_size=BATCH,
        fetch_factor=BUFFER // BATCH,
        fetch_callback=lambda data, cells: (data.X[cells], codes[cells]),
        batch_callback=lambda fetched, rows: (fetched[0][rows], fetched[1][rows]),
    )
    return tally(batches)


def annbatch_epoch(job: Job) -> np.ndarray:
    import zarr
    from annbatch import DatasetCollection, Loader

    def opened(group: Any) -> ad.AnnData:
        obs = ad.AnnData(shape=(group["X"].attrs["shape"][0], 0)).obs
        obs["cell_type"] = group["obs/cell_type/codes"][:]
        return ad.AnnData(ad.io.sparse_dataset(group["X"]), obs=obs)

    zarr.config.set({"codec_pipeline.path": "zarrs.ZarrsCodecPipeline"})
    chunks = BUFFER // RUN
    loader = Loader(batch_size=BATCH, chunk_size=RUN, preload_nchunks=chunks, shuffle=True, to=None)
    loader.use_collection(DatasetCollection(job.source, mode="r"), load_adata=opened)
    return tally((batch["X"], batch["obs"]["cell_type"]) for batch in loader)
