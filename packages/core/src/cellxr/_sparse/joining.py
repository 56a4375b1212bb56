"""Concatenation, of matrices whose fills may differ."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.lib.array_utils import normalize_axis_index
from scipy import sparse

from cellxr._sparse import elementwise
from cellxr._sparse.densify_guard import check_fits_in_memory
from cellxr._sparse.fill import Fill, common_classes
from cellxr._sparse.matrix import NUMERIC_KINDS, Matrix, NeedsDense, storage_dtype


def concatenate(arrays: Sequence[Any], /, axis: int | None = 0) -> Matrix:
    if axis is None or isinstance(arrays, Matrix):
        raise NeedsDense
    parts = [part if isinstance(part, Matrix) else _from_dense(part) for part in arrays]
    axis = normalize_axis_index(axis, 2)
    if len({part.shape[1 - axis] for part in parts}) > 1:
        shapes = ", ".join(str(part.shape) for part in parts)
        raise ValueError(f"cannot concatenate arrays of shapes {shapes} along axis {axis}")
    dtype = np.result_type(*{part.dtype for part in parts})
    layout = max(parts, key=lambda part: part.nnz).layout
    parts = [elementwise.astype(part, dtype, copy=False).with_layout(layout) for part in parts]
    if axis:
        return _stack_rows([part.transpose() for part in parts]).transpose()
    return _stack_rows(parts)


def _stack_rows(parts: list[Matrix]) -> Matrix:
    parts = [part for part in parts if part.shape[0]] or parts[:1]
    if len(parts) == 1:
        return parts[0]
    stored = sparse.vstack([part.stored for part in parts], format=parts[0].layout)
    return Matrix(stored, _stack_fills(parts), any(part.is_computed for part in parts))


def _stack_fills(parts: list[Matrix]) -> Fill:
    column_classes, columns = common_classes([part.fill for part in parts], 1)
    class_count = sum(len(part.fill.table) for part in parts)
    check_fits_in_memory((class_count, len(columns)), parts[0].dtype)
    tables, row_classes, offset = [], [], 0
    for part in parts:
        table, (own_rows, own_columns) = part.fill.table, part.fill.classes
        tables.append(table[:, 0 * columns if own_columns is None else own_columns[columns]])
        row_classes.append(np.full(part.shape[0], offset + (0 if own_rows is None else own_rows)))
        offset += len(table)
    return Fill(np.concatenate(tables), (np.concatenate(row_classes), column_classes)).simplified()


def _from_dense(values: Any) -> Matrix:
    array = np.asanyarray(values)
    if array.ndim != 2 or array.dtype.kind not in NUMERIC_KINDS or np.ma.isMaskedArray(array):
        raise NeedsDense
    fill = elementwise.as_fill(array)
    if fill is not None:
        return Matrix.of_fill(array.shape, fill.simplified())
    kept = (array != 0) | np.signbit(array.real)
    entries = array[kept].astype(storage_dtype(array.dtype))
    stored = sparse.csr_array((entries, kept.nonzero()), shape=array.shape)
    return Matrix(stored, Fill.constant(0, array.dtype))
