"""The kernel behind selections across the storage order."""

from __future__ import annotations

import numpy as np

from cellxr._base.kernels import kernel


@kernel
def find_wanted(indices: np.ndarray, wanted: np.ndarray) -> np.ndarray:
    """The positions at which `wanted[indices]` is true."""
    hits = np.empty(len(indices) + 1, np.int64)  # only the pages that are written cost memory
    count, length = 0, np.uint64(len(wanted))
    for position in range(len(indices)):
        index = np.uint64(indices[position])
        if index < length:
            hits[count] = position
            count += wanted[index]
    return hits[:count].copy()
