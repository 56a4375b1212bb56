"""The two string tables."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, File, Runs

from cellxr_korg._header import Section
from cellxr_korg._kernels import first_bad_string, first_fall, frozen
from cellxr_korg._mapped import section_array


@dataclass(frozen=True, eq=False)
class StringTable:
    """Strings whose offsets have been checked."""

    offsets: np.ndarray
    blob: np.ndarray

    def decode(self) -> np.ndarray:
        data, spans = self.blob.tobytes(), pairwise(self.offsets.tolist())
        if data.isascii():
            text = data.decode()
            return np.array([text[start:stop] for start, stop in spans], object)
        return np.array([data[start:stop].decode() for start, stop in spans], object)


class LazyTable(Array):
    """A table whose strings are read, and checked, as they are selected."""

    def __init__(self, file: File, section: Section, count: int) -> None:
        self.shape, self.dtype, self.name = (count,), np.dtype(object), section.name
        self._file, self._section = file, section
        blob_start = _blob_start(file, section, count)
        _check_count(file, section, int.from_bytes(file.read(section.offset, 4), "little"), count)
        offsets = section._replace(offset=section.offset + 4, size=blob_start - 4)
        blob = section._replace(offset=section.offset + blob_start, size=section.size - blob_start)
        self._offsets, self._blob = (
            section_array(file, offsets, "<u4"),
            section_array(file, blob, "u1"),
        )

    def read(self, selection: tuple[Runs, ...]) -> np.ndarray:
        (runs,), count = selection, self.shape[0]
        if runs.size < count and (strings := self._some(runs)) is not None:
            return strings
        # If something was wrong, the full check says what.
        return read_table(self._file, self._section, count).decode()[runs.key()]

    def _some(self, runs: Runs) -> np.ndarray | None:
        items = Runs.from_ranges(runs.starts, runs.stops + 1)
        offsets = self._offsets.read((items,)).astype(np.int64)
        if (np.diff(offsets, append=self._blob.shape[0]) < 0).any():
            return None
        ranks = np.searchsorted(items.indices(), runs.indices())
        starts, stops = offsets[ranks], offsets[ranks + 1]
        blob = self._blob.read((Runs.from_ranges(starts, stops),))
        try:
            return StringTable(np.append(0, np.cumsum(stops - starts)), blob).decode()
        except UnicodeDecodeError:
            return None


def _blob_start(file: File, section: Section, count: int) -> int:
    if section.size < (start := 4 * (count + 2)):
        problem = f"its {section.size:,} bytes cannot hold the header's count of {count:,}"
        raise FormatError(problem, file=file.label, element=section.name)
    return start


def _check_count(file: File, section: Section, stored: int, count: int) -> None:
    if stored != count:
        problem = f"its count is {stored:,}, but the header's is {count:,}"
        raise FormatError(problem, file=file.label, element=section.name)


def read_table(file: File, section: Section, count: int) -> StringTable:
    def fault(problem: str) -> FormatError:
        return FormatError(problem, file=file.label, element=section.name)

    blob_start = _blob_start(file, section, count)
    raw = section_array(file, section, "u1").load()
    numbers = raw[:blob_start].view("<u4")
    _check_count(file, section, int(numbers[0]), count)
    offsets, blob = frozen(numbers[1:], np.uint64), frozen(raw[blob_start:], np.uint8)
    if (at := first_fall(offsets)) >= 0:
        step = f"from {offsets[at - 1]:,} to {offsets[at]:,}"
        raise fault(f"offsets must be monotonic, but fall {step} at string {at - 1}")
    if offsets[-1] != len(blob):
        raise fault(f"the last offset is {offsets[-1]:,}, but the blob has {len(blob):,} bytes")
    if (at := first_bad_string(offsets, blob)) >= 0:
        where = section.offset + blob_start + int(offsets[at])
        raise fault(f"string {at}, at offset {where:,}, is not valid UTF-8")
    return StringTable(offsets, blob)
