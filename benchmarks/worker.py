"""Takes one measurement in this process, which has done nothing else.

Reads a pickled Order from the file named on the command line, and replaces it with a Measurement.
"""

import gc
import importlib
import pickle
import sys
import time
from contextlib import nullcontext
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from benchmarks.endpoint import totals
from benchmarks.job import Job


@dataclass(frozen=True)
class Order:
    side: str  # such as "basics.ours" or "basics.peers"
    task: str
    job: Job
    warm_up: Job | None
    preloaded: bool
    count_compilations: bool


@dataclass(frozen=True)
class Measurement:
    figures: dict[str, Any]  # seconds and memory; where they apply, requests, bytes, compilations
    fingerprint: list[np.ndarray]


def measure(order: Order) -> Measurement:
    side = importlib.import_module(f"benchmarks.suites.{order.side}")
    task = getattr(side, order.task)
    prepare = side.load if order.preloaded else lambda job: job
    if order.warm_up:
        task(prepare(order.warm_up))
    subject = prepare(order.job)
    recorder = _compilation_recorder() if order.count_compilations else nullcontext()
    gc.collect()

    traffic = _traffic(order.job)
    baseline = reset_peak_memory()
    with recorder as events:
        start = time.perf_counter()
        value = task(subject)
        seconds = time.perf_counter() - start
    figures = {"seconds": seconds, "memory": max(peak_memory() - baseline, 0)}
    figures |= {name: total - traffic[name] for name, total in _traffic(order.job).items()}
    if order.count_compilations:
        figures["compilations"] = sum(event.is_start for _, event in events.buffer)
    return Measurement(figures, fingerprint(value))


def fingerprint(value: Any) -> list[np.ndarray]:
    """Small arrays that change with any element of `value`, whether it is sparse or dense."""
    if value is None:
        return []
    if isinstance(value, tuple):
        return [array for part in value for array in fingerprint(part)]
    if hasattr(value, "to_scipy"):
        value = value.to_scipy()
    if not hasattr(value, "tocsr"):
        value = np.asarray(value)
    if value.ndim < 2:
        return [value if value.dtype.kind in "biuf" else np.array(value.tolist(), str)]
    rng = np.random.default_rng(4)
    rows, columns = (1 + rng.random(size) for size in value.shape)
    return [value @ columns, rows @ value]


def _compilation_recorder() -> Any:
    from numba.core.event import install_recorder

    return install_recorder("numba:compile")  # a kernel loaded from the cache raises no event


def _traffic(job: Job) -> dict[str, int]:
    return totals(job.storage_options["endpoint_url"]) if job.storage_options else {}


def reset_peak_memory() -> int:
    """Start the peak anew where the system can, and return the resident size."""
    if sys.platform == "linux":
        Path("/proc/self/clear_refs").write_text("5")
    return psutil.Process().memory_info().rss


def peak_memory() -> int:
    if sys.platform == "linux":  # where ru_maxrss would include the parent's peak
        status = Path("/proc/self/status").read_text()
        return int(status.partition("VmHWM:")[2].split()[0]) * 1024
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


if __name__ == "__main__":
    # Through the package, so that what is pickled does not belong to __main__.
    from benchmarks import worker

    exchange = Path(sys.argv[1])
    exchange.write_bytes(pickle.dumps(worker.measure(pickle.loads(exchange.read_bytes()))))
