"""LZF, the compressor that comes with h5py."""

from __future__ import annotations

import numpy as np

from cellxr._base.errors import FormatError
from cellxr._base.kernels import kernel
from cellxr._source.file import Buffer

#: At best, three compressed bytes stand for 264 decoded ones.
_LARGEST_RATIO = 88


def decompress(data: Buffer, limit: int) -> Buffer:
    source = np.frombuffer(memoryview(data).toreadonly(), np.uint8)
    out = np.empty(min(limit, len(source) * _LARGEST_RATIO), np.uint8)
    if (size := _expand(source, out)) < 0:
        raise FormatError("is damaged: its LZF data is cut or has the wrong size")
    return out[:size].data


@kernel
def _expand(source: np.ndarray, out: np.ndarray) -> int:
    """The number of bytes written, or -1 if the stream leaves either buffer."""
    read, written = np.int64(0), np.int64(0)
    while read < len(source):
        control = np.int64(source[read])
        read += 1
        if control < 32:
            count = control + 1
            if read + count > len(source) or written + count > len(out):
                return -1
            for i in range(count):
                out[np.uint64(written + i)] = source[np.uint64(read + i)]
            read += count
        else:
            count = (control >> 5) + 2
            if count == 9 and read < len(source):
                count += np.int64(source[read])
                read += 1
            if read >= len(source):
                return -1
            start = written - ((control & 31) << 8) - np.int64(source[read]) - 1
            read += 1
            if start < 0 or written + count > len(out):
                return -1
            for i in range(count):
                out[np.uint64(written + i)] = out[np.uint64(start + i)]
        written += count
    return int(written)
