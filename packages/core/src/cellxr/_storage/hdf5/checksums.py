"""The two checksums of the format: Jenkins' lookup3 for structure, Fletcher-32 for chunks."""

from __future__ import annotations

import struct

import numpy as np

_MASK = 0xFFFFFFFF
_FLETCHER_MODULUS = 0xFFFF
_FLETCHER_BLOCK = 1 << 16


def lookup3(data: bytes) -> int:
    """Bob Jenkins' `hashlittle` with a seed of zero."""
    a = b = c = (0xDEADBEEF + len(data)) & _MASK
    if not data:
        return c
    *body, last = struct.iter_unpack("<3I", data + bytes(-len(data) % 12))
    for x, y, z in body:
        c = (c + z) & _MASK
        b += y
        a = ((a + x - c) ^ (c << 4 | c >> 28)) & _MASK
        c += b
        b = ((b - a) ^ (a << 6 | a >> 26)) & _MASK
        a += c
        c = ((c - b) ^ (b << 8 | b >> 24)) & _MASK
        b += a
        a = ((a - c) ^ (c << 16 | c >> 16)) & _MASK
        c += b
        b = ((b - a) ^ (a << 19 | a >> 13)) & _MASK
        a += c
        c = ((c - b) ^ (b << 4 | b >> 28)) & _MASK
        b += a
    a, b, c = (a + last[0]) & _MASK, (b + last[1]) & _MASK, (c + last[2]) & _MASK
    for bits in (14, 11, 25, 16, 4, 14, 24):
        a, b, c = b, ((c ^ b) - (b << bits | b >> 32 - bits)) & _MASK, a
    return b


def fletcher32(data: np.ndarray) -> int:
    """The checksum of a `uint8` array: two sums over its big-endian 16-bit words."""
    if len(data) % 2:
        data = np.append(data, np.uint8(0))
    words = data.view(">u2")
    weights = np.arange(min(len(words), _FLETCHER_BLOCK), 0, -1, dtype=np.int64)
    low = high = 0
    for start in range(0, len(words), _FLETCHER_BLOCK):
        block = words[start : start + _FLETCHER_BLOCK].astype(np.int64)
        high += low * len(block) + int(block @ weights[-len(block) :])
        low += int(block.sum())
    return _fold(high) << 16 | _fold(low)


def _fold(total: int) -> int:
    """Reduce with an end-around carry, which gives zero only for zero."""
    return total and (total - 1) % _FLETCHER_MODULUS + 1
