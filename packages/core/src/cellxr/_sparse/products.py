"""Matrix products, in which the entries that are not stored count too: 0 * inf is NaN."""

from __future__ import annotations

from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index

from cellxr._base.threads import parallel_map
from cellxr._sparse import elementwise
from cellxr._sparse.densify_guard import check_fits_in_memory
from cellxr._sparse.fill import Fill
from cellxr._sparse.matrix import (
    NUMERIC_KINDS,
    Block,
    Matrix,
    NeedsDense,
    accumulator_dtype,
    compressed,
    fill_reader,
    storage_dtype,
)
from cellxr._sparse.reductions import Reduction


def matmul(a: Any, b: Any) -> Any:
    if not {np.ndim(a), np.ndim(b)} <= {1, 2}:
        raise NeedsDense
    return contract(a, b, -1, 0)


def dot(a: Any, b: Any) -> Any:
    if np.ndim(a) == 0 or np.ndim(b) == 0:
        return elementwise.apply(np.multiply, as_operand(a), as_operand(b))
    return matmul(a, b)


def tensordot(a: Any, b: Any, axes: Any = 2) -> Any:
    first, second = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    first, second = np.ravel(first), np.ravel(second)
    if len(first) == len(second) == 1:
        return contract(a, b, int(first[0]), int(second[0]))
    if not len(first) == len(second) == np.ndim(a) == np.ndim(b) == 2:
        raise NeedsDense
    a, b = as_operand(a), as_operand(b)
    b = b if (first % 2 == second % 2).all() else b.transpose()
    if a.shape != b.shape:
        raise ValueError(f"cannot contract arrays of shapes {a.shape} and {b.shape}")
    return np.asarray(sum_in_own_dtype(elementwise.apply(np.multiply, a, b), (0, 1)))


def sum_in_own_dtype(operand: Any, axes: tuple[int, ...]) -> Any:
    if not isinstance(operand, Matrix):
        return operand.sum(axes, dtype=operand.dtype)
    reduction = Reduction(operand, axes, False, skipna=False)
    return reduction.any() if operand.dtype == bool else reduction.sum(operand.dtype)


def as_operand(operand: Any) -> Any:
    if np.ma.isMaskedArray(operand):
        raise NeedsDense
    array = operand if isinstance(operand, Matrix) else np.asarray(operand)
    if array.dtype.kind not in NUMERIC_KINDS:
        raise NeedsDense
    return array


def contract(a: Any, b: Any, a_axis: int, b_axis: int) -> Any:
    """Sum products over one axis of each. The other axes of `a` come first, then those of `b`."""
    a, b = as_operand(a), as_operand(b)
    a_axis, b_axis = normalize_axis_index(a_axis, a.ndim), normalize_axis_index(b_axis, b.ndim)
    if a.shape[a_axis] != b.shape[b_axis]:
        raise ValueError(
            f"shapes {a.shape} and {b.shape} do not match along axes {a_axis} and {b_axis}"
        )
    if not a.size or not b.size:
        raise NeedsDense
    if isinstance(a, Matrix) and isinstance(b, Matrix):
        if _is_finite_on_zeros(a) and _is_finite_on_zeros(b):
            return _times_sparse(a if a_axis else a.transpose(), b.transpose() if b_axis else b)
        a, b = (a.to_dense(), b) if a.size < b.size else (a, b.to_dense())
    if not isinstance(a, Matrix):
        return np.moveaxis(contract(b, a, b_axis, a_axis), 0, -1)
    dense = np.moveaxis(b, b_axis, 0)
    product = _times_dense(a if a_axis else a.transpose(), dense.reshape(len(dense), -1))
    return product.reshape(len(product), *dense.shape[1:])


def _is_finite_on_zeros(matrix: Matrix) -> bool:
    return matrix.fill.is_zero and bool(np.isfinite(matrix.stored.data).all())


def _times_sparse(left: Matrix, right: Matrix) -> Matrix:
    dtype = np.result_type(left.dtype, right.dtype)
    left, right = (
        elementwise.astype(part, accumulator_dtype(dtype), copy=False) for part in (left, right)
    )
    # With more multiplications than the result has entries, the result is probably dense.
    pairs = left.transpose().stored_per_row() @ right.stored_per_row().astype(float)
    shape = (left.shape[0], right.shape[1])
    if pairs > shape[0] * shape[1]:
        check_fits_in_memory(shape, left.dtype)
    product = left.stored @ right.stored
    product.sort_indices()
    product.data = product.data.astype(dtype, copy=False).astype(storage_dtype(dtype), copy=False)
    return Matrix(product, Fill.constant(0, dtype))


