"""Operations that treat NumPy, pandas and scipy values alike."""

from __future__ import annotations

import sys
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from cellxr._array.array import Values

AxisKey = slice | np.ndarray


def is_sparse(values: Values) -> bool:
    return "scipy.sparse" in sys.modules and sys.modules["scipy.sparse"].issparse(values)


def take(values: Values, key: Sequence[AxisKey]) -> Values:
    """Index each axis on its own."""
    for axis, part in enumerate(key):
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


def sparse_dtype(dtype: Any) -> np.dtype:
    """The nearest dtype that scipy's sparse arrays can hold."""
    return np.dtype(np.float32) if dtype == np.float16 else np.dtype(dtype).newbyteorder("=")
