"""Reading an array block by block, in bounded memory."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from itertools import pairwise
from typing import Any, TypeVar

import numpy as np

from cellxr._array.array import Array, Values
from cellxr._array.runs import Selection, everything, replaced, shape_of
from cellxr._array.values import join, sparse_dtype
from cellxr._base.progress import tracking
from cellxr._base.threads import block_bytes, streamed

R = TypeVar("R")


def map_blocks(
    array: Array, function: Callable[[slice, Values], R], selection: Selection | None = None
) -> Iterator[R]:
    """Yield `function(ranks, block)` for consecutive blocks along the scan axis, in order.

    Several blocks are read and processed at once, each on a thread of its own.
    """
    if array.ndim == 0:
        yield function(slice(None), array.load())
        return
    whole, axis = selection or everything(array.shape), array.scan_axis
    edges = array.block_edges(whole, block_bytes())

    def process(block: tuple[int, int]) -> R:
        return function(slice(*block), array.read(replaced(whole, axis, whole[axis].part(*block))))

    with tracking(f"reading {array.name}", len(edges) - 1, "block") as advance:
        for outcome in streamed(process, list(pairwise(edges))):
            advance(1)
            yield outcome


class Sparsified(Array):
    """A dense matrix, read as a sparse one without ever being whole in memory."""

    is_sparse = True

    def __init__(self, base: Array) -> None:
        self.base, self.shape, self.dtype = base, base.shape, sparse_dtype(base.dtype)
        self.name, self.scan_axis, self.encoding = base.name, base.scan_axis, base.encoding

    @property
    def grain(self) -> tuple[int, ...]:
        return self.base.grain

    def read(self, selection: Selection) -> Any:
        if 0 in shape_of(selection):
            return self._compress(np.empty(shape_of(selection), self.dtype))
        blocks = map_blocks(self.base, lambda _, block: self._compress(block), selection)
        return join(list(blocks), self.scan_axis)

    def _compress(self, block: np.ndarray) -> Any:
        from cellxr._array.canonical import build_matrix

        rows = np.ascontiguousarray(block.T if self.scan_axis else block)
        hits = np.flatnonzero(rows != 0)
        indptr = np.searchsorted(hits, np.arange(len(rows) + 1) * rows.shape[1])
        data = rows.ravel()[hits].astype(self.dtype, copy=False)
        indices = (hits % max(rows.shape[1], 1)).astype(np.int32)
        layout = "csc" if self.scan_axis else "csr"
        return build_matrix(layout, block.shape, data, indices, indptr, is_sorted=True)
