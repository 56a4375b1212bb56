"""NumPy's indexing. Rows crossed with columns stay sparse; everything else is an ndarray."""

from __future__ import annotations

import operator
from typing import Any

import numpy as np

from cellxr._sparse.densify_guard import check_fits_in_memory
from cellxr._sparse.matrix import Matrix, NeedsDense

_ALL = slice(None)


def getitem(matrix: Matrix, key: Any) -> Any:
    parts = _parse(key, matrix.shape)
    rows, columns = (part for part in parts if part is not None and part is not Ellipsis)
    if isinstance(rows, np.ndarray) and isinstance(columns, np.ndarray):
        return _by_two_arrays(matrix, parts, rows, columns)
    block = select(matrix, _as_selection(rows), _as_selection(columns))
    keeps_both_axes = all(isinstance(part, slice) or np.ndim(part) == 1 for part in (rows, columns))
    if keeps_both_axes and not any(part is None for part in parts):
        return block
    return block.to_dense()[tuple(map(_within_selection, parts))]


def select(matrix: Matrix, rows: slice | np.ndarray, columns: slice | np.ndarray) -> Matrix:
    """These rows crossed with these columns. Positions must be in range and not negative."""
    keys = (rows, columns)
    stored, fill = matrix.stored, matrix.fill
    for axis in (matrix.line_axis, 1 - matrix.line_axis):
        key = _simplest(keys[axis], matrix.shape[axis])
        if key is not _ALL:
            stored = stored[:, key] if axis else stored[key, :]
            fill = fill.select(axis, key)
            keeps_order = axis == matrix.line_axis
    if stored is matrix.stored:
        return matrix
    if keeps_order:
        stored.has_canonical_format = True  # scipy would scan the indices to find that out
    stored.sort_indices()
    return Matrix(stored, fill, matrix.is_computed)


def _simplest(key: slice | np.ndarray, length: int) -> slice | np.ndarray:
    if isinstance(key, slice):
        start, stop, step = key.indices(length)
        if step != 1:
            return np.arange(start, stop, step)
    elif len(key) and key[-1] - key[0] == len(key) - 1 and (np.diff(key) == 1).all():
        start, stop = int(key[0]), int(key[-1]) + 1
    else:
        return key
    return _ALL if (start, stop) == (0, length) else slice(start, max(start, stop))


def _as_selection(part: Any) -> slice | np.ndarray:
    return part if isinstance(part, slice) else np.ravel(part)


def _within_selection(part: Any) -> Any:
    """The index that does to the selected block what `part` does to the whole."""
    if isinstance(part, np.ndarray):
        return np.arange(part.size).reshape(part.shape)
    if isinstance(part, int):
        return 0
    return _ALL if isinstance(part, slice) else part


def _by_two_arrays(matrix: Matrix, parts: list[Any], rows: np.ndarray, columns: np.ndarray) -> Any:
    try:
        shape = np.broadcast_shapes(rows.shape, columns.shape)
    except ValueError:
        raise IndexError(
            f"indexing arrays of shapes {rows.shape} and {columns.shape} do not broadcast"
        ) from None
    has_new_axes = any(part is None for part in parts)
    if len(shape) == 2 and not has_new_axes:
        rows, columns = (without_repeats(np.atleast_2d(part)) for part in (rows, columns))
        down, across = (shape[0], 1), (1, shape[1])
        if rows.shape[1] == 1 and columns.shape[0] == 1:
            return select(matrix, _line(rows, down), _line(columns, across))
        if rows.shape[0] == 1 and columns.shape[1] == 1:
            return select(matrix, _line(rows, across), _line(columns, down)).transpose()
    check_fits_in_memory((*shape, 4), np.intp)
    points = _points(matrix, *(np.broadcast_to(part, shape).ravel() for part in (rows, columns)))
    # NumPy decides where new axes go; a stand-in for the matrix shows its choice.
    nowhere = np.broadcast_to(np.intp(0), shape)
    probe = tuple(nowhere if isinstance(part, np.ndarray) else part for part in parts)
    return points.reshape(np.empty((1, 1), bool)[probe].shape if has_new_axes else shape)


