"""Scaling each cell to one total, and the logarithm, as a node of the expression tree."""

from __future__ import annotations

from collections.abc import Hashable
from typing import Any

import numpy as np
import xarray as xr

from cellxr._array.array import Array, Node, pieces, selected
from cellxr._array.blocks import map_blocks
from cellxr._array.joined import assembled, placed
from cellxr._array.positions import as_key
from cellxr._array.runs import Runs, Selection
from cellxr._array.values import Values, is_sparse, join, take
from cellxr._base.cache import Cache
from cellxr._base.errors import UsageError
from cellxr._sparse import SparseArray
from cellxr._xarray.dataset import lazy_variable
from cellxr._xarray.inputs import AXES, matrix_of, source_of, with_both_axes
from cellxr._xarray.lazy import is_dask
from cellxr._xarray.trees import array_of, block_values, sparse_axis_of


def normalize(
    dataset: xr.Dataset, target_sum: float, log1p: bool, layer: Hashable | None
) -> xr.Dataset:
    is_number = isinstance(target_sum, int | float | np.integer | np.floating)
    if not is_number or isinstance(target_sum, bool) or not 0 < target_sum < np.inf:
        problem = f"target_sum must be a positive number, not {target_sum!r}"
        remedy = "For scanpy's default, pass the median of the non-zero qc().total_counts."
        raise UsageError(problem, file=source_of(dataset), remedy=remedy)
    dataset = with_both_axes(dataset)
    matrix, encoding = matrix_of(dataset, layer), {"slot": "X"}
    result: xr.Variable
    if is_dask(matrix):
        result = xr.Variable(AXES, _on_dask(matrix, target_sum, log1p), encoding=encoding)
    else:
        tree = _normalized_tree(array_of(matrix), target_sum, log1p)
        result = lazy_variable(AXES, tree, encoding, cache=True)
    normalized = dataset.assign(X=result)
    normalized.set_close(dataset._close)
    return normalized


def _float_dtype(dtype: np.dtype) -> np.dtype:
    """As in scanpy, integers become float32."""
    return dtype if dtype.kind == "f" and dtype.itemsize > 4 else np.dtype(np.float32)


def _normalized_tree(matrix: Array, target_sum: float, log1p: bool) -> Array:
    """Each file is normalised by itself, below the selection of cells."""
    dtype, parts, genes = _float_dtype(matrix.dtype), pieces(matrix), matrix.shape[1]
    rows = np.zeros(matrix.shape[0], np.int64)
    for piece in parts:
        rows[as_key(piece.places[0])] += 1
    if not parts or (rows != 1).any():  # some cell's values lie in several leaves, or in none
        return Normalized(matrix, target_sum, log1p, dtype)
    each = []
    for leaf, key, places in parts:
        node = Normalized(selected(leaf, (range(leaf.shape[0]), key[1])), target_sum, log1p, dtype)
        cells = selected(node, (key[0], range(node.shape[1])))
        each.append((placed(cells, 1, places[1], genes), places[0]))
    return assembled(each, dtype, is_sparse=matrix.is_sparse)


class Normalized(Node):
    """Totals are over all the genes of `base`, whichever of them are read."""

    def __init__(self, base: Array, target_sum: float, log1p: bool, dtype: np.dtype) -> None:
        self.inherit(base)
        self.base, self.dtype, self._target_sum, self._log1p = base, dtype, target_sum, log1p
        self._cache = Cache()

    @property
    def grain(self) -> tuple[int, ...]:
        return self.base.grain

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        if self.scan_axis:
            self._all_totals()  # before the blocks are read, which all need them
            return self.base.slice_bytes(selection)
        return self.base.slice_bytes((selection[0], Runs.span(0, self.shape[1])))

    def read(self, selection: Selection) -> Values:
        cells, genes = selection
        if self.scan_axis:
            return self._scaled(self.base.read(selection), self._all_totals()[cells.key()])
        if genes.size == self.shape[1] or not cells.size:
            return self._scaled(values := self.base.read(selection), _totals(values))

        def of_block(_: Any, block: Values) -> Values:
            return self._scaled(take(block, (slice(None), genes.key())), _totals(block))

        return join(list(map_blocks(self.base.select(cells.key()), of_block)), 0)

    def _scaled(self, values: Values, totals: np.ndarray) -> Values:
        return _scaled(values, totals, self._target_sum, self._log1p, self.dtype)

    def _all_totals(self) -> np.ndarray:
        """A matrix that is stored by gene has to be scanned for them, once."""

        def scan() -> np.ndarray:
            totals = np.zeros(self.shape[0])
            parts = map_blocks(self.base, lambda at, block: (at[0], _totals(block)), in_order=False)
            for cells, sums in parts:
                totals[as_key(cells)] += sums
            return totals

        return self._cache.get("totals", scan)

    def __getstate__(self) -> dict[str, Any]:
        """Or every task on a worker would scan the whole matrix."""
        return {**vars(self), "_cache": self._all_totals() if self.scan_axis else None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, _cache=Cache())
        if state["_cache"] is not None:
            self._cache.put("totals", state["_cache"])

    def __copy__(self) -> Normalized:
        twin = object.__new__(Normalized)
        vars(twin).update(vars(self))
        return twin


def _totals(values: Values) -> np.ndarray:
    if not is_sparse(values):
        return values.sum(axis=1, dtype=np.float64)
    if values.format == "csc":
        return np.bincount(values.indices, values.data, values.shape[0])
    totals, filled = np.zeros(values.shape[0]), np.flatnonzero(np.diff(values.indptr))
    totals[filled] = np.add.reduceat(values.data, values.indptr[filled], dtype=np.float64)
    return totals


def _scaled(
    values: Values, totals: np.ndarray, target_sum: float, log1p: bool, dtype: np.dtype
) -> Values:
    """It takes over `values`. A cell whose total is zero is left as it is."""
    divisors = np.where(totals == 0, 1, totals / target_sum).astype(dtype)
    if not is_sparse(values):
        numbers = values = values.astype(dtype, copy=False)
        numbers /= divisors[:, None]
    else:
        numbers = values.data = values.data.astype(dtype, copy=False)
        by_cell = values.format == "csr"
        numbers /= (
            np.repeat(divisors, np.diff(values.indptr)) if by_cell else divisors[values.indices]
        )
    if log1p:
        np.log1p(numbers, out=numbers)
    return values


def _on_dask(matrix: xr.Variable, target_sum: float, log1p: bool) -> Any:
    import scipy.sparse as sp

    dtype, stays_sparse = _float_dtype(matrix.dtype), sparse_axis_of(matrix) is not None
    meta = (
        SparseArray(sp.csr_array((0, 0), dtype=dtype)) if stays_sparse else np.empty((0, 0), dtype)
    )
    whole_cells = matrix.data.rechunk({1: -1})
    return whole_cells.map_blocks(_normalized_block, target_sum, log1p, stays_sparse, meta=meta)


def _normalized_block(block: Any, target_sum: float, log1p: bool, stays_sparse: bool) -> Any:
    values = block_values(block, 0 if stays_sparse else None)
    values = _scaled(values, _totals(values), target_sum, log1p, _float_dtype(block.dtype))
    return SparseArray(values) if stays_sparse else values
