"""Arrays whose values are in memory, now or after one call."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cellxr._array.array import Array
from cellxr._array.canonical import canonical_matrix
from cellxr._array.runs import Selection
from cellxr._array.values import Values, is_sparse, take
from cellxr._base.cache import Cache
from cellxr._base.errors import FormatError


class DeferredArray(Array):
    """For formats that cannot seek: `parse` is called once, on first use, and its result kept.

    It returns a NumPy array, a pandas array, or with `is_sparse` any scipy sparse matrix, whose
    structure is then checked. `scan_axis` is 0 for CSR and 1 for CSC.
    """

    def __init__(
        self,
        shape: tuple[int, ...],
        dtype: Any,
        parse: Callable[[], Values],
        *,
        name: str = "",
        is_sparse: bool = False,
        scan_axis: int = 0,
    ) -> None:
        self.shape, self.name = tuple(map(int, shape)), name
        self.dtype = dtype if hasattr(dtype, "na_value") else np.dtype(dtype)
        self.is_sparse, self.scan_axis = is_sparse, scan_axis
        self._parse, self._parsed = parse, Cache()

    @property
    def _values(self) -> Values:
        return self._parsed.get(None, self._parse_and_check)

    def _parse_and_check(self) -> Values:
        values = _normalised(self._parse())
        if is_sparse(values):
            values = canonical_matrix(values, "csc" if self.scan_axis else "csr")
        found = (values.shape, values.dtype, is_sparse(values))
        if found != (declared := (self.shape, self.dtype, self.is_sparse)):
            problem = f"has shape, dtype and sparseness {found} instead of {declared}"
            raise FormatError(problem, element=self.name)
        return values

    def read(self, selection: Selection) -> Values:
        values = self._values
        keys = [
            slice(None) if r.size == n else r.key()
            for r, n in zip(selection, self.shape, strict=True)
        ]
        part = take(values, keys)
        is_copy = part is not values and (
            is_sparse(part) or any(isinstance(k, np.ndarray) for k in keys)
        )
        return part if is_copy else part.copy()

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        if not self.is_sparse:
            return super().slice_bytes(selection)
        counts = np.diff(self._values.indptr).astype(np.int64)
        return counts[selection[self.scan_axis].key()] * (self.dtype.itemsize + 4) + 8


def _normalised(values: Any) -> Values:
    if isinstance(values, pd.Series | pd.Index):
        values = values.array
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return values.to_numpy() if type(values) is pd.arrays.NumpyExtensionArray else values
    if is_sparse(values):
        return values
    if isinstance(values, list | tuple) and all(isinstance(value, str) for value in values):
        return np.array(values, object)  # a fixed width would cut trailing NULs
    values = np.asarray(values)
    if values.dtype.kind == "S":
        values = np.strings.decode(values, "utf-8")
    if values.dtype.kind in "UT":
        return values.astype(object)
    return values.astype(values.dtype.newbyteorder("="), copy=False)


def as_array(values: Any) -> Array:
    """An `Array` as it is, or one over a list, a NumPy or pandas array, or a scipy matrix."""
    if isinstance(values, Array):
        return values
    values = _normalised(values)
    sparse = is_sparse(values)
    axis = int(sparse and values.format == "csc")
    given = partial(_normalised, values)  # unlike a lambda, this pickles
    return DeferredArray(values.shape, values.dtype, given, is_sparse=sparse, scan_axis=axis)
