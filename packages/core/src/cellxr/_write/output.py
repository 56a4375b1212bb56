"""What the core hands to a writer."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import ExitStack, closing
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from cellxr._array.array import Array
from cellxr._array.blocks import Sparsified, map_blocks
from cellxr._array.joined import Joined
from cellxr._array.runs import Runs, everything, replaced
from cellxr._array.values import Values
from cellxr._base.report import Finding
from cellxr._base.threads import block_bytes
from cellxr._registry.writer import Layout
from cellxr._write.transposition import transposed_blocks


@dataclass
class StagedOutput:
    """The `Output` of one conversion."""

    path: Path
    scratch: Path
    layout: Layout | None
    compression: str
    source_format: str | None
    #: Takes the writer's warnings, which are about the target.
    on_warning: Callable[[Finding], None]
    _streams: ExitStack = field(default_factory=ExitStack)

    def blocks(self, array: Array, axis: int = 0, *, sparse: bool = False) -> Iterator[Values]:
        if sparse and not array.is_sparse:
            array = Sparsified(array)
        return self._streams.enter_context(closing(_blocks(array, axis, self.scratch)))

    def warn(self, element: str, message: str) -> None:
        self.on_warning(Finding("warning", element, message))

    def close(self) -> None:
        """Stop the reads that a failed writer left under way."""
        self._streams.close()


def _blocks(array: Array, axis: int, scratch: Path) -> Any:
    if array.shape[axis] == 0:
        return
    if _has_mixed_layouts(array, axis):  # else each block scans the parts in the other layout
        for part in array.inputs:  # type: ignore[attr-defined]
            yield from _blocks(Joined([part], axis, array.dtype, is_sparse=True), axis, scratch)
    elif array.is_sparse and axis == array.scan_axis:
        yield from map_blocks(array, lambda _, block: block.asformat(("csr", "csc")[axis]))
    elif array.is_sparse:
        yield from transposed_blocks(array, scratch)
    elif axis == array.scan_axis:
        yield from map_blocks(array, lambda _, block: block)
    elif array.ndim == 2 and array.dtype.kind in "biufc" and 0 not in array.shape:
        for block in transposed_blocks(Sparsified(array), scratch):
            yield from _densified(block, axis, array)
    else:
        whole = everything(array.shape)
        for start, stop in _spans(array.shape[axis], axis, array):
            yield array.read(replaced(whole, axis, Runs.span(start, stop)))


def _has_mixed_layouts(array: Array, axis: int) -> bool:
    if not (isinstance(array, Joined) and array.is_sparse and array.axis == axis):
        return False
    return len({part.scan_axis for part in array.inputs}) > 1


def _densified(block: Any, axis: int, array: Array) -> Iterator[np.ndarray]:
    for start, stop in _spans(block.shape[axis], axis, array):
        part = block[:, start:stop] if axis else block[start:stop]
        yield part.toarray().astype(array.dtype, copy=False)


def _spans(length: int, axis: int, array: Array) -> list[tuple[int, int]]:
    """Ranges of a dense array's `axis` that each fill a block."""
    slice_bytes = int(np.prod(array.shape)) // array.shape[axis] * array.dtype.itemsize
    step = max(1, block_bytes() // max(slice_bytes, 1))
    return [(start, min(start + step, length)) for start in range(0, length, step)]
