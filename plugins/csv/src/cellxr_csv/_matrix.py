"""Gathers parsed rows into one matrix, in as little memory as their values allow."""

from __future__ import annotations

from typing import Any

import numpy as np
from cellxr.plugin import Array, CompressedMatrix, Runs

#: Entries that are made dense at a time.
_STEP = 1 << 20


class MatrixBuilder:
    def __init__(self, n_columns: int) -> None:
        self._n_columns = n_columns
        self._lengths = [np.zeros(1, np.int64)]
        self._indices, self._values = _NumberBuffer(), _NumberBuffer()

    def add(self, lengths: np.ndarray, indices: np.ndarray, values: np.ndarray) -> None:
        self._lengths.append(lengths)
        self._indices.extend(indices)
        self._values.extend(values)

    def finish(self) -> Array:
        """Sparse if most values are zero. They are int32 if that holds them all, else float64."""
        indptr = np.concatenate(self._lengths).cumsum()
        indices, values = self._indices.array(), self._values.array()
        shape = (len(indptr) - 1, self._n_columns)
        if 2 * len(values) <= shape[0] * shape[1]:
            return CompressedMatrix(_Widened(values), _Widened(indices), indptr, shape, name="X")
        dense = np.zeros(shape, values.dtype)
        for start in range(0, len(values), _STEP):
            entries = np.arange(start, min(start + _STEP, len(values)))
            rows = np.searchsorted(indptr, entries, "right") - 1
            dense[rows, indices[entries]] = values[entries]
        return _Widened(dense)


class _NumberBuffer:
    """Numbers in the narrowest of three types. A bytearray grows in place, unlike an array."""

    def __init__(self) -> None:
        self._bytes = bytearray()
        self._dtype: np.dtype = np.dtype(np.uint16)

    def extend(self, values: np.ndarray) -> None:
        for dtype in (np.uint16, np.int32, np.float64):
            if np.can_cast(self._dtype, dtype):
                with np.errstate(invalid="ignore"):
                    narrow = values.astype(dtype, copy=False)
                if narrow is values or np.array_equal(narrow, values):
                    break
        if narrow.dtype != self._dtype:
            self._bytes, self._dtype = bytearray(self.array().astype(narrow.dtype)), narrow.dtype
        self._bytes += narrow.data

    def array(self) -> np.ndarray:
        return np.frombuffer(self._bytes, self._dtype)


class _Widened(Array):
    """Values that may be held as uint16, and are read as int32, in which sums do not overflow."""

    def __init__(self, values: np.ndarray) -> None:
        self._values, self.shape, self.name = values, values.shape, "X"
        self.dtype = np.promote_types(values.dtype, np.int32)

    def read(self, selection: tuple[Runs, ...]) -> Any:
        part = self._values[selection[0].key()]
        if self.ndim == 2:
            part = part[:, selection[1].key()]
        return part.astype(self.dtype)
