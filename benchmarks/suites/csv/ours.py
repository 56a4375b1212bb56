"""The table read with cellxr."""

from typing import Any

import xarray as xr

from benchmarks.job import Job


def whole_table(job: Job) -> Any:
    return xr.open_dataset(job.source, engine=job.engine).X.data
