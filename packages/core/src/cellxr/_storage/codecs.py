"""Decoders that HDF5 and Zarr share. None can be made to allocate more than `limit` bytes.

A `FormatError` from here reads as a statement about a chunk, which the caller names.
"""

from __future__ import annotations

import struct
from collections.abc import Iterator

import deflate
import numpy as np
from isal import igzip_lib

from cellxr._base.errors import FormatError
from cellxr._source.compressed import DECODING_ERRORS
from cellxr._source.file import Buffer

#: DEFLATE cannot expand its input more than this many times.
_DEFLATE_RATIO = 1032
_ZSTD_BLOCK_BYTES = 128 << 10
_ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
#: A frame whose magic number has these 28 upper bits holds no content.
_ZSTD_SKIPPABLE = 0x184D2A5
BLOSC_HEADER = struct.Struct("<BBBBiii")  # versions, flags, item, decoded, block and stored sizes


def inflate_zlib(data: Buffer, limit: int) -> Buffer:
    try:
        return deflate.zlib_decompress(data, max(1, min(limit, len(data) * _DEFLATE_RATIO)))
    except (deflate.DeflateError, ValueError):
        raise damaged("zlib") from None


def inflate_gzip(data: Buffer, limit: int) -> Buffer:
    try:
        # libdeflate is faster, but decodes only one gzip member. The last four bytes of a member
        # are its size, which shows whether there is only one.
        may_be_one = 0 < limit == int.from_bytes(data[-4:], "little") <= len(data) * _DEFLATE_RATIO
        if may_be_one and len(decoded := deflate.gzip_decompress(data, limit)) == limit:
            return decoded
        return b"".join(_gzip_members(data, limit))
    except (deflate.DeflateError, ValueError, *DECODING_ERRORS):  # type: ignore[misc]
        raise damaged("gzip") from None


def _gzip_members(data: Buffer, limit: int) -> Iterator[bytes]:
    while True:
        state = igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP)
        member = state.decompress(data, min(limit, len(data) * _DEFLATE_RATIO) + 1)
        if (limit := limit - len(member)) < 0 or not state.eof:
            raise damaged("gzip")
        yield member
        if not (data := state.unused_data.lstrip(b"\0")):
            return


def unshuffle(data: Buffer, itemsize: int) -> Buffer:
    """Undo the byte shuffle. Bytes past the last whole item were left as they are."""
    source = np.frombuffer(data, np.uint8)
    count = len(source) // itemsize if itemsize > 1 else 0
    if count < 2:
        return data
    out = np.empty(len(source), np.uint8)
    planes = source[: count * itemsize].reshape(itemsize, count)
    items = out[: count * itemsize].reshape(count, itemsize)
    if itemsize <= 16:
        for byte in range(itemsize):  # several times faster than one transposing copy
            items[:, byte] = planes[byte]
    else:
        items[:] = planes.T
    out[count * itemsize :] = source[count * itemsize :]
    return out.data


def decode_blosc(data: Buffer, limit: int) -> Buffer:
    from numcodecs import blosc

    # Blosc trusts its header, and would read past the end of a shorter buffer.
    if len(data) < BLOSC_HEADER.size:
        raise damaged("Blosc")
    *_, decoded, _, stored = BLOSC_HEADER.unpack_from(data)
    if not (0 <= decoded <= limit and BLOSC_HEADER.size <= stored <= len(data)):
        raise damaged("Blosc")
    try:
        return blosc.decompress(data) if decoded else b""
    except (RuntimeError, ValueError):
        raise damaged("Blosc") from None


def decode_into(codec: str, data: Buffer, target: memoryview) -> bool:
    """Whether Blosc or zstd `data` declares the size of `target`, and was decoded into it."""
    from numcodecs import blosc, zstd

    try:
        is_zstd = codec == "zstd" and bytes(data[:4]) == _ZSTD_MAGIC
        if is_zstd and _zstd_header(data)[0] == len(target):
            zstd.decompress(data, target)
            return True
        if codec == "blosc" and len(data) >= BLOSC_HEADER.size:
            *_, decoded, _, stored = BLOSC_HEADER.unpack_from(data)
            if decoded == len(target) and BLOSC_HEADER.size <= stored <= len(data):
                blosc.decompress(data, target)
                return True
    except (RuntimeError, ValueError):
        pass
    return False


def decode_zstd(data: Buffer, limit: int) -> Buffer:
    view, parts = memoryview(data), []
    while len(view):
        if int.from_bytes(view[:4], "little") >> 4 == _ZSTD_SKIPPABLE:
            end = 8 + int.from_bytes(view[4:8], "little")
        else:
            size, header_end = _zstd_header(view)
            bound, end = _zstd_blocks(view, header_end)
            parts.append(_decode_zstd_frame(view[:end], size, bound, limit))
            limit -= len(parts[-1])
        if end > len(view):
            raise damaged("zstd")
        view = view[end:]
    if not parts:
        raise damaged("zstd")
    return parts[0] if len(parts) == 1 else b"".join(parts)


def _decode_zstd_frame(frame: Buffer, size: int | None, bound: int, limit: int) -> Buffer:
    from numcodecs import zstd

    if size is not None and size > limit:
        raise damaged("zstd")
    try:
        if size is not None:
            return zstd.decompress(frame, np.empty(size, np.uint8)).data if size else b""
        # A streamed frame declares no size. A buffer of ours bounds it, but must be filled exactly.
        if bound > limit + _ZSTD_BLOCK_BYTES:
            return zstd.decompress(frame, np.empty(limit, np.uint8)).data
        if len(decoded := zstd.decompress(frame)) <= limit:
            return decoded
    except (RuntimeError, ValueError):
        pass
    raise damaged("zstd")


def _zstd_header(data: Buffer) -> tuple[int | None, int]:
    """The decoded size that a frame's header declares, if it does, and where the header ends."""
    if len(data) < 6 or bytes(data[:4]) != _ZSTD_MAGIC:
        raise damaged("zstd")
    single_segment = data[4] >> 5 & 1
    width = (single_segment, 2, 4, 8)[data[4] >> 6]
    start = 6 - single_segment + (0, 1, 2, 4)[data[4] & 3]
    size = int.from_bytes(data[start : start + width], "little")
    return (size + (256 if width == 2 else 0) if width else None), start + width


def _zstd_blocks(data: Buffer, position: int) -> tuple[int, int]:
    """The most that the blocks from `position` on decode to, and where their frame ends."""
    bound = 0
    while position < len(data):
        header = int.from_bytes(data[position : position + 3], "little")
        is_last, kind, size = header & 1, header >> 1 & 3, header >> 3
        bound += _ZSTD_BLOCK_BYTES if kind == 2 else size  # 0 is raw, 1 repeats a byte
        position += 3 + (1 if kind == 1 else size)
        if is_last:
            return bound, position + (data[4] & 4)  # a checksum may follow
    raise damaged("zstd")


def damaged(codec: str) -> FormatError:
    return FormatError(
        f"is damaged: its {codec} data is cut, fails its checksum or has the wrong size"
    )
