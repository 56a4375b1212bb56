"""A program that undoes one HDF5 filter at a time, between its standard input and output.

It is run by its path and imports nothing of cellxr, so that it starts quickly.
"""

from __future__ import annotations

import ctypes
import io
import os
import signal
import struct
import sys
from contextlib import suppress
from functools import lru_cache
from typing import Any, BinaryIO

#: The filter, the number of its settings, the size of the chunk, and the most it may decode to.
#: The settings and the chunk follow. With no chunk, it only asks whether the filter is known.
REQUEST = struct.Struct("<IIQQ")
#: The size of the decoded chunk, which follows, or one of the outcomes below.
REPLY = struct.Struct("<q")
UNKNOWN, FAILED = -1, -2

_LEAST_SECONDS, _SLOWEST_BYTES_PER_SECOND = 20, 1 << 20
_LEAST_MEMORY_BYTES, _WORKING_COPIES = 1 << 30, 16
#: From the range that HDF5 keeps for filters that are never published.
_TAP, _PLACEHOLDER = 510, 511

_Size = ctypes.c_size_t
_FilterFunction = ctypes.CFUNCTYPE(
    _Size,
    ctypes.c_uint,
    _Size,
    ctypes.c_void_p,
    _Size,
    ctypes.POINTER(_Size),
    ctypes.POINTER(ctypes.c_void_p),
)


class _FilterClass(ctypes.Structure):
    """libhdf5's `H5Z_class2_t`."""

    _fields_ = (
        ("version", ctypes.c_int),
        ("id", ctypes.c_int),
        ("encoder_present", ctypes.c_uint),
        ("decoder_present", ctypes.c_uint),
        ("name", ctypes.c_char_p),
        ("can_apply", ctypes.c_void_p),
        ("set_local", ctypes.c_void_p),
        ("filter", _FilterFunction),
    )


class Decoder:
    """libhdf5 runs filters only to read a dataset, and would not tell what size came out.

    So a chunk is put into a dataset whose last filter, ours, takes the result and ends the read.
    """

    def __init__(self) -> None:
        import h5py
        import hdf5plugin  # noqa: F401  (registers its filters)

        self._limit = 0
        self._result: bytes | None = None
        self._tap = _FilterClass(1, _TAP, 1, 1, b"tap", None, None, _FilterFunction(self._take))
        h5py.h5z.register_filter(ctypes.addressof(self._tap))
        self._is_available = h5py.h5z.filter_avail

    def knows(self, number: int) -> bool:
        return number != _TAP and bool(self._is_available(number))

    def _take(self, flags: int, count: int, values: int, size: int, room: Any, data: Any) -> int:
        if size <= min(self._limit, room[0]):
            self._result = ctypes.string_at(data[0], size)
        return 0

    def decode(self, number: int, values: tuple[int, ...], data: bytes, limit: int) -> bytes | None:
        import numpy as np
        from h5py import h5s, h5t

        self._limit, self._result = limit, None
        dataset = _dataset_behind(number, values)
        dataset.write_direct_chunk((0,), data)
        with suppress(OSError):
            dataset.read(h5s.ALL, h5s.ALL, np.empty(1, np.uint8), h5t.NATIVE_UINT8)
        return self._result


@lru_cache(maxsize=8)
def _dataset_behind(number: int, values: tuple[int, ...]) -> Any:
    """A dataset in memory whose chunks pass through filter `number`, and then through ours.

    A filter may rewrite its settings when a dataset is created. So the dataset is created with a
    placeholder, and the filter's number is patched into the file afterwards.
    """
    import h5py

    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_filter(_TAP)
    properties.set_filter(_PLACEHOLDER, h5py.h5z.FLAG_OPTIONAL, values)
    with h5py.File(image := io.BytesIO(), "w", libver="earliest") as file:
        file.create_dataset("chunk", (1,), "u1", chunks=(1,), dcpl=properties)
    old, new = (
        struct.pack("<4H", name, 0, h5py.h5z.FLAG_OPTIONAL, len(values))
        for name in (_PLACEHOLDER, number)
    )
    renamed = image.getvalue().replace(old, new, 1)
    return h5py.File(h5py.h5f.open_file_image(renamed, h5py.h5f.FILE_IMAGE_OPEN_RW))["chunk"].id


def _set_caps(size: int) -> None:
    """End this process if a chunk of `size` bytes takes far too much time or memory."""
    if sys.platform != "win32":
        signal.setitimer(signal.ITIMER_PROF, _LEAST_SECONDS + size / _SLOWEST_BYTES_PER_SECOND)
    if sys.platform == "linux":
        import resource

        with suppress(ValueError):  # the user's own cap is lower
            hard = resource.getrlimit(resource.RLIMIT_DATA)[1]
            soft = _LEAST_MEMORY_BYTES + _WORKING_COPIES * size
            resource.setrlimit(resource.RLIMIT_DATA, (soft, hard))


def serve(requests: BinaryIO, replies: BinaryIO) -> None:
    decoder = Decoder()
    while header := requests.read(REQUEST.size):
        number, count, size, limit = REQUEST.unpack(header)
        _set_caps(size + limit)
        values, data = struct.unpack(f"<{count}I", requests.read(4 * count)), requests.read(size)
        if not data:
            replies.write(REPLY.pack(0 if decoder.knows(number) else UNKNOWN))
        elif (decoded := decoder.decode(number, values, data, limit)) is None:
            replies.write(REPLY.pack(FAILED))
        else:
            replies.write(REPLY.pack(len(decoded)) + decoded)
        replies.flush()


if __name__ == "__main__":
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the worker ends when its input is closed
    channel = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # filters print their complaints
    serve(sys.stdin.buffer, channel)
