"""Lazy arrays that are computed, not stored."""

from __future__ import annotations

import threading
from collections.abc import Hashable
from typing import Any

import numpy as np
from cellxr.plugin import Array, Runs

Selection = tuple[Runs, ...]
#: The size of the bands in which `columns_of` reads. It keeps up to twice as much.
BAND_BYTES = 64 << 20


class Constant(Array):
    def __init__(self, shape: tuple[int, ...], value: np.generic, scan_axis: int = 0) -> None:
        self.shape, self.dtype, self.scan_axis, self._value = shape, value.dtype, scan_axis, value

    def read(self, selection: Selection) -> np.ndarray:
        return np.full([runs.size for runs in selection], self._value)


class Scaled(Array):
    """A matrix with each row and each column multiplied by its own factor."""

    def __init__(self, base: Array, row_factors: np.ndarray, column_factors: np.ndarray) -> None:
        self.shape, self.dtype, self.name = base.shape, np.dtype(np.float64), base.name
        self.is_sparse, self.scan_axis = base.is_sparse, base.scan_axis
        self._base, self._factors = base, (row_factors, column_factors)

    def read(self, selection: Selection) -> Any:
        values = self._base.read(selection).astype(self.dtype, copy=False)
        rows, columns = (own[r.key()] for own, r in zip(self._factors, selection, strict=True))
        if not self.is_sparse:
            return values * np.outer(rows, columns)
        major, minor = (rows, columns) if values.format == "csr" else (columns, rows)
        values.data *= np.repeat(major, np.diff(values.indptr)) * minor[values.indices]
        return values

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        return self._base.slice_bytes(selection) * 2  # the stored values may be half as wide


def cast(array: Array, dtype: Any) -> Array:
    return array if array.dtype == dtype else array.map(lambda v: v.astype(dtype), dtype)


def columns_of(matrix: Array) -> list[Array]:
    """The columns of a matrix that is stored by rows, for a table.

    A table is read column by column, and each column would take a pass over the matrix. So a
    band of neighbouring columns is read at once, and kept until each has been asked for.
    """
    bands = _Bands(matrix)
    return [_Column(matrix, bands, number) for number in range(matrix.shape[1])]


class _Bands:
    def __init__(self, matrix: Array) -> None:
        self._matrix, self._lock = matrix, threading.Lock()
        #: By rows and first column, oldest first: a band's size, and its unread columns.
        self._cache: dict[Hashable, tuple[int, dict[int, np.ndarray]]] = {}

    def column(self, number: int, rows: Runs) -> np.ndarray:
        width = max(1, BAND_BYTES // max(1, rows.size * self._matrix.dtype.itemsize))
        first = number - number % width
        key = (rows.starts.tobytes(), rows.stops.tobytes(), first)
        with self._lock:
            if key not in self._cache or number not in self._cache[key][1]:
                while sum(size for size, _ in self._cache.values()) > BAND_BYTES:
                    del self._cache[next(iter(self._cache))]
                span = Runs.span(first, min(first + width, self._matrix.shape[1]))
                values = self._matrix.read((rows, span))
                values = values.toarray() if self._matrix.is_sparse else values
                self._cache[key] = (values.nbytes, dict(enumerate(values.T, first)))
            unread = self._cache[key][1]
            column = unread.pop(number)
            if not unread:
                del self._cache[key]
        return column.copy()


class _Column(Array):
    def __init__(self, matrix: Array, bands: _Bands, number: int) -> None:
        self.shape, self.dtype = matrix.shape[:1], matrix.dtype
        self._bands, self._number = bands, number

    def read(self, selection: Selection) -> np.ndarray:
        return self._bands.column(self._number, selection[0])
