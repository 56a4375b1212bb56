"""Each task done with cellxr."""

from typing import Any

from benchmarks.job import Job
from benchmarks.suites.basics import ours


def some_cells(job: Job) -> Any:
    return ours.some_cells(job)


def qc(job: Job) -> Any:
    total_counts, genes_detected, *_ = ours.qc(job)
    return total_counts, genes_detected
