"""Uniting the samples' per-cell and per-gene columns."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pandas.core.dtypes.cast import find_common_type

from cellxr._array.array import Array
from cellxr._array.categories import DeferredCategories
from cellxr._array.in_memory import as_array
from cellxr._array.joined import Joined, Scattered
from cellxr._array.values import Values, cast, join, scatter


def united_dtype(dtypes: Sequence[Any], has_gaps: bool) -> Any:
    """A dtype that holds all of these, and missing values if there are gaps."""
    are_categorical = [isinstance(dtype, pd.CategoricalDtype) for dtype in dtypes]
    if all(are_categorical):
        unite = partial(_united_categories, dtypes)
        is_deferred = any(isinstance(dtype, DeferredCategories) for dtype in dtypes)
        return DeferredCategories(unite) if is_deferred else unite()
    if any(are_categorical) or any(dtype.kind in "OSUT" for dtype in dtypes):
        return np.dtype(object)
    common = find_common_type(list(dict.fromkeys(dtypes)))
    return _with_missing(common) if has_gaps else common


def _with_missing(dtype: Any) -> Any:
    is_whole = isinstance(dtype, np.dtype) and dtype.kind in "biu"
    return pd.array(np.empty(0, dtype)).dtype if is_whole else dtype


def _united_categories(dtypes: Sequence[pd.CategoricalDtype]) -> pd.CategoricalDtype:
    """In the order of first appearance. They stay ordered only if all samples agree."""
    first, filled = dtypes[0], [dtype.categories for dtype in dtypes if len(dtype.categories)]
    if all(d.ordered == first.ordered and d.categories.equals(first.categories) for d in dtypes):
        return pd.CategoricalDtype(first.categories, first.ordered)
    return pd.CategoricalDtype(filled[0].append(filled[1:]).unique() if filled else [])


def cell_column(parts: Sequence[Array | None], lengths: Sequence[int]) -> Array:
    """The parts end to end, with missing values for a sample that has none."""
    present = [part for part in parts if part is not None]
    dtype = united_dtype([part.dtype for part in present], len(present) < len(parts))
    is_categorical = isinstance(dtype, pd.CategoricalDtype)
    nothing = as_array(pd.Categorical([]) if is_categorical else cast(np.empty(0, object), dtype))
    filled = [
        Scattered(nothing, 0, np.empty(0, np.int64), length) if part is None else part
        for part, length in zip(parts, lengths, strict=True)
    ]
    return Joined(filled, 0, dtype)


def gene_column(parts: Sequence[tuple[Values, np.ndarray]], length: int) -> tuple[Values, bool]:
    """One value for each gene, from values and their places; and whether any samples disagree.

    Where they do, text is the first sample's. A number or a flag is missing, since it describes
    one sample and not the whole.
    """
    dtype = united_dtype([values.dtype for values, _ in parts], has_gaps=False)
    chosen, owners = np.empty(length, object), np.full(length, -1)
    differs, pieces, count = np.zeros(length, bool), [], 0
    for values, places in parts:
        usable = np.flatnonzero((places >= 0) & ~pd.isna(values))
        own, at = np.asarray(values[usable], object), places[usable]
        is_new = owners[at] < 0
        differs[at[~is_new]] |= chosen[at[~is_new]] != own[~is_new]
        chosen[at[is_new]], owners[at[is_new]] = own[is_new], count + np.arange(is_new.sum())
        pieces.append(values[usable[is_new]])
        count += len(pieces[-1])
    if dtype.kind != "O":
        owners[differs] = -1
    filled = np.flatnonzero(owners >= 0)
    dtype = _with_missing(dtype) if len(filled) < length else dtype
    values = join([cast(piece, dtype) for piece in pieces], 0)[owners[filled]]
    return scatter(values, 0, filled, length), bool(differs.any())
