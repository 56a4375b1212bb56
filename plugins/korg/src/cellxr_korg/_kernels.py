"""The checks that pass over whole sections. Each returns where the first fault is, or -1.

Inner loops only accumulate, so that they compile to vector instructions. Give every array
through `frozen`, so that each kernel is compiled for one signature only.
"""

from __future__ import annotations

import numpy as np
from cellxr.plugin import kernel


def frozen(values: np.ndarray, dtype: type[np.integer]) -> np.ndarray:
    """A read-only, aligned and contiguous view, or copy if it must be."""
    view = np.require(values, dtype, ["C", "A"]).view()
    view.flags.writeable = False
    return view


def _utf8_automaton() -> np.ndarray:
    """The next state by state and byte, after table 3-7 of the Unicode standard."""
    ready, failed, need_1, need_2, need_3, after_e0, after_ed, after_f0, after_f4 = range(9)
    table = np.full((9, 256), failed, np.uint8)
    for state, first, last, following in [
        (ready, 0x00, 0x7F, ready),
        (ready, 0xC2, 0xDF, need_1),
        (ready, 0xE1, 0xEF, need_2),
        (ready, 0xE0, 0xE0, after_e0),
        (ready, 0xED, 0xED, after_ed),
        (ready, 0xF0, 0xF0, after_f0),
        (ready, 0xF1, 0xF3, need_3),
        (ready, 0xF4, 0xF4, after_f4),
        (need_1, 0x80, 0xBF, ready),
        (need_2, 0x80, 0xBF, need_1),
        (need_3, 0x80, 0xBF, need_2),
        (after_e0, 0xA0, 0xBF, need_1),
        (after_ed, 0x80, 0x9F, need_1),
        (after_f0, 0x90, 0xBF, need_2),
        (after_f4, 0x80, 0x8F, need_2),
    ]:
        table[state, first : last + 1] = following
    return table


_UTF8 = _utf8_automaton()


@kernel
def first_fall(offsets: np.ndarray) -> int:
    """The first position whose offset is below the one before it."""
    falls = False
    for position in range(len(offsets) - 1):
        falls |= offsets[position + 1] < offsets[position]
    if falls:
        for position in range(1, len(offsets)):
            if offsets[position] < offsets[position - 1]:
                return position
    return -1


@kernel
def first_bad_string(offsets: np.ndarray, blob: np.ndarray) -> int:
    """The first string that is not UTF-8 on its own."""
    bits = np.uint8(0)
    for position in range(len(blob)):
        bits = np.uint8(bits | blob[position])
    if bits < 0x80:
        return -1
    for number in range(len(offsets) - 1):
        state = np.uint8(0)
        for byte in blob[offsets[number] : offsets[number + 1]]:  # a slice stays in bounds
            state = _UTF8[state, byte]
        if state:
            return number
    return -1


@kernel
def first_bad_cell(pointers: np.ndarray, rows: np.ndarray, n_genes: int) -> int:
    """The first cell whose rows do not rise strictly, or reach `n_genes`."""
    for cell in range(len(pointers) - 1):
        own = rows[pointers[cell] : pointers[cell + 1]]  # a slice stays in bounds
        if len(own) == 0:
            continue
        is_bad = own[-1] >= n_genes  # if they rise, the last is the largest
        for position in range(len(own) - 1):
            is_bad |= own[position + 1] <= own[position]
        if is_bad:
            return cell
    return -1
