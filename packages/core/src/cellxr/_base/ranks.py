"""The distinct rows of a table of integers."""

from __future__ import annotations

import numpy as np


def row_ranks(rows: np.ndarray) -> np.ndarray:
    """Number the distinct rows from zero, in order. Much faster than `np.unique` along an axis."""
    ranks = np.zeros(len(rows), np.int64)
    for column in rows.T:
        values, inverse = np.unique(column, return_inverse=True)
        ranks = np.unique(ranks * len(values) + inverse, return_inverse=True)[1]
    return ranks
