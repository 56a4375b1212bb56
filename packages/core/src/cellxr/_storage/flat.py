"""Uncompressed arrays, of which only the wanted bytes are read."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from cellxr._array.array import Array
from cellxr._array.runs import Runs, Selection, replaced, shape_of
from cellxr._array.values import take
from cellxr._base.allocation import allocate
from cellxr._base.errors import FormatError
from cellxr._base.threads import prefetched
from cellxr._source.fetch import fetch
from cellxr._source.file import File
from cellxr._source.internal import internal
from cellxr._source.ranges import requests_for_copy

#: Past this many separate ranges, planning them costs more than reading what lies between.
MAX_PIECES = 1 << 18
COVER_BYTES = 16 << 20


class FlatArray(Array):
    """Values stored one after another, in C order, from `offset` in `file`.

    For Fortran order give the reversed shape and take `.T`.
    """

    def __init__(
        self, file: File, offset: int, shape: tuple[int, ...], dtype: Any, name: str = ""
    ) -> None:
        self.shape = tuple(int(length) for length in shape)
        self.name = name
        self._file, self._offset, self._stored = file, int(offset), np.dtype(dtype)
        self.dtype = self._stored.newbyteorder("=")
        if self._stored.hasobject or any(length < 0 for length in self.shape):
            problem = f"cannot have shape {self.shape} and dtype {self._stored}"
            raise FormatError(problem, file=file.label, element=name)
        internal(file).check_range(
            self._offset, self._offset + math.prod(self.shape) * self._stored.itemsize
        )

    def read(self, selection: Selection) -> np.ndarray:
        out = allocate(shape_of(selection), self._stored)
        if out.nbytes:
            if self.ndim > 1 and count_pieces(selection, self.shape) > MAX_PIECES:
                self._fill_by_rows(selection, out)
            else:
                self._fill(selection, out)
        return out.astype(self.dtype, copy=False)

    def _fill(self, selection: Selection, out: np.ndarray) -> None:
        runs, width = flat_runs(selection, self.shape), self._stored.itemsize
        starts, sizes = self._offset + runs.starts * width, runs.lengths * width
        requests = requests_for_copy(self._file, starts, sizes, as_bytes(out), runs.offsets * width)
        fetch(requests, out.nbytes)

    def _fill_by_rows(self, selection: Selection, out: np.ndarray) -> None:
        """Read one stretch of each row, a block of rows at a time, and pick from it."""
        low, high = int(selection[1].starts[0]), int(selection[1].stops[-1])
        cover = (selection[0], Runs.span(low, high), *(Runs.span(0, n) for n in self.shape[2:]))
        key = (slice(None), selection[1].indices() - low, *(runs.key() for runs in selection[2:]))
        row_bytes = math.prod(shape_of(cover[1:])) * self._stored.itemsize
        step = max(1, min(COVER_BYTES // row_bytes, MAX_PIECES))

        def fill(first: int) -> None:
            part = replaced(cover, 0, selection[0].part(first, first + step))
            block = np.empty(shape_of(part), self._stored)
            self._fill(part, block)
            out[first : first + step] = take(block, key)

        for _ in prefetched(fill, range(0, len(out), step), 3):
            pass


def as_bytes(array: np.ndarray) -> np.ndarray:
    return array.reshape(-1).view(np.uint8)


def _last_partial_axis(selection: Selection, shape: tuple[int, ...]) -> int:
    partial = [axis for axis, runs in enumerate(selection) if runs.size != shape[axis]]
    return max(partial, default=0)


def count_pieces(selection: Selection, shape: tuple[int, ...]) -> int:
    axis = _last_partial_axis(selection, shape)
    return math.prod(shape_of(selection[:axis])) * len(selection[axis].starts)


def flat_runs(selection: Selection, shape: tuple[int, ...]) -> Runs:
    """The selection as positions in the flattened array."""
    if not shape:
        return Runs.span(0, 1)
    axis = _last_partial_axis(selection, shape)
    bases = np.zeros(1, np.int64)
    for leading in range(axis):
        bases = np.add.outer(bases, selection[leading].indices() * math.prod(shape[leading + 1 :]))
    stride, runs = math.prod(shape[axis + 1 :]), selection[axis]
    return Runs.from_ranges(
        np.add.outer(bases, runs.starts * stride).ravel(),
        np.add.outer(bases, runs.stops * stride).ravel(),
    )
