"""A section as a lazy array: copied from a memory map, or fetched by ranges."""

from __future__ import annotations

import numpy as np
from cellxr.plugin import Array, File, FlatArray, Runs, parallel_map

from cellxr_korg._header import Section

ENTRIES_PER_TASK = 1 << 20
#: Below this mean length, runs are copied by an index array instead of one by one.
SHORT_RUN = 48


def section_array(file: File, section: Section, dtype: str) -> Array:
    if not file.is_remote and file.memory_map() is not None:
        return MappedArray(file, section, dtype)
    length = section.size // np.dtype(dtype).itemsize
    return FlatArray(file, section.offset, (length,), dtype, section.name)


class MappedArray(Array):
    def __init__(self, file: File, section: Section, dtype: str) -> None:
        self._file, self._section, self._stored = file, section, np.dtype(dtype)
        self.shape, self.name = (section.size // self._stored.itemsize,), section.name
        self.dtype = self._stored.newbyteorder("=")

    def view(self) -> np.ndarray:
        """The values in a new map. Do not keep it: if the file shrinks, reading it crashes."""
        whole = self._file.memory_map()
        assert whole is not None
        return whole[self._section.offset : self._section.end].view(self._stored)

    def read(self, selection: tuple[Runs, ...]) -> np.ndarray:
        (runs,) = selection
        values, out = self.view(), np.empty(runs.size, self.dtype)

        def fill(first: int) -> None:
            last = first + ENTRIES_PER_TASK
            _gather(values, runs.part(first, last), out[first:last])

        parallel_map(fill, range(0, runs.size, ENTRIES_PER_TASK))
        return out


def _gather(values: np.ndarray, runs: Runs, out: np.ndarray) -> None:
    if runs.size < SHORT_RUN * len(runs.starts):
        out[:] = values[runs.indices()]
    else:
        spans = zip(runs.starts.tolist(), runs.stops.tolist(), strict=True)
        np.concatenate([values[start:stop] for start, stop in spans], out=out)
