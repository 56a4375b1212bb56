"""What the manual says that converting, and a pass over a remote file, cost.

Run `python -m benchmarks.costs [DATA]` from the project's root. It prints two Markdown tables.
"""

import argparse
import os
import pickle
import tempfile
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any, TypeVar

import cellxr
import xarray as xr

from benchmarks import endpoint
from benchmarks.case import MB
from benchmarks.worker import peak_memory, reset_peak_memory

T = TypeVar("T")
TARGETS = [
    ("x.h5ad", None),
    ("x.zarr", None),
    ("x.korg", None),
    ("x.h5ad", "gene"),
    ("x.zarr", "gene"),
]


def in_new_process(function: Callable[..., T], *args: Any) -> T:
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(function, *args).result()


def convert(source: Path, name: str, layout: Any) -> str:
    with tempfile.TemporaryDirectory(dir=source.parent) as folder:
        baseline, start = reset_peak_memory(), time.perf_counter()
        cellxr.convert(source, Path(folder, name), layout=layout)
        seconds, memory = time.perf_counter() - start, peak_memory() - baseline
        size = sum(path.stat().st_size for path in Path(folder).rglob("*") if path.is_file())
    call = f'"{name}"' + (f', layout="{layout}"' if layout else "")
    return f"| `{call}` | {seconds:.1f} s | {memory / MB:.0f} MB | {size / MB:.0f} MB |"


def read_first_cell(pickled: bytes) -> None:
    pickle.loads(pickled).X[0].load()


def print_traffic(url: str) -> None:
    def counted(title: str, step: Callable[[], T]) -> T:
        before, value = endpoint.totals(url), step()
        requests, moved = (total - before[name] for name, total in endpoint.totals(url).items())
        print(f"| {title} | {requests} requests, {moved / MB:.2f} MB |")
        return value

    source = "s3://bucket/standard/gzip.h5ad"
    options = {"engine": "anndata", "storage_options": {"anon": True, "endpoint_url": url}}
    ds = counted("Open", lambda: xr.open_dataset(source, **options))
    counted("One categorical column", lambda: ds.cell_type.values)
    for chunked in (xr.open_mfdataset([source], **options), ds.cellxr.chunk()):
        counted(f"One pass in {chunked.X.data.npartitions} blocks", chunked.cellxr.qc)
    counted("A new worker's first cell", lambda: in_new_process(read_first_cell, pickle.dumps(ds)))


def main() -> None:
    from benchmarks import datasets

    os.environ["AWS_EC2_METADATA_DISABLED"] = "true"
    os.environ["PYTHONWARNINGS"] = "ignore"  # of what KORG cannot hold
    parser = argparse.ArgumentParser("python -m benchmarks.costs", description=__doc__)
    parser.add_argument("data", nargs="?", type=Path, default="benchmarks/data", help="the inputs")
    data = parser.parse_args().data.resolve()
    datasets.generate(data, "standard", ["gzip.h5ad"])
    for target in TARGETS:
        print(in_new_process(convert, data / "standard" / "gzip.h5ad", *target))
    print()
    with endpoint.serve(data) as url:
        print_traffic(url)


if __name__ == "__main__":
    main()
