"""Computing all the dask blocks of a dataset in one graph, so that no task runs twice."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cellxr._array.array import Array, walk
from cellxr._array.compressed import CompressedMatrix
from cellxr._array.in_memory import as_array
from cellxr._array.values import Values, is_sparse
from cellxr._source.local import LocalFile
from cellxr._storage.flat import FlatArray
from cellxr._xarray.trees import DaskBlock, block_values


def compute_blocks(arrays: Iterable[Array], scratch: Path | None = None) -> None:
    """Give each `DaskBlock` its result: in memory, or with `scratch` in a file there."""
    found = (node for array in arrays for node in walk(array) if isinstance(node, DaskBlock))
    if not (blocks := list(dict.fromkeys(found))):
        return
    import dask
    from dask.base import get_scheduler

    def keep(number: int, values: Values) -> None:
        path = None if scratch is None else scratch / f"block-{number}"
        blocks[number].result = as_array(values) if path is None else _spilled(values, path)

    tasks = [
        dask.delayed(block_values)(block.task, block.scan_axis if block.is_sparse else None)
        for block in blocks
    ]
    scheduler = get_scheduler(collections=tasks)
    client = getattr(scheduler, "__self__", None)
    if hasattr(client, "submit"):  # its workers may be on other machines
        _gather(client, tasks, keep)
    else:  # each result is put away as it arrives
        is_serial = scheduler is dask.get
        kept = [dask.delayed(partial(keep, n), pure=False)(task) for n, task in enumerate(tasks)]
        dask.compute(*kept, scheduler="synchronous" if is_serial else "threads")


def _gather(client: Any, tasks: list[Any], keep: Any) -> None:
    from distributed import as_completed

    numbers = {future: number for number, future in enumerate(client.compute(tasks))}
    for future in as_completed(numbers, loop=client.loop):
        keep(numbers.pop(future), future.result())
        future.release()


def _spilled(values: Values, path: Path) -> Array:
    if values.dtype.hasobject or values.dtype.kind in "mM":
        return as_array(values)
    parts = [values.data, values.indices, values.indptr] if is_sparse(values) else [values]
    with path.open("wb") as written:
        for part in parts:
            part.tofile(written)
    file, offsets = LocalFile(path), np.cumsum([0, *(part.nbytes for part in parts)])
    flat = [FlatArray(file, at, p.shape, p.dtype) for at, p in zip(offsets, parts, strict=False)]
    if not is_sparse(values):
        return flat[0]
    return CompressedMatrix(flat[0], flat[1], flat[2], values.shape, values.format)
