"""`sum`, `mean`, `var`, `std`, `min`, `max` and `count` of a lazy matrix, block by block.

Each block is reduced by the function that xarray would apply to the whole, and the parts are
merged in 64 bits. The zeros that a reindexed matrix does not store come last, as one more part.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.core import duck_array_ops as ops

from cellxr._array.array import Array
from cellxr._array.blocks import blocks, map_blocks
from cellxr._array.positions import Key, as_key
from cellxr._array.values import Values, cast, is_sparse
from cellxr._base.threads import block_bytes
from cellxr._sparse import SparseArray, wrap_canonical

_NAMES: dict[Any, str] = {
    getattr(ops, name): name for name in ("sum", "mean", "var", "std", "min", "max", "count")
}
_OPTIONS = {"skipna", "ddof", "min_count"}


def can_stream(tree: Array, func: Callable[..., Any], options: dict[str, Any]) -> bool:
    """A matrix that fits in a block is better loaded, and then cached."""
    is_known = _NAMES.get(func) is not None and options.keys() <= _OPTIONS
    if not is_known or tree.ndim != 2 or tree.dtype.kind not in "biuf" or 0 in tree.shape:
        return False
    dense_bytes = tree.shape[0] * tree.shape[1] * tree.dtype.itemsize
    return dense_bytes > block_bytes() and len(blocks(tree, in_order=False)) > 1


def reduce_in_blocks(
    tree: Array, func: Callable[..., Any], axes: tuple[int, ...], options: dict[str, Any]
) -> np.ndarray:
    name, kept_axis = _NAMES[func], None if len(axes) == 2 else 1 - axes[0]
    length = 1 if kept_axis is None else tree.shape[kept_axis]
    skips_nan = tree.dtype.kind == "f" and options.get("skipna") is not False
    kind = _Extremes if name in ("min", "max") else _Moments
    totals = kind(name, length, tree.dtype, skips_nan)

    def reduce_block(places: Key, values: Values) -> tuple[Any, int, tuple[np.ndarray, ...]]:
        values = cast(values, tree.dtype)
        block = wrap_canonical(values) if is_sparse(values) else values
        where = slice(None) if kept_axis is None else as_key(places[kept_axis])
        across = block.size if kept_axis is None else block.shape[axes[0]]
        with np.errstate(all="ignore"):
            return where, across, totals.of_block(block, None if kept_axis is None else axes[0])

    gaps = np.full(length, tree.shape[0] * tree.shape[1] // length)
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty slices
        for where, across, part in map_blocks(tree, reduce_block, in_order=False):
            totals.merge(where, *part)
            gaps[where] -= across
        totals.add_zeros(gaps)
        dtype = func(np.zeros((2, 2), tree.dtype), axis=0, **options).dtype
        result = totals.result(options).astype(dtype)
    return result.reshape(()) if kept_axis is None else result


class _Moments:
    """How many values count, their sum, and their squared deviations from their mean."""

    def __init__(self, name: str, length: int, dtype: np.dtype, skips_nan: bool) -> None:
        self._name, self._skips_nan = name, skips_nan or (name == "count" and dtype.kind == "f")
        is_exact = name == "sum" and dtype.kind != "f"
        self._dtype = np.dtype(
            (np.uint64 if dtype.kind == "u" else np.int64) if is_exact else float
        )
        self._counts, self._sums = np.zeros(length, np.int64), np.zeros(length, self._dtype)
        self._squares = np.zeros(length)

    def of_block(self, block: Any, axis: int | None) -> tuple[Any, ...]:
        stored = block.to_scipy().data if isinstance(block, SparseArray) else block
        has_nan = self._skips_nan and bool(np.isnan(stored).any())
        every = block.size if axis is None else block.shape[axis]
        counts = ops.count(block, axis=axis) if has_nan else every
        if self._name == "count":
            return counts, 0, 0
        sums = (np.nansum if has_nan else np.sum)(block, axis=axis, dtype=self._dtype)
        if self._name in ("sum", "mean"):
            return counts, sums, 0
        variances = (np.nanvar if has_nan else np.var)(block, axis=axis, dtype=np.float64)
        return counts, sums, np.where(counts > 0, variances * counts, 0)

    def merge(self, where: Any, counts: Any, sums: Any, squares: Any) -> None:
        before = self._counts[where].astype(float)
        if self._name in ("var", "std"):  # Chan's formula takes no difference of large sums
            step = sums / np.maximum(counts, 1) - self._sums[where] / np.maximum(before, 1)
            weight = before * counts / np.maximum(before + counts, 1)
            self._squares[where] += squares + np.where(weight > 0, weight * step * step, 0)
        self._counts[where] += counts
        self._sums[where] += sums

    def add_zeros(self, counts: np.ndarray) -> None:
        self.merge(slice(None), counts, 0, 0)

    def result(self, options: dict[str, Any]) -> np.ndarray:
        if self._name == "count":
            return self._counts
        if self._name == "sum":
            is_short = self._counts < ((options.get("min_count") or 0) if self._skips_nan else 0)
            return np.where(is_short, np.nan, self._sums) if is_short.any() else self._sums
        if self._name == "mean":
            return self._sums / self._counts
        freedom = np.maximum(self._counts - options.get("ddof", 0), 0)
        variances = self._squares / freedom
        variances = np.where(self._skips_nan & (freedom == 0), np.nan, variances)
        return np.sqrt(variances) if self._name == "std" else variances


class _Extremes:
    def __init__(self, name: str, length: int, dtype: np.dtype, skips_nan: bool) -> None:
        self._reduce, self._skips_nan = getattr(ops, name), skips_nan
        self._pick = getattr(np, f"f{name}" if skips_nan else f"{name}imum")
        self._values, self._is_set = np.zeros(length, dtype), np.zeros(length, bool)

    def of_block(self, block: Any, axis: int | None) -> tuple[Any, ...]:
        return (self._reduce(block, axis=axis, skipna=self._skips_nan),)

    def merge(self, where: Any, values: Any) -> None:
        picked = self._pick(self._values[where], values)
        self._values[where] = np.where(self._is_set[where], picked, values)
        self._is_set[where] = True

    def add_zeros(self, counts: np.ndarray) -> None:
        self.merge(counts > 0, self._values.dtype.type(0))

    def result(self, options: dict[str, Any]) -> np.ndarray:
        return self._values
