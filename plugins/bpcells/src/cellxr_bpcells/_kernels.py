"""Unpacking. The kernel checks every position that it takes from its arguments.

Positions are unsigned, which spares numba's test for a negative index on each access.
"""

from __future__ import annotations

import numpy as np
from cellxr.plugin import kernel
from numpy import uint32, uint64

BLOCK = 128
LANES = 4


@kernel
def _extract(words: np.ndarray, width: int, codes: np.ndarray) -> None:
    """The 128 codes of `width` bits in 4 * `width` words. Entry k lies in lane k mod 4."""
    if width == 0:
        codes[:] = 0
        return
    mask, last = (uint64(1) << uint64(width)) - uint64(1), uint64(LANES * (width - 1))
    for row in range(BLOCK // LANES):
        bit = uint64(row * width)
        low, shift = (bit >> uint64(5)) * uint64(LANES), bit & uint64(31)
        high = min(low + uint64(LANES), last)  # past the last word, the mask drops these bits
        for lane in range(LANES):
            pair = uint64(words[high + uint64(lane)]) << uint64(32) | words[low + uint64(lane)]
            codes[uint64(row * LANES + lane)] = pair >> shift & mask


@kernel
def _add_up_steps(first: np.uint32, codes: np.ndarray) -> None:
    """An even code c is the step c / 2, and an odd one the step -(c + 1) / 2."""
    for entry in range(BLOCK):
        codes[entry] = (codes[entry] >> 1) ^ -np.int64(codes[entry] & 1)
    total = first
    for entry in range(BLOCK):
        total = uint32(total + codes[entry])
        codes[entry] = total


@kernel
def unpack(
    words: np.ndarray,
    edges: np.ndarray,
    firsts: np.ndarray,
    starts: np.ndarray,
    lengths: np.ndarray,
    out: np.ndarray,
) -> int:
    """Fill `out` with the ranges of entries that `starts` and `lengths` give.

    Block b is `words[edges[b]:edges[b + 1]]`. It holds values less one, or, if `firsts` is not
    empty, steps from `firsts[b]`. Returns the first block that cannot be right, or -1.
    """
    blocks, has_steps = len(edges) - 1, len(firsts) > 0
    if len(starts) != len(lengths) or (has_steps and len(firsts) != blocks):
        return 0
    codes, filled = np.empty(BLOCK, uint32), 0
    for run in range(len(starts)):
        position, left = starts[run], lengths[run]
        if position < 0 or left < 0 or left > len(out) - filled:
            return 0
        while left:
            block, skipped = divmod(position, BLOCK)
            if block >= blocks:
                return 0
            low, high = edges[block], edges[block + 1]
            if not 0 <= low <= high <= len(words) or high - low > BLOCK or (high - low) % LANES:
                return block
            width = (high - low) // LANES
            _extract(words[low:high], width, codes)
            if width < 32 and has_steps:  # at 32 bits, the words are the numbers themselves
                if codes[0]:
                    return block
                _add_up_steps(firsts[block], codes)
            added = uint32(width < 32 and not has_steps)
            count = min(left, BLOCK - skipped)
            for entry in range(count):
                out[uint64(filled + entry)] = codes[uint64(skipped + entry)] + added
            position, left, filled = position + count, left - count, filled + count
    return -1 if filled == len(out) else 0
