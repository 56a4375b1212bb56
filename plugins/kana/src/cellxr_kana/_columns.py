"""Joining annotation columns that differ in type, or that some parts lack."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr.plugin import Array, DeferredArray, concurrently


def union(tables: Sequence[Mapping[str, Array]], rows: Sequence[np.ndarray]) -> dict[str, Any]:
    """These rows of each table, one after another, with every column that any table has."""

    def column(name: str) -> Array:
        parts = [
            table[name].select(own) if name in table else len(own)
            for table, own in zip(tables, rows, strict=True)
        ]
        return joined(parts)

    return {name: partial(column, name) for table in tables for name in table}


def joined(parts: Sequence[Array | int]) -> Array:
    """A lazy column. An integer stands for that many missing values."""
    if len(parts) == 1 and isinstance(parts[0], Array):
        return parts[0]
    dtypes = [part.dtype for part in parts if isinstance(part, Array)]
    dtype = _common_dtype(dtypes, has_gaps=len(dtypes) < len(parts))
    length = sum(part.shape[0] if isinstance(part, Array) else part for part in parts)

    def load() -> Any:
        whole = pd.concat(concurrently(partial(_as_series, dtype=dtype), parts), ignore_index=True)
        return whole.to_numpy() if isinstance(dtype, np.dtype) else whole.array

    return DeferredArray((length,), dtype, load)


def _as_series(part: Array | int, dtype: Any) -> pd.Series:
    if not isinstance(part, Array):
        return pd.Series([None] * part, dtype=dtype)
    values = part.load()
    if isinstance(values, pd.Categorical):
        values = np.asarray(values, object)
    return pd.Series(values, dtype=values.dtype).astype(dtype)


def _common_dtype(dtypes: list[Any], has_gaps: bool) -> Any:
    first = dtypes[0]
    if all(dtype == first for dtype in dtypes) and not (has_gaps and isinstance(first, np.dtype)):
        return first
    if all(isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes):
        levels = dict.fromkeys(level for dtype in dtypes for level in dtype.categories)
        return pd.CategoricalDtype(list(levels))
    plain = [getattr(dtype, "numpy_dtype", dtype) for dtype in dtypes]
    if not all(dtype.kind in "biuf" for dtype in plain):
        return first if all(d.kind == "M" for d in plain) else pd.StringDtype()
    common = np.result_type(*plain)
    can_be_missing = has_gaps or not all(isinstance(dtype, np.dtype) for dtype in dtypes)
    return pd.array(np.empty(0, common)).dtype if can_be_missing and common.kind != "f" else common