def without_repeats(array: np.ndarray) -> np.ndarray:
    """Undo broadcasting: shrink to one element each axis along which the array only repeats."""
    return array[(*(slice(1) if stride == 0 else _ALL for stride in array.strides), ...)]


def _line(positions: np.ndarray, shape: tuple[int, int]) -> np.ndarray:
    return np.broadcast_to(positions, shape).ravel() if positions.size else positions.ravel()


def _points(matrix: Matrix, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
    """Look all points up at once, by bisection within their lines."""
    lines, wanted = (rows, columns) if matrix.layout == "csr" else (columns, rows)
    indices, indptr = matrix.stored.indices, matrix.stored.indptr
    points = np.empty(len(lines), matrix.dtype)
    points[:] = matrix.fill.at(rows, columns)
    pending = np.arange(len(lines))
    low, high = indptr[lines].astype(np.intp), indptr[lines + 1].astype(np.intp)
    while len(pending):
        pending, low, high = (array[low < high] for array in (pending, low, high))
        middle = (low + high) // 2
        excess = indices[middle] - wanted[pending]
        points[pending[excess == 0]] = matrix.stored.data[middle[excess == 0]]
        low, high = np.where(excess <= 0, middle + 1, low), np.where(excess >= 0, middle, high)
    return points


def _parse(key: Any, shape: tuple[int, int]) -> list[Any]:
    """One int, slice or integer array for each axis, among any None and Ellipsis."""
    parts = [_as_index(part) for part in (key if isinstance(key, tuple) else (key,))]
    used = sum(map(_axes_used, parts))
    if used > 2:
        raise IndexError(f"too many indices: the array has 2 dimensions, but {used} were indexed")
    ellipses = [place for place, part in enumerate(parts) if part is Ellipsis]
    if len(ellipses) > 1:
        raise IndexError("an index can only have a single ellipsis ('...')")
    place = ellipses[0] if ellipses else len(parts)
    parts[place:place] = [_ALL] * (2 - used)
    parsed: list[Any] = []
    axis = 0
    for part in parts:
        parsed.extend(_checked(part, axis, shape))
        axis += _axes_used(part)
    return parsed


def _as_index(part: Any) -> Any:
    if part is None or part is Ellipsis or isinstance(part, slice):
        return part
    array = part.to_dense() if isinstance(part, Matrix) else np.asarray(part)
    is_empty_mask = array.shape == (0,) and array.dtype == bool
    if is_empty_mask or (array.size == 0 and not isinstance(part, np.ndarray | Matrix)):
        array = array.astype(np.intp)
    if array.dtype.kind not in "biu":
        raise IndexError("only integers, slices, None, ... and integer or boolean arrays index")
    if array.ndim == 0 and array.dtype == bool:
        raise NeedsDense
    return array if array.ndim else operator.index(array)


def _is_mask(part: Any) -> bool:
    return isinstance(part, np.ndarray) and part.dtype == bool


def _axes_used(part: Any) -> int:
    if part is None or part is Ellipsis:
        return 0
    return part.ndim if _is_mask(part) else 1


def _checked(part: Any, axis: int, shape: tuple[int, int]) -> tuple[Any, ...]:
    if _is_mask(part):
        expected = shape[axis : axis + part.ndim]
        if part.shape != expected:
            raise IndexError(f"a boolean index of shape {part.shape} does not match {expected}")
        return part.nonzero()
    if not isinstance(part, int | np.ndarray):
        return (part,)
    distinct, length = without_repeats(np.asarray(part)), shape[axis]
    for extreme in (int(distinct.min()), int(distinct.max())) if distinct.size else ():
        if not -length <= extreme < length:
            raise IndexError(f"index {extreme} is out of bounds for axis {axis} with size {length}")
    if isinstance(part, int):
        return (part % length,)
    return (np.broadcast_to(distinct.astype(np.intp) % max(length, 1), part.shape),)
