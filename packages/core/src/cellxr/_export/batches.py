"""Minibatches for a training loop, straight from the source.

Single cells are too slow to read. Short runs of them, from all over the dataset, are read into a
buffer, which is dealt out in random order while the next one is being read.
"""

from __future__ import annotations

import tempfile
from collections.abc import Hashable, Iterable, Iterator
from contextlib import closing, contextmanager
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._array.array import Array, pieces, selected
from cellxr._array.blocks import Sparsified
from cellxr._array.positions import Positions, as_indices, compact, compose, inverse, is_span
from cellxr._array.values import Values, is_sparse
from cellxr._base.errors import UsageError
from cellxr._base.settings import settings
from cellxr._base.threads import concurrently, prefetched
from cellxr._export.by_cell import (
    bytes_per_cell,
    cells_per_chunk,
    load_by_cell,
    warn_if_stored_by_gene,
)
from cellxr._export.computing import compute_blocks
from cellxr._export.epochs import Shard, ShuffledRuns
from cellxr._sparse import densify
from cellxr._xarray.inputs import column_of, column_values, matrix_of, source_of, with_both_axes
from cellxr._xarray.lazy import is_dask
from cellxr._xarray.trees import array_of

#: A shorter run would mix better, but much of each compressed chunk would be decoded in vain.
RUN_BYTES = 1 << 20
#: Runs are shortened so that a buffer holds this many.
RUNS_PER_BUFFER = 100
#: They are lengthened to the chunks of a dense matrix, as long as it holds this many.
FEWEST_RUNS_PER_BUFFER = 32
#: A buffer's share of `memory_budget`. One is dealt out while the next is read.
BUFFER_SHARE = 0.8

Batch = dict[Hashable, Any]


