"""Each task done with BPCells, on all cores as cellxr is."""

import os
from typing import Any

from bpcells.experimental import DirMatrix

from benchmarks.job import Job, random_cells


def _open(job: Job) -> DirMatrix:
    matrix = DirMatrix(job.source)
    matrix.threads = os.cpu_count()
    return matrix


def whole_matrix(job: Job) -> Any:
    return _open(job)[:, :].T


def some_cells(job: Job) -> Any:
    matrix = _open(job)
    return matrix[:, random_cells(matrix.shape[1])].T
