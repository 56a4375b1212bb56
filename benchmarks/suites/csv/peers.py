"""The table read with pandas."""

from typing import Any

import pandas as pd

from benchmarks.job import Job


def whole_table(job: Job) -> Any:
    return pd.read_csv(job.source, index_col=0).to_numpy().T