class Batches:
    """What `ds.cellxr.batches` returns. Each loop over it is one epoch."""

    def __init__(
        self,
        dataset: xr.Dataset,
        size: int,
        shuffle: bool,
        seed: int | None,
        columns: Iterable[Hashable],
        sparse: bool,
        shard: tuple[int, int],
    ) -> None:
        dataset = with_both_axes(dataset)
        self._file = source_of(dataset)
        names: list[Hashable] = [columns] if isinstance(columns, str) else list(columns)
        _check_arguments(size, seed, shard, names)
        self._matrix = matrix_of(dataset, None, "name in ds.assign(X=ds[name])")
        self._columns = {name: column_of(dataset, "cell", name, "columns") for name in names}
        self._size, self._shuffle, self._seed, self._sparse = int(size), shuffle, seed, sparse
        self._shard = int(shard[0]), int(shard[1])
        # Noted now, so that a copy in another process gives the same order.
        self._buffer_bytes = int(settings.memory_budget * BUFFER_SHARE)

    def __len__(self) -> int:
        return -(-len(Shard(*self._shard, self._matrix.shape[0], stripe=1)) // self._size)

    def __repr__(self) -> str:
        return f"<{len(self):,} batches of {self._size:,} cells by {self._matrix.shape[1]:,} genes>"

    def __iter__(self) -> Iterator[Batch]:
        if not len(self):
            return
        columns = dict(
            zip(self._columns, concurrently(_plain_values, self._columns.values()), strict=True)
        )
        with _readable(self._matrix) as matrix:
            if self._sparse and not matrix.is_sparse:
                matrix = Sparsified(matrix)

            def read(positions: np.ndarray) -> tuple[Values, np.ndarray, np.ndarray]:
                order = np.argsort(positions)
                cells = selected(matrix, (compact(positions[order]), range(matrix.shape[1])))
                return load_by_cell(cells), inverse(order), positions

            with closing(prefetched(read, self._buffers(matrix), 2, threads=1)) as buffers:  # type: ignore[type-var]
                for values, rows, positions in buffers:
                    for start in range(0, len(rows), self._size):
                        part = slice(start, start + self._size)
                        yield self._batch(values[rows[part]], positions[part], columns)
                    del values  # or three buffers would be alive

    def _buffers(self, matrix: Array) -> Iterator[np.ndarray]:
        """The positions of each buffer's cells, in the order in which they are given out."""
        cells, cell_bytes = matrix.shape[0], _bytes_in_buffer(matrix)
        chunk, run = cells_per_chunk(matrix), max(1, RUN_BYTES // cell_bytes)
        stripe = min(-(-run // chunk) * chunk, max(1, cells // (self._shard[1] * RUNS_PER_BUFFER)))
        shard = Shard(*self._shard, cells, stripe)
        count = -(-len(self) // max(1, round(self._buffer_bytes / cell_bytes / self._size)))
        edges = (np.arange(count + 1) * len(self) // count * self._size).clip(max=len(shard))
        warn_if_stored_by_gene(matrix, count, self._file)
        if not self._shuffle:
            yield from (shard.positions(np.arange(*ends)) for ends in pairwise(edges))
            return
        rng = np.random.default_rng(None if self._seed is None else [self._seed, shard.number])
        runs = ShuffledRuns(len(shard), _run_length(run, chunk, len(shard) // count), count, rng)
        stored_order = _stored_order(matrix)
        for start, stop in pairwise(edges):
            ranks = shard.positions(runs.positions(np.arange(start, stop)))
            yield rng.permutation(as_indices(compose(stored_order, ranks)))

    def _batch(self, values: Values, positions: np.ndarray, columns: Batch) -> Batch:
        if is_sparse(values) and not self._sparse:
            values = densify(values)
        batch: Batch = {"X": values, "position": positions.copy()}
        for name, column in columns.items():
            is_categorical = isinstance(self._columns[name].dtype, pd.CategoricalDtype)
            batch[name] = column[positions].astype(np.int64 if is_categorical else column.dtype)
        return batch


def _check_arguments(size: Any, seed: Any, shard: Any, columns: list[Hashable]) -> None:
    def is_count(value: Any) -> bool:
        is_whole = isinstance(value, int | np.integer) and not isinstance(value, bool)
        return is_whole and int(value) >= 0

    if not is_count(size) or not size:
        raise UsageError(f"size must be a positive whole number, not {size!r}")
    if seed is not None and not is_count(seed):
        raise UsageError(f"seed must be None or a whole number from 0, not {seed!r}")
    is_pair = isinstance(shard, tuple | list) and len(shard) == 2 and all(map(is_count, shard))
    if not is_pair or shard[0] >= shard[1]:
        remedy = "Give (worker, workers), counting from 0: the first of four is (0, 4)."
        raise UsageError(f"there is no shard {shard!r}", remedy=remedy)
    if "position" in columns:
        remedy = "Rename the variable, with ds.rename(position=...)."
        raise UsageError("a batch has its own 'position'", remedy=remedy)


def _plain_values(column: xr.Variable) -> np.ndarray:
    """Codes for categories. A column of nullable numbers becomes floats if any are missing."""
    values = column_values(column)
    if isinstance(values, pd.Categorical):
        return values.codes
    if isinstance(values, np.ndarray) or values.dtype.kind not in "biuf":
        return np.asarray(values)
    if values.isna().any():
        return values.to_numpy(np.float64, na_value=np.nan)
    return values.to_numpy(values.dtype.type)


@contextmanager
def _readable(variable: xr.Variable) -> Iterator[Array]:
    """Every buffer needs a part of every dask block, so those are computed once, into files."""
    matrix = array_of(variable)
    if not is_dask(variable):
        yield matrix
        return
    with tempfile.TemporaryDirectory(prefix="cellxr-", ignore_cleanup_errors=True) as folder:
        compute_blocks([matrix], Path(folder))
        yield matrix


def _bytes_in_buffer(matrix: Array) -> int:
    """Of one cell. How empty a dense matrix is shows only when some of it is read."""
    if not isinstance(matrix, Sparsified):
        return bytes_per_cell(matrix)
    cells, genes = matrix.shape
    sample = matrix.select(np.unique(np.linspace(0, cells - 1, 8).astype(int))).load()
    # The sample is small, and may have met only empty droplets.
    entries = max(sample.nnz // sample.shape[0], genes // 32, 1)
    return entries * (matrix.dtype.itemsize + 4)


def _run_length(wanted: int, chunk: int, buffer: int) -> int:
    run = max(1, min(wanted, buffer // RUNS_PER_BUFFER))
    return max(run // chunk * chunk, min(chunk, buffer // FEWEST_RUNS_PER_BUFFER), min(run, chunk))


def _stored_order(matrix: Array) -> Positions:
    """The cells as they lie in their files, so that runs stay runs in a sorted dataset."""
    cells, places = matrix.shape[0], [piece.places[0] for piece in pieces(matrix)]
    if all(map(is_span, places)) or sum(map(len, places)) != cells:
        return range(cells)
    order = np.concatenate([as_indices(own) for own in places])
    return order if np.bincount(order, minlength=cells).all() else range(cells)
