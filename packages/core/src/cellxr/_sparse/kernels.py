"""Compiled loops for the reductions in which NumPy falls well behind scipy."""

from __future__ import annotations

import numpy as np

from cellxr._base.kernels import kernel

_LANES = 64


@kernel
def add_along_lines(values: np.ndarray, indptr: np.ndarray, sums: np.ndarray) -> None:
    # Independent partial sums let the processor add several values at once.
    lanes = np.zeros(_LANES)
    for line in range(len(sums)):
        entries = values[indptr[line] : indptr[line + 1]]
        for start in range(0, len(entries), _LANES):
            run = entries[start : start + _LANES]
            for lane in range(len(run)):
                lanes[lane] += run[lane]
        total = 0.0
        for lane in range(min(_LANES, len(entries))):
            total += lanes[lane]
            lanes[lane] = 0
        sums[line] = total


@kernel
def add_across_lines(values: np.ndarray, indices: np.ndarray, sums: np.ndarray) -> None:
    for entry in range(min(len(values), len(indices))):
        index = np.uint64(indices[entry])
        if index >= np.uint64(len(sums)):
            raise IndexError("a sparse index is out of range")
        sums[index] += values[entry]
