"""The read under each limit. No window is scaled down."""

from typing import Any

from benchmarks.job import Job
from benchmarks.suites.hosts.mock import host_of, read_cells
from tests.support.hosts import Limit, rate_limit, retry_after


def under_ncbi(job: Job) -> Any:
    return read_cells(host_of(job.source, Limit(50, 1)))


def under_zenodo(job: Job) -> Any:
    return read_cells(host_of(job.source, Limit(133, 60, retry_after)))


def under_hugging_face(job: Job) -> Any:
    limit = Limit(500, 300, rate_limit)

    def allowance() -> dict[str, str]:
        return {"RateLimit": f'"api";r={limit.requests_left};t=300'}

    return read_cells(host_of(job.source, limit, allowance))
