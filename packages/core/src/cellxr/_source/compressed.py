"""Recognising and unpacking gzip, bzip2, xz and deflate streams."""

from __future__ import annotations

import bz2
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import TYPE_CHECKING, Any

from isal import igzip_lib

from cellxr._base.errors import FormatError, TruncatedError
from cellxr._base.limits import FREE_EXPANSION_BYTES
from cellxr._base.settings import settings

if TYPE_CHECKING:
    from cellxr._source.file import Buffer, File

PIECE_BYTES = 4 << 20
_HEAD_STEP = 32 << 10
DECODING_ERRORS: Any = (igzip_lib.error, zlib.error, lzma.LZMAError, zipfile.BadZipFile, EOFError)

Decoder = Callable[[], Any]
#: Yields the unpacked pieces; the argument says that only the first few bytes are wanted.
Unpack = Callable[[bool], Iterator["Buffer"]]


def raw_deflate() -> Any:
    return igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_DEFLATE)


def detect(head: bytes) -> tuple[str, Decoder] | None:
    """The usual suffix and the decoder for a file that starts so. None if it is not compressed."""
    if head.startswith(b"\x1f\x8b\x08"):
        return ".gz", _gzip
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return ".bz2", bz2.BZ2Decompressor
    if head.startswith(b"\xfd7zXZ\x00"):
        return ".xz", lambda: lzma.LZMADecompressor(memlimit=1 << 30)
    return None


def _gzip() -> Any:
    return igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP)


def inflate(file: File, decoder: Decoder, only_head: bool) -> Iterator[Buffer]:
    """Unpack all the streams in `file`: bgzip and `cat` both put several in a row."""
    state, limit = decoder(), _HEAD_STEP if only_head else PIECE_BYTES
    packed = unpacked = 0
    for data in _small_steps(file) if only_head else file.stream():
        packed += len(data)
        while data or not (state.eof or state.needs_input):
            if state.eof:
                if not (data := bytes(data).lstrip(b"\0")):  # tape-style padding
                    break
                state = decoder()
            try:
                piece = state.decompress(data, limit)
            except OSError as error:  # how bz2 reports damage
                raise zlib.error(error) from None
            data = state.unused_data if state.eof else b""
            if piece:
                check_expansion(file, packed, unpacked := unpacked + len(piece))
                yield piece
    while not state.eof and (piece := state.decompress(b"", limit)):
        yield piece
    if not state.eof:
        raise TruncatedError("is truncated: its compressed data stops early", file=file.label)


def check_expansion(file: File, packed: int, unpacked: int) -> None:
    if unpacked > max(FREE_EXPANSION_BYTES, settings.max_expansion * packed):
        raise FormatError(
            f"unpacks to more than {settings.max_expansion} times its size",
            file=file.label,
            remedy="If you trust it, unpack it yourself or raise `max_expansion`.",
        )


def _small_steps(file: File) -> Iterable[bytes]:
    for start in range(0, file.size, _HEAD_STEP):
        yield file.read(start, min(_HEAD_STEP, file.size - start))
