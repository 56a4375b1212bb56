"""Each task done with cellxr. peers.py has the other side."""

from typing import Any

import cellxr
import numpy as np
import xarray as xr

from benchmarks.job import Job
from benchmarks.suites.handover.work import BATCH, analyse, tally

COPIES = 10


def _open(job: Job) -> xr.Dataset:
    return xr.open_dataset(job.source, engine=job.engine, storage_options=job.storage_options)


def scanpy_out_of_core(job: Job) -> Any:
    return analyse(_open(job).cellxr.to_anndata(lazy=True))


def epoch(job: Job) -> np.ndarray:
    return _epoch(_open(job))


def joined_epoch(job: Job) -> np.ndarray:
    joined = cellxr.concat({str(number): job.source for number in range(COPIES)})
    return _epoch(joined.cellxr.normalize()) / COPIES


def _epoch(dataset: xr.Dataset) -> np.ndarray:
    batches = dataset.cellxr.batches(BATCH, seed=0, columns=["cell_type"])
    return tally((batch["X"], batch["cell_type"]) for batch in batches)
