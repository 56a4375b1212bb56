"""The two indexes: text, and unique so that `.sel` works."""

from __future__ import annotations

from collections import Counter
from typing import Any

import numpy as np
import pandas as pd


def as_text(values: Any) -> np.ndarray:
    """An object array of `str`, with NaN where a value is missing."""
    labels = np.asarray(values, object)
    if pd.api.types.infer_dtype(labels, skipna=False) in ("string", "empty"):
        return labels
    text = np.array([str(label) for label in labels], object)
    text[pd.isna(labels)] = np.nan
    return text


def unique_index(labels: np.ndarray) -> tuple[pd.Index, np.ndarray | None]:
    """An index in which repeats end in -1, -2 as in anndata, and the labels if it differs."""
    index = pd.Index(labels, dtype=object, copy=False)
    has_missing = pd.api.types.infer_dtype(labels, skipna=False) not in ("string", "empty")
    if has_missing:
        index = pd.Index(np.where(pd.isna(labels), "", labels), dtype=object)
    if index.is_unique:
        return index, labels if has_missing else None
    unique, taken = index.to_numpy(copy=True), set(index)
    counts: Counter[str] = Counter()
    for position in np.flatnonzero(index.duplicated()):
        label = candidate = unique[position]
        while candidate in taken:
            counts[label] += 1
            candidate = f"{label}-{counts[label]}"
        taken.add(candidate)
        unique[position] = candidate
    return pd.Index(unique, dtype=object), labels
