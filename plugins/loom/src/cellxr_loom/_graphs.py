"""Edge lists as square sparse matrices, built on first use."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, DeferredArray, Group, concurrently

from cellxr_loom._tree import members_of


def graphs_of(root: Group, side: str, size: int) -> dict[str, Callable[[], Array]]:
    """The graphs of the "row" or "col" side. Old files call them edges."""
    return {
        name: partial(_graph, root, f"{group}/{name}", size)
        for group in (f"{side}_edges", f"{side}_graphs")
        for name in members_of(root, group)
    }


def _graph(root: Group, path: str, size: int) -> Array:
    parts = concurrently(root.group(path).array, "abw", enabled=root.is_remote)
    shapes = [part.shape for part in parts]
    if len(set(shapes)) > 1 or any(p.ndim != 1 or p.dtype.kind not in "biuf" for p in parts):
        found = ", ".join(f"{part.dtype} {part.shape}" for part in parts)
        raise FormatError(f"a, b and w must be lists of as many numbers, not {found}", element=path)
    dtype = np.float32 if parts[2].dtype == np.float16 else parts[2].dtype  # scipy has no float16

    def build() -> Any:
        from scipy.sparse import coo_array

        a, b, weights = concurrently(lambda part: part.load(), parts, enabled=root.is_remote)
        ends = _nodes(a, size, f"{path}/a"), _nodes(b, size, f"{path}/b")
        return coo_array((weights.astype(dtype, copy=False), ends), (size, size)).tocsr()

    return DeferredArray((size, size), dtype, build, name=path, is_sparse=True)


def _nodes(stored: np.ndarray, size: int, element: str) -> np.ndarray:
    """R stores these positions as floats."""
    numbers = stored.astype(np.float64)
    is_valid = (numbers >= 0) & (numbers < size) & (numbers == np.floor(numbers))
    if not is_valid.all():
        edge = int(is_valid.argmin())
        problem = f"edge {edge} has node {stored[edge]}, not a whole number from 0 to {size - 1}"
        raise FormatError(problem, element=element)
    return stored.astype(np.int32)
