"""Compiled loops for the reductions in which NumPy falls well behind scipy."""

from __future__ import annotations

import numpy as np

from cellxr._base.kernels import kernel

_LANES = 16


@kernel
def add_along_lines(values: np.ndarray, indptr: np.ndarray, sums: np.ndarray) -> None:
    # Independent partial sums let the processor add several values at once.
    lanes = np.zeros(_LANES, sums.dtype)
    for line in range(len(sums)):
        entries = values[indptr[line] : indptr[line + 1]]
        whole = len(entries) - len(entries) % _LANES
        if whole:
            lanes[:] = 0
            for row in entries[:whole].reshape(-1, _LANES):
                for lane in range(_LANES):
                    lanes[lane] += row[lane]
            sums[line] = lanes.sum()
        for value in entries[whole:]:
            sums[line] += value


@kernel
def add_across_lines(values: np.ndarray, indices: np.ndarray, sums: np.ndarray) -> None:
    for entry in range(min(len(values), len(indices))):
        index = np.uint64(indices[entry])
        if index >= np.uint64(len(sums)):
            raise IndexError("a sparse index is out of range")
        sums[index] += values[entry]
