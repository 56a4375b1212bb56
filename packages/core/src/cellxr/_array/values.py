"""Operations that treat NumPy, pandas and scipy values alike."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cellxr._array.canonical import build_matrix
from cellxr._base.allocation import allocate

#: A NumPy array; a pandas extension array (1-D); or a scipy CSR or CSC array (2-D) whose indices
#: are sorted and not repeated.
Values = Any
AxisKey = slice | np.ndarray


def is_sparse(values: Values) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(values)


def take(values: Values, key: Sequence[AxisKey]) -> Values:
    """Index each axis on its own."""
    by_axis = list(enumerate(key))
    # Cutting the compressed axis first is cheap, and leaves less to search.
    for axis, part in by_axis[:: -1 if is_sparse(values) and values.format == "csc" else 1]:
        if isinstance(part, slice) and part == slice(None):
            continue
        if is_sparse(values):
            values = values[:, part] if axis else values[part, :]
            values.sort_indices()
        elif isinstance(values, np.ndarray) and isinstance(part, np.ndarray):
            values = values.take(part, axis)
        else:
            values = values[(*(slice(None),) * axis, part) if axis else part]
    return values


def join(parts: Sequence[Values], axis: int) -> Values:
    if len(parts) == 1:
        return parts[0]
    if any(is_sparse(part) for part in parts):
        import scipy.sparse

        layout = next(part.format for part in parts if is_sparse(part))
        kind = scipy.sparse.csr_array if layout == "csr" else scipy.sparse.csc_array
        stack = scipy.sparse.hstack if axis else scipy.sparse.vstack
        joined = stack([kind(part) for part in parts], format=layout)
        joined.sort_indices()
        return joined
    if isinstance(parts[0], np.ndarray):
        return np.concatenate(parts, axis)
    return pd.concat([pd.Series(part, copy=False) for part in parts], ignore_index=True).array


def scatter(values: Values, axis: int, places: np.ndarray, length: int) -> Values:
    """The values at ascending `places` of a longer axis. Gaps are zero, or missing in a column."""
    if len(places) == length:
        return values
    if values.ndim == 1:
        ranks = np.full(length, -1)
        ranks[places] = np.arange(len(places))
        return pd.api.extensions.take(values, ranks, allow_fill=True)
    shape: Any = (*values.shape[:axis], length, *values.shape[axis + 1 :])
    if not is_sparse(values):
        out = allocate(shape, values.dtype)
        out[...] = 0
        np.moveaxis(out, axis, 0)[places] = np.moveaxis(values, axis, 0)
        return out
    indices, indptr = values.indices, values.indptr
    if values.format == ("csr", "csc")[axis]:
        indptr = indptr[np.searchsorted(places, np.arange(length + 1))]
    else:
        indices = places.astype(indices.dtype)[indices]
    return build_matrix(values.format, shape, values.data, indices, indptr, is_sorted=True)


def cast(values: Values, dtype: Any) -> Values:
    """Like `astype`, with categories in the order of `dtype`, and NaN for a missing object."""
    if isinstance(values, pd.Categorical):
        if isinstance(dtype, pd.CategoricalDtype):
            return values.set_categories(dtype.categories, ordered=dtype.ordered)
        return values.astype(dtype)
    if isinstance(values, np.ndarray) and not isinstance(dtype, np.dtype):
        return pd.array(values, dtype)
    if isinstance(values, pd.api.extensions.ExtensionArray) and dtype == np.dtype(object):
        return values.to_numpy(object, na_value=np.nan)
    return values.astype(dtype, copy=False)


def sparse_dtype(dtype: Any) -> np.dtype:
    """The nearest dtype that scipy's sparse arrays can hold."""
    return np.dtype(np.float32) if dtype == np.float16 else np.dtype(dtype).newbyteorder("=")
