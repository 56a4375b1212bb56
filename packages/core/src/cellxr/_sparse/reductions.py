"""Sums, moments and extremes: the stored entries, plus each fill value as often as it occurs."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_tuple

from cellxr._base.threads import parallel_map
from cellxr._sparse import elementwise
from cellxr._sparse.matrix import (
    BLOCK_ENTRIES,
    Block,
    Matrix,
    NeedsDense,
    accumulator_dtype,
    compressed,
)


class Reduction:
    """One call of a NumPy reduction. It works by row, transposing the matrix if needed."""

    def __init__(self, matrix: Matrix, axis: Any, keepdims: bool, *, skipna: bool) -> None:
        self._axes = (0, 1) if axis is None else normalize_axis_tuple(axis, 2)
        if not self._axes or not matrix.size:
            raise NeedsDense
        self._keepdims = keepdims
        self._is_total = len(self._axes) == 2
        reduced = _cheapest_axis(matrix) if self._is_total else self._axes[0]
        self._matrix = matrix if reduced else matrix.transpose()
        self._length = matrix.size if self._is_total else matrix.shape[reduced]
        self._skipna = skipna and matrix.dtype.kind in "fc"

    def sum(self, dtype: Any = None) -> Any:
        result = self._result_dtype(np.sum, dtype, kinds="iufc")
        if not np.can_cast(self._matrix.dtype, result):
            if self._skipna:
                self._matrix = elementwise.where(elementwise.isnan(self._matrix), 0, self._matrix)
                self._skipna = False
            self._matrix = elementwise.astype(self._matrix, result)
        # Stored rows are summed pairwise, as NumPy sums dense ones. Widening would triple the time.
        is_pairwise = result == np.float32 and self._matrix.layout == "csr" and not self._is_total
        total, _ = self._total_and_count(result if is_pairwise else accumulator_dtype(result))
        return self._shaped(total, result)

    def mean(self, dtype: Any = None) -> Any:
        result = self._result_dtype(np.mean, dtype, kinds="fc")
        return self._shaped(self._mean_and_count()[0], result)

    def var(self, dtype: Any = None, ddof: float = 0) -> Any:
        result = self._result_dtype(np.var, dtype, kinds="f")
        return self._shaped(self._variance(ddof), result)

    def std(self, dtype: Any = None, ddof: float = 0) -> Any:
        result = self._result_dtype(np.std, dtype, kinds="f")
        return self._shaped(np.sqrt(self._variance(ddof)), result)

    def count_nonzero(self) -> Any:
        return self._shaped(self._nonzeros(), np.dtype(np.intp))

    def any(self) -> Any:
        return self._shaped(self._nonzeros() > 0, np.dtype(bool))

    def all(self) -> Any:
        return self._shaped(self._nonzeros() == self._length, np.dtype(bool))

    def min(self) -> Any:
        if self._matrix.dtype == bool:
            return self.all()
        return self._extreme(np.minimum, start=self._limits()[1])

    def max(self) -> Any:
        if self._matrix.dtype == bool:
            return self.any()
        return self._extreme(np.maximum, start=self._limits()[0])

    def _limits(self) -> tuple[Any, Any]:
        dtype = self._matrix.dtype
        if dtype.kind == "c":
            raise NeedsDense
        if dtype.kind == "f":
            return -np.inf, np.inf
        return np.iinfo(dtype).min, np.iinfo(dtype).max

    def _extreme(self, ufunc: np.ufunc, start: Any) -> Any:
        extremes = self._across_rows(ufunc, _row_extremes(self._matrix, ufunc, start))
        if self._skipna and np.isnan(extremes).any():
            missing = elementwise.isnan(self._matrix)
            present = elementwise.where(missing, start, self._matrix)
            extremes = self._across_rows(ufunc, _row_extremes(present, ufunc, start))
            extremes[self._add_up(missing, np.dtype(np.intp)) == self._length] = np.nan
        return self._shaped(extremes, self._matrix.dtype)

    def _nonzeros(self) -> np.ndarray:
        return self._add_up(elementwise.astype(self._matrix, bool, copy=False), np.dtype(np.intp))

    def _total_and_count(self, dtype: np.dtype) -> tuple[np.ndarray, Any]:
        total = self._add_up(self._matrix, dtype)
        if not (self._skipna and np.isnan(total).any()):
            return total, self._length
        missing = elementwise.isnan(self._matrix)
        total = self._add_up(elementwise.where(missing, 0, self._matrix), dtype)
        return total, self._length - self._add_up(missing, np.dtype(np.intp))

    def _mean_and_count(self) -> tuple[np.ndarray, Any]:
        total, count = self._total_and_count(np.result_type(self._matrix.dtype, np.float64))
        with np.errstate(invalid="ignore"):
            return total / count, count

    def _variance(self, ddof: float) -> np.ndarray:
        """Two passes, since the mean of squares less the squared mean can lose every digit."""
        mean, count = self._mean_and_count()
        has_gaps = bool(np.any(count != self._length))

        def squared_deviation(values: np.ndarray, centre: np.ndarray) -> np.ndarray:
            deviation = values - centre
            if has_gaps:
                deviation[np.isnan(values)] = 0
            if deviation.dtype.kind == "c":
                deviation = np.abs(deviation)
            return np.square(deviation, out=deviation)

        centres = np.broadcast_to(mean, self._matrix.shape[:1])
        with np.errstate(all="ignore"):
            squares = _row_sums(self._matrix, mean.real.dtype, squared_deviation, centres)
            freedom = np.maximum(count - ddof, 0)
            variance = self._across_rows(np.add, squares) / freedom
        return np.where(freedom > 0, variance, np.nan) if self._skipna else variance

    def _add_up(self, matrix: Matrix, dtype: np.dtype) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return self._across_rows(np.add, _row_sums(matrix, dtype))

    def _across_rows(self, ufunc: np.ufunc, per_row: np.ndarray) -> np.ndarray:
        return ufunc.reduce(per_row, keepdims=True) if self._is_total else per_row

    def _result_dtype(self, func: Callable[..., Any], dtype: Any, kinds: str) -> np.dtype:
        own = self._matrix.dtype
        if dtype is None:
            return func(np.ones(1, own)).dtype
        if np.dtype(dtype).kind not in kinds or (own.kind == "c" and np.dtype(dtype).kind != "c"):
            raise NeedsDense
        return np.dtype(dtype)

    def _shaped(self, result: np.ndarray, dtype: np.dtype) -> Any:
        result = result.astype(dtype, copy=False)
        if self._is_total:
            return result.reshape(1, 1) if self._keepdims else result[0]
        return np.expand_dims(result, self._axes) if self._keepdims else result


def _cheapest_axis(matrix: Matrix) -> int:
    along_lines = 1 - matrix.line_axis
    return min((along_lines, matrix.line_axis), key=lambda axis: matrix.fill.table.shape[axis])


def _row_extremes(matrix: Matrix, ufunc: np.ufunc, start: Any) -> np.ndarray:
    extremes = np.full(matrix.shape[0], start, matrix.dtype)
    with np.errstate(invalid="ignore"):
        for block in matrix.blocks():
            _accumulate(ufunc, extremes, block, block.values)
    for rows, values, counts in _unstored(matrix):
        occurring = ufunc.reduce(values, axis=1, where=counts > 0, initial=start)
        extremes[rows] = ufunc(extremes[rows], occurring)
    return extremes


def _row_sums(
    matrix: Matrix,
    dtype: np.dtype,
    term: Callable[[np.ndarray, np.ndarray], np.ndarray] | None = None,
    per_row: Any = None,
) -> np.ndarray:
    """Sum each row's values, or else ``term(values, per_row[row])``."""
    sums = np.zeros(matrix.shape[0], dtype)
    is_csr = matrix.layout == "csr"

    def add_up(blocks: list[Block]) -> np.ndarray:
        own = sums if is_csr else np.zeros_like(sums)  # CSR blocks never write to the same sum
        for block in blocks:
            values = term(block.values, block.spread(per_row, 0)) if term else block.values
            _add(own, block, values.astype(dtype, copy=False))
        return own

    shares = parallel_map(add_up, matrix.shares())
    if not is_csr:
        sums = sum(shares, sums)
    if term or not matrix.fill.is_zero:
        for rows, values, counts in _unstored(matrix):
            terms = term(values, per_row[rows, None]) if term else values.astype(dtype)
            sums[rows] += _times(terms, counts).sum(axis=1, where=counts > 0)
    return sums


