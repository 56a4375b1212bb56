"""The right values, and the time that NCBI's limit allows."""

import time
from typing import Any

import anndata
import h5py

from benchmarks.job import Job
from benchmarks.suites.hosts.mock import chosen_cells, host_of, read_cells


def locally(job: Job) -> Any:
    with h5py.File(job.source) as file:
        matrix = anndata.io.sparse_dataset(file["X"])
        return matrix[chosen_cells(matrix.shape[0])]


def at_fifty_a_second(job: Job) -> Any:
    """Takes as long as the requests of the same read from an unlimited host would at that rate."""
    start, host = time.perf_counter(), host_of(job.source, lambda request: None)
    values = read_cells(host)
    time.sleep(max(0, start + len(host.log) / 50 - time.perf_counter()))
    return values