def _times_dense(matrix: Matrix, dense: np.ndarray) -> np.ndarray:
    dtype = np.result_type(matrix.dtype, dense.dtype)
    wide = accumulator_dtype(dtype)
    check_fits_in_memory((matrix.shape[0], dense.shape[1]), wide)
    dense = np.ascontiguousarray(dense, wide)
    if np.isfinite(dense).all() and np.isfinite(matrix.fill.table).all():
        product = _times_finite(matrix, dense)
    elif wide.kind == "c":
        raise NeedsDense
    else:
        product = _times_nonfinite(matrix, dense)
    return product.astype(dtype, copy=False)


def _times_finite(matrix: Matrix, dense: np.ndarray) -> np.ndarray:
    """``matrix @ dense``, computed as ``fill @ dense + (stored - fill) @ dense``."""
    product = np.zeros((matrix.shape[0], dense.shape[1]), dense.dtype)
    read_fill = None if matrix.fill.is_zero else fill_reader(matrix.fill)
    is_csr = matrix.layout == "csr"

    def multiply(blocks: list[Block]) -> None:
        for block in blocks:
            values = block.values.astype(dense.dtype, copy=False)
            if read_fill:
                values = values - read_fill(block).astype(dense.dtype)
            shape = list(matrix.shape)
            shape[matrix.line_axis] = block.lines.stop - block.lines.start
            indices = matrix.stored.indices[block.entries]
            part = compressed(matrix.layout, tuple(shape), values, indices, block.indptr)
            if is_csr:
                product[block.lines] = part @ dense
            else:
                product[:] += part @ dense[block.lines]

    shares = matrix.shares()
    # CSR blocks write separate rows. CSC blocks all add to every row, so they take one thread.
    parallel_map(multiply, shares if is_csr else [[block for own in shares for block in own]])
    if read_fill:
        product += _fill_times(matrix.fill, dense)
    return product


def _fill_times(fill: Fill, dense: np.ndarray) -> np.ndarray:
    row_classes, column_classes = fill.classes
    if column_classes is None:
        per_class = dense.sum(axis=0, keepdims=True)
    else:
        per_class = np.zeros((fill.table.shape[1], dense.shape[1]), dense.dtype)
        np.add.at(per_class, column_classes, dense)
    product = fill.table.astype(dense.dtype) @ per_class
    return product if row_classes is None else product[row_classes]


def _times_nonfinite(matrix: Matrix, dense: np.ndarray) -> np.ndarray:
    """Multiply the finite values, then work out where the others make the sum inf or NaN."""
    product = _times_finite(elementwise.apply(_finite_part, matrix), _finite_part(dense))
    if np.isinf(dense).any() or np.isinf(matrix.fill.table).any() or np.isinf(matrix.values).any():
        with np.errstate(invalid="ignore"):
            for value in (np.inf, -np.inf, 1.0, -1.0, 0.0):
                _add_infinite_terms(product, matrix, dense, value)
    product[Reduction(elementwise.isnan(matrix), 1, False, skipna=False).any()] = np.nan
    product[:, np.isnan(dense).any(axis=0)] = np.nan
    return product


def _add_infinite_terms(
    product: np.ndarray, matrix: Matrix, dense: np.ndarray, kind: float
) -> None:
    """Add the terms that are not finite, for the matrix's entries of one kind."""
    entries = elementwise.apply(lambda values: _kind(values) == kind, matrix)
    terms = kind * _kind(dense)
    for outcome, causes in (
        (np.inf, terms == np.inf),
        (-np.inf, terms == -np.inf),
        (np.nan, np.isnan(terms)),
    ):
        if causes.any():
            product[_times_finite(entries, causes.astype(np.int64)) > 0] += outcome


def _kind(values: np.ndarray) -> np.ndarray:
    """The sign of a finite value, and any other value itself."""
    return np.where(np.isfinite(values), (values > 0) * 1.0 - (values < 0), values)


def _finite_part(values: np.ndarray) -> np.ndarray:
    return np.where(np.isfinite(values), values, 0)
