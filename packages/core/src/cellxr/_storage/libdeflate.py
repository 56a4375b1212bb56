"""Inflating straight into the result, which the `deflate` package's Python functions cannot do.

For chunks of 64 kB, their allocation and our copy add about a tenth to the time. Where the
package's library does not export its C functions, `inflate_into` declines.
"""

from __future__ import annotations

import ctypes
import threading
import weakref
from functools import cache

from deflate import _deflate

_this_thread = threading.local()


@cache
def _library() -> ctypes.CDLL | None:
    pointer, size = ctypes.c_void_p, ctypes.c_size_t
    try:
        library = ctypes.CDLL(_deflate.__file__)
        library.libdeflate_alloc_decompressor.restype = pointer
        library.libdeflate_free_decompressor.argtypes = [pointer]
        library.libdeflate_zlib_decompress.argtypes = [
            pointer,
            pointer,
            size,
            pointer,
            size,
            pointer,
        ]
    except (OSError, AttributeError):
        return None
    return library


class _Decompressor:
    def __init__(self, library: ctypes.CDLL) -> None:
        self.pointer = library.libdeflate_alloc_decompressor()
        if not self.pointer:
            raise MemoryError
        weakref.finalize(self, library.libdeflate_free_decompressor, self.pointer).atexit = False


def inflate_into(data: memoryview, target: memoryview) -> bool:
    """Whether zlib `data` was inflated to fill `target` exactly."""
    if (library := _library()) is None:
        return False
    try:
        state = _this_thread.state
    except AttributeError:
        state = _this_thread.state = _Decompressor(library)
    source = bytes(data)  # ctypes takes no read-only view
    address = ctypes.byref(ctypes.c_char.from_buffer(target))
    inflate = library.libdeflate_zlib_decompress
    return not inflate(state.pointer, source, len(source), address, len(target), None)
