"""Allocation that refuses at once what could never fit."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cellxr._base.errors import CellxrError

_ALWAYS_FITS = 1 << 28


class TooLargeError(CellxrError, MemoryError):
    _default_remedy = (
        "Select less at a time, open with sparse=True or chunks=, or stream with ds.cellxr.qc() "
        "or .aggregate(). If the file is small, its declared sizes are damaged."
    )


def allocate(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """Like `np.empty`, whose success says nothing where memory is overcommitted."""
    check_available(math.prod(shape) * np.dtype(dtype).itemsize, f"reading shape {shape}")
    return np.empty(shape, dtype)


def check_available(size: int, purpose: str) -> None:
    if size > _ALWAYS_FITS:
        import psutil

        if size > (available := psutil.virtual_memory().available):
            raise TooLargeError(
                f"{purpose} takes {size / 1e9:,.1f} GB, "
                f"and {available / 1e9:,.1f} GB of memory is available"
            )
