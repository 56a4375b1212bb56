"""A host with a limit, and with the latency and bandwidth of the benchmark's bucket."""

import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.endpoint import BANDWIDTH, LATENCY
from tests.support.hosts import Host, send_file


def chosen_cells(total: int) -> np.ndarray:
    return np.sort(np.random.default_rng(5).choice(total, min(500, total), replace=False))


def host_of(path: str, limit: Callable[[Any], Any], headers: Callable[[], dict] = dict) -> Host:
    """`headers()` go with each reply that is served."""

    def answer(request: Any) -> Any:
        response = limit(request) or send_file(request, Path(path), headers())
        time.sleep(LATENCY + len(response.body) / BANDWIDTH)
        return response

    return Host(answer)


def read_cells(host: Host) -> Any:
    import cellxr

    with host:
        ds = cellxr.open_dataset(f"{host.url}/atlas.h5ad", "anndata")
        return ds.X.isel(cell=chosen_cells(ds.sizes["cell"])).data
