"""Dense arrays are built only when they fit in memory."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cellxr._base.allocation import check_available

_REMEDY = (
    "Select cells or genes first, keep it sparse with .data.to_scipy(), or stream it with "
    "ds.cellxr.qc(), ds.cellxr.aggregate() or ds.cellxr.chunk()."
)


def check_fits_in_memory(shape: Sequence[int], dtype: DTypeLike) -> None:
    """Refuse a dense array that would take more than half of the available memory."""
    size = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    extent = " x ".join(f"{length:,}" for length in shape)
    check_available(
        size, f"a dense {extent} array of {np.dtype(dtype)}", needs_double=True, remedy=_REMEDY
    )


def densify(matrix: Any) -> np.ndarray:
    """Return a scipy sparse matrix as an ndarray, if that fits in memory."""
    check_fits_in_memory(matrix.shape, matrix.dtype)
    return matrix.toarray()
