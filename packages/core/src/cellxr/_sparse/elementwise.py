"""Functions of single entries, applied once to the stored entries and once to the fill."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import numpy as np

from cellxr._sparse.densify_guard import check_fits_in_memory
from cellxr._sparse.fill import Fill, common_classes
from cellxr._sparse.indexing import without_repeats
from cellxr._sparse.matrix import (
    NUMERIC_KINDS,
    Block,
    Matrix,
    NeedsDense,
    compressed,
    fill_reader,
)

_SMALL_TABLE = 2**20


def apply(func: Callable[..., Any], *operands: Any) -> Matrix:
    """`func(*operands)`, for matrices, scalars, and vectors that broadcast along either axis."""
    shape, aligned = _aligned(operands)
    fill = _result_fill(func, aligned)
    carriers = [operand for operand in aligned if _has_entries(operand)]
    if not carriers:
        return Matrix.of_fill(shape, fill, _matrices(operands)[0].layout)
    layout = max(carriers, key=lambda carrier: carrier.nnz).layout
    aligned = [part.with_layout(layout) if _has_entries(part) else part for part in aligned]
    pattern, readers = _pattern_and_readers(aligned)
    values = np.empty(pattern.nnz, fill.table.dtype)
    for block in pattern.blocks():
        arguments = [read(block) for read in readers]
        if isinstance(func, np.ufunc):
            func(*arguments, out=values[block.entries])
        else:
            values[block.entries] = func(*arguments)
    return pattern.with_values(values, fill)


def astype(matrix: Matrix, dtype: Any, *, casting: Any = "unsafe", copy: bool = True) -> Matrix:
    table = matrix.fill.table.astype(dtype, casting=casting)
    if table.dtype == matrix.dtype and not copy:
        return matrix
    _require_storable(table.dtype)
    fill = Fill(table, matrix.fill.classes).simplified()
    return matrix.with_values(matrix.values.astype(dtype), fill)


# xarray calls `isnan` and `where` in most reductions, so both have fast paths here.


def isnan(matrix: Matrix) -> Matrix:
    fill = _result_fill(np.isnan, [matrix])
    if _is_at_every_entry(fill, False, matrix) and not matrix.has_stored_nan():
        return Matrix.of_fill(matrix.shape, fill, matrix.layout)
    return apply(np.isnan, matrix)


def where(condition: Any, *choices: Any) -> Matrix:
    if len(choices) != 2:
        raise NeedsDense
    _, aligned = _aligned((condition, *choices))
    mask, if_true, if_false = aligned
    if isinstance(mask, Matrix) and not mask.nnz:
        for kept, other, wanted in ((if_true, if_false, True), (if_false, if_true, False)):
            if not _has_entries(other) and _is_at_every_entry(mask.fill, wanted, kept):
                fill = _result_fill(np.where, aligned)
                return kept.with_values(kept.values.astype(fill.table.dtype, copy=False), fill)
    return apply(np.where, *aligned)


def _is_at_every_entry(mask: Fill, wanted: bool, matrix: Any) -> bool:
    if not _has_entries(matrix) or mask.classes[1 - matrix.line_axis] is not None:
        return False
    per_line = mask.compact().ravel().astype(bool)
    if not mask.is_constant:
        per_line = per_line[np.diff(matrix.stored.indptr) > 0]
    return bool((per_line == wanted).all())


def as_fill(array: np.ndarray) -> Fill | None:
    """A 2-D array as a fill, if it repeats along an axis or is a simple mask."""
    distinct = without_repeats(array)
    if distinct.size == 0:
        return Fill.constant(0, array.dtype)
    if 1 in distinct.shape:
        return Fill.of_vector(distinct.copy())
    if array.dtype != bool:
        return None
    if array.flags.f_contiguous:
        flipped = Fill.of_mask(array.T)
        return flipped and flipped.transpose()
    return Fill.of_mask(array)


def _aligned(operands: Sequence[Any]) -> tuple[tuple[int, ...], list[Any]]:
    """The result's shape, and each operand as a scalar or a matrix of that shape."""
    shape = np.broadcast_shapes(*map(np.shape, operands))
    if not any(matrix.shape == shape for matrix in _matrices(operands)):
        raise NeedsDense
    return shape, [_broadcast(operand, shape) for operand in operands]


