"""The selected part of one chunk, filled from stretches of the chunk's bytes."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

import numpy as np

from cellxr._array.runs import Runs, Selection
from cellxr._array.values import AxisKey, take
from cellxr._source.file import Buffer

#: A range on each axis.
Box = tuple[tuple[int, int], ...]


class Window:
    """The bytes of a value count as one more axis, so a stretch may start or end inside one."""

    def __init__(
        self,
        chunk_shape: tuple[int, ...],
        selection: Selection,
        out: np.ndarray,
        target: tuple[slice, ...],
    ) -> None:
        """`selection`, within the chunk, belongs at `target` in `out`."""
        self._shape = (*chunk_shape, out.itemsize)
        self._selection = (*selection, Runs.span(0, out.itemsize))
        self._keys = [runs.key() for runs in self._selection]
        self._strides = [math.prod(self._shape[axis + 1 :]) for axis in range(len(self._shape))]
        self._out = out.reshape(-1).view(np.uint8).reshape(*out.shape, -1)[target]

    def blocks(self, block_size: int) -> Runs:
        """Which blocks of `block_size` bytes hold selected values."""
        selection, strides = self._selection, self._strides
        # Gaps on the axes after this one are shorter than a block, so no block is skipped.
        axis = next(axis for axis, stride in enumerate(strides) if stride <= block_size)
        inner = list(zip(selection[axis + 1 :], strides[axis + 1 :], strict=True))
        lows = selection[axis].starts * strides[axis] + sum(r.starts[0] * s for r, s in inner)
        highs = (selection[axis].stops - 1) * strides[axis]
        highs = highs + sum((r.stops[-1] - 1) * s for r, s in inner)
        bases = np.zeros(1, np.int64)
        for runs, stride in zip(selection[:axis], strides, strict=False):
            bases = np.add.outer(bases, runs.indices() * stride).ravel()
        needed = np.zeros(-(-math.prod(self._shape) // block_size), bool)
        for base in bases.tolist():
            blocks = np.arange((base + lows[0]) // block_size, (base + highs[-1]) // block_size + 1)
            starts = blocks * block_size - base
            needed[blocks] |= lows[np.searchsorted(highs, starts)] < starts + block_size
        return Runs.from_indices(np.flatnonzero(needed))

    def copy(self, start: int, data: Buffer) -> None:
        """Take the selected values from `data`, which are the chunk's bytes from `start` on."""
        source = np.frombuffer(data, np.uint8)
        for box in _boxes(start, start + len(source), self._shape):
            shape = [high - low for low, high in box]
            values, source = source[: math.prod(shape)], source[math.prod(shape) :]
            parts = [_clip(key, *edges) for key, edges in zip(self._keys, box, strict=True)]
            if all(target.stop > target.start for _, target in parts):
                keys, targets = zip(*parts, strict=True)
                self._out[targets] = take(values.reshape(shape), keys)


def _boxes(start: int, stop: int, shape: Sequence[int]) -> Iterator[Box]:
    """Divide a range of a flattened array into boxes, in order."""
    stride = math.prod(shape[1:])
    while start < stop:
        row, skip = divmod(start, stride)
        if rows := 0 if skip else (stop - start) // stride:
            yield ((row, row + rows), *((0, length) for length in shape[1:]))
            start += rows * stride
        else:
            end = min(stride, stop - row * stride)
            yield from (((row, row + 1), *box) for box in _boxes(skip, end, shape[1:]))
            start += end - skip


def _clip(key: AxisKey, low: int, high: int) -> tuple[AxisKey, slice]:
    """The positions of `key` from `low` up to `high`, counted from `low`, and their ranks."""
    if isinstance(key, slice):
        start, stop = max(key.start, low), min(key.stop, high)
        return slice(start - low, stop - low), slice(start - key.start, stop - key.start)
    first, last = np.searchsorted(key, (low, high)).tolist()
    return key[first:last] - low, slice(first, last)
