"""CRC-64/ECMA-182: no reflection, no initial or final inversion. It is not the CRC-64 of xz."""

from __future__ import annotations

_POLYNOMIAL = 0x42F0E1EBA9EA3693
_MASK = (1 << 64) - 1


def _remainder(byte: int) -> int:
    value = byte << 56
    for _ in range(8):
        value = (value << 1 & _MASK) ^ (_POLYNOMIAL if value >> 63 else 0)
    return value


_TABLE = [_remainder(byte) for byte in range(256)]


def crc64(data: bytes) -> int:
    value = 0
    for byte in data:
        value = (value << 8 & _MASK) ^ _TABLE[value >> 56 ^ byte]
    return value