def _broadcast(operand: Any, shape: tuple[int, ...]) -> Any:
    if isinstance(operand, Matrix):
        if operand.shape == shape:
            return operand
        operand = operand.to_dense()
    if np.ndim(operand) == 0:
        return operand  # Not converted: Python's numbers promote differently from NumPy's.
    if isinstance(operand, np.ma.MaskedArray):
        raise NeedsDense
    array = np.asarray(operand)
    _require_storable(array.dtype)
    fill = as_fill(np.broadcast_to(array, shape))
    if fill is None:
        raise NeedsDense
    return Matrix.of_fill(shape, fill)


def _result_fill(func: Callable[..., Any], operands: Sequence[Any]) -> Fill:
    matrices = _matrices(operands)
    fills = [matrix.fill for matrix in matrices]
    if all(any(fill.classes[axis] is not None for fill in fills) for axis in (0, 1)):
        fills = [fill.simplified() for fill in fills]
    (row_classes, rows), (column_classes, columns) = (common_classes(fills, i) for i in (0, 1))
    shape = (len(rows), len(columns))
    if shape[0] * shape[1] > max(_SMALL_TABLE, matrices[0].size // 8):
        raise NeedsDense
    check_fits_in_memory(shape, np.float64)
    tables = (np.broadcast_to(fill.at(rows[:, None], columns), shape) for fill in fills)
    table = func(*(next(tables) if isinstance(part, Matrix) else part for part in operands))
    _require_storable(table.dtype)
    return Fill(table, (row_classes, column_classes)).simplified()


def _pattern_and_readers(operands: Sequence[Any]) -> tuple[Matrix, list[Callable[[Block], Any]]]:
    """The union of the operands' stored positions, and a reader of each one's values there."""
    patterns: list[Matrix] = []
    bits = [_pattern_bit(part, patterns) if _has_entries(part) else 0 for part in operands]
    if len(patterns) == 1:
        return patterns[0], [_reader(operand) for operand in operands]
    # Each pattern adds its own bit, so the sum tells which operands store each position.
    union = reduce(add, (_marked(pattern, 1 << number) for number, pattern in enumerate(patterns)))
    readers = [
        _scattering_reader(operand, bit) if bit else _reader(operand)
        for operand, bit in zip(operands, bits, strict=True)
    ]
    return Matrix(union, Fill.constant(0, union.dtype)), readers


def _pattern_bit(matrix: Matrix, patterns: list[Matrix]) -> int:
    for number, pattern in enumerate(patterns):
        ours, theirs = matrix.stored, pattern.stored
        if _same(ours.indptr, theirs.indptr) and _same(ours.indices, theirs.indices):
            return 1 << number
    if len(patterns) == np.iinfo(np.uint8).bits:
        raise NeedsDense
    patterns.append(matrix)
    return 1 << (len(patterns) - 1)


def _same(first: np.ndarray, second: np.ndarray) -> bool:
    return first is second or np.array_equal(first, second)


def _marked(matrix: Matrix, bit: int) -> Any:
    marks = np.full(matrix.nnz, bit, np.uint8)
    stored = matrix.stored
    return compressed(matrix.layout, matrix.shape, marks, stored.indices, stored.indptr)


def _reader(operand: Any) -> Callable[[Block], Any]:
    if not isinstance(operand, Matrix):
        return lambda block: operand
    if not operand.nnz:
        return fill_reader(operand.fill)
    return lambda block: Block(operand, block.lines, block.entries).values


def _scattering_reader(matrix: Matrix, bit: int) -> Callable[[Block], np.ndarray]:
    read_fill, indptr = fill_reader(matrix.fill), matrix.stored.indptr

    def read(block: Block) -> np.ndarray:
        marks = block.values
        values = np.full(len(marks), read_fill(block), matrix.dtype)
        own = slice(indptr[block.lines.start], indptr[block.lines.stop])
        values[np.flatnonzero((marks & bit) != 0)] = matrix.stored.data[own]
        return values

    return read


def _matrices(operands: Sequence[Any]) -> list[Matrix]:
    return [operand for operand in operands if isinstance(operand, Matrix)]


def _has_entries(operand: Any) -> bool:
    return isinstance(operand, Matrix) and operand.nnz > 0


def _require_storable(dtype: np.dtype) -> None:
    if dtype.kind not in NUMERIC_KINDS:
        raise NeedsDense
