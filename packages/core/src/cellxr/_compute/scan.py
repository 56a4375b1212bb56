"""One pass over a matrix of cells by genes, here or on dask's workers.

Blocks are read ahead on other threads and added in stored order, so a result never depends on
timing. Each stored row is read once, however a selection orders or repeats it.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any, Protocol, Self, TypeVar

import numpy as np
import xarray as xr

from cellxr._array.array import Array, pieces
from cellxr._array.blocks import map_blocks
from cellxr._array.canonical import build_matrix, check_indices, check_pointers
from cellxr._array.positions import Key, Positions, as_indices, whole
from cellxr._array.values import Values, is_sparse, sparse_dtype
from cellxr._xarray.lazy import is_dask
from cellxr._xarray.trees import DaskBlock, array_of, in_memory

#: Partial results that one task merges.
FAN_IN = 8


class Totals(Protocol):
    """What a pass adds up."""

    def add(self, block: Any, cells: np.ndarray, genes: np.ndarray) -> None:
        """Add a CSR or CSC block whose rows and columns are at these ranks."""

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        """The totals of parts that do not overlap."""


T = TypeVar("T", bound=Totals)


class Plan(Protocol[T]):
    def __call__(self, cells: Positions, genes: Positions) -> partial[T]:
        """A function that makes empty totals for these cells and genes. It goes to a worker."""


def scan(variable: xr.Variable, plan: Plan[T]) -> T:
    array = array_of(variable)
    if is_dask(variable) and variable.size:
        return _on_workers(array, plan)
    return _add_up(plan(*whole(array.shape)), array)


def sum_dtype(dtype: np.dtype) -> np.dtype:
    is_wide_unsigned = dtype.kind == "u" and dtype.itemsize == 8
    return np.dtype(
        np.float64 if dtype.kind == "f" else np.uint64 if is_wide_unsigned else np.int64
    )


def union(places: Sequence[Positions]) -> tuple[np.ndarray, list[np.ndarray]]:
    """All of these places, and the ranks that each part has among them."""
    parts = [as_indices(own) for own in places]
    joined = np.sort(np.concatenate(parts), kind="stable")
    joined = joined[np.diff(joined, prepend=-1) > 0]
    return joined, [np.searchsorted(joined, own) for own in parts]


def _add_up(make_totals: partial[T], array: Array) -> T:
    def prepare(places: Key, block: Values) -> tuple[Any, ...]:
        block = _checked_sparse(block.astype(_kernel_dtype(array.dtype), copy=False))
        return block, *map(as_indices, places)

    totals = make_totals()
    for prepared in map_blocks(array, prepare, in_order=False):
        totals.add(*prepared)
    return totals


def _kernel_dtype(dtype: np.dtype) -> np.dtype:
    return np.dtype(np.float64) if dtype.itemsize > 8 else sparse_dtype(dtype)


def _checked_sparse(block: Values) -> Any:
    if is_sparse(block):  # a plugin's own Array may have made it
        check_pointers(block.indptr, min(len(block.indices), len(block.data)))
        check_indices(block.indices, block.shape[block.format == "csr"])
        return block
    from cellxr._compute.kernels import compress_rows

    by_column = block.flags.f_contiguous and not block.flags.c_contiguous
    rows = np.ascontiguousarray(block.T if by_column else block)
    room = np.count_nonzero(rows != 0) + 1
    indices, data = np.empty(room, np.int32), np.empty(room, rows.dtype)
    compress_rows(rows, indptr := np.zeros(len(rows) + 1, np.int64), indices, data)
    layout = "csc" if by_column else "csr"
    return build_matrix(layout, block.shape, data[:-1], indices[:-1], indptr, is_sorted=True)


def _on_workers(array: Array, plan: Plan[T]) -> T:
    from dask import delayed

    # Arguments are bound with `partial`, or dask would search them for collections.
    tasks = [
        delayed(partial(_add_up_block, plan(*places)))(leaf.task)
        for leaf, _, places in pieces(array)
        if isinstance(leaf, DaskBlock)
    ]
    while len(tasks) > 1:
        tasks = [delayed(_merge)(*tasks[n : n + FAN_IN]) for n in range(0, len(tasks), FAN_IN)]
    return tasks[0].compute()


def _add_up_block(make_totals: partial[T], block: Any) -> T:
    return _add_up(make_totals, in_memory(block))


def _merge(*parts: Any) -> Any:
    return parts[0].merged(parts)