def _add(per_row: np.ndarray, block: Block, values: np.ndarray) -> None:
    indptr = block.indptr
    if block.matrix.layout == "csr" and (indptr[1:] > indptr[:-1]).all():
        np.add.reduceat(values, indptr[:-1], out=per_row[block.lines])
        return
    if block.matrix.layout == "csr" or values.dtype.kind == "c":
        _accumulate(np.add, per_row, block, values)
        return
    shape = (len(per_row), block.lines.stop - block.lines.start)
    indices = block.matrix.stored.indices[block.entries]
    per_row += compressed("csc", shape, values, indices, indptr) @ np.ones(shape[1], values.dtype)


def _times(terms: np.ndarray, counts: np.ndarray) -> np.ndarray:
    if terms.dtype.kind != "c":
        return terms * counts.astype(terms.dtype)
    # A complex product would spread one part's NaN to the other.
    product = np.empty_like(terms)
    product.real, product.imag = terms.real * counts, terms.imag * counts
    return product


def _accumulate(ufunc: np.ufunc, per_row: np.ndarray, block: Block, values: np.ndarray) -> None:
    if block.matrix.layout == "csc":
        # `at` is twenty times slower unless both arrays have the very same, built-in dtype object.
        dtype = np.dtype(per_row.dtype.str)
        ufunc.at(per_row.view(dtype), block.positions(0), values.view(dtype))
        return
    indptr = block.indptr
    occupied = np.flatnonzero(np.diff(indptr))
    per_row[block.lines][occupied] = ufunc.reduceat(values, indptr[occupied])


def _unstored(matrix: Matrix) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For runs of rows: each row's fill values, and how many of its entries take each."""
    table, (row_classes, column_classes) = matrix.fill.table, matrix.fill.classes
    (height, width), class_count = matrix.shape, table.shape[1]
    if column_classes is None:
        counts = width - matrix.stored_per_row()[:, None]
        yield slice(None), np.broadcast_to(matrix.fill.compact(), counts.shape), counts
        return
    matrix = matrix.with_layout("csr")
    indptr, class_sizes = matrix.stored.indptr, np.bincount(column_classes, minlength=class_count)
    step = max(BLOCK_ENTRIES // max(class_count, matrix.nnz // height), 1)
    for first in range(0, height, step):
        rows = slice(first, min(first + step, height))
        block = Block(matrix, rows, slice(indptr[rows.start], indptr[rows.stop]))
        cells = (block.positions(0) - first) * class_count + block.spread(column_classes, 1)
        stored = np.bincount(cells, minlength=(rows.stop - first) * class_count)
        counts = class_sizes - stored.reshape(-1, class_count)
        values = table if row_classes is None else table[row_classes[rows]]
        yield rows, np.broadcast_to(values, counts.shape), counts
