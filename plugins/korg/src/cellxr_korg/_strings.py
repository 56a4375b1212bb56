"""The two string tables."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from cellxr import FormatError
from cellxr.plugin import File

from cellxr_korg._header import Section
from cellxr_korg._kernels import first_bad_string, first_fall, frozen
from cellxr_korg._mapped import section_array


@dataclass(frozen=True, eq=False)
class StringTable:
    """A table that has passed every check."""

    offsets: np.ndarray
    blob: np.ndarray

    def decode(self) -> np.ndarray:
        data, spans = self.blob.tobytes(), pairwise(self.offsets.tolist())
        if data.isascii():
            text = data.decode()
            return np.array([text[start:stop] for start, stop in spans], object)
        return np.array([data[start:stop].decode() for start, stop in spans], object)


def read_table(file: File, section: Section, count: int) -> StringTable:
    def fault(problem: str) -> FormatError:
        return FormatError(problem, file=file.label, element=section.name)

    blob_start = 4 * (count + 2)
    if section.size < blob_start:
        raise fault(f"its {section.size:,} bytes cannot hold the header's count of {count:,}")
    raw = section_array(file, section, "u1").load()
    numbers = raw[:blob_start].view("<u4")
    if numbers[0] != count:
        raise fault(f"its count is {numbers[0]:,}, but the header's is {count:,}")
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
