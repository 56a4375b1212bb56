"""Compressed bytes as a file. They cannot seek, so they are unpacked once, when first needed."""

from __future__ import annotations

import bz2
import lzma
import zipfile
import zlib
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np
from isal import igzip_lib

from cellxr._base.errors import FormatError, TruncatedError
from cellxr._base.limits import FREE_EXPANSION_BYTES
from cellxr._base.progress import tracking
from cellxr._base.settings import settings
from cellxr._base.threads import stop_if_abandoned
from cellxr._source.file import Buffer, BufferFile, File
from cellxr._source.spool import Spool

PIECE_BYTES = 4 << 20
_HEAD_STEP = 32 << 10
_DECODING_ERRORS: Any = (igzip_lib.error, zlib.error, lzma.LZMAError, zipfile.BadZipFile, EOFError)

Decoder = Callable[[], Any]
#: Yields the unpacked pieces; the argument says that only the first few bytes are wanted.
Unpack = Callable[[bool], Iterator[Buffer]]


def raw_deflate() -> Any:
    return igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_DEFLATE)


def _decoder(head: bytes) -> tuple[str, Decoder] | None:
    if head.startswith(b"\x1f\x8b\x08"):
        return ".gz", _gzip
    if head.startswith(b"BZh") and head[4:10] == b"1AY&SY":
        return ".bz2", bz2.BZ2Decompressor
    if head.startswith(b"\xfd7zXZ\x00"):
        return ".xz", lambda: lzma.LZMADecompressor(memlimit=1 << 30)
    return None


def _gzip() -> Any:
    return igzip_lib.IgzipDecompressor(flag=igzip_lib.DECOMP_GZIP)


def decompressed(file: File) -> File | None:
    """The content of `file`, or None if it is not compressed."""
    if (found := _decoder(file.head(10))) is None:
        return None
    suffix, decoder = found
    name = file.name.removesuffix(suffix)
    return UnpackedFile(file, lambda only_head: inflate(file, decoder, only_head), file.label, name)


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
                _check_expansion(file, packed, unpacked := unpacked + len(piece))
                yield piece
    while not state.eof and (piece := state.decompress(b"", limit)):
        yield piece
    if not state.eof:
        raise TruncatedError("is truncated: its compressed data stops early", file=file.label)


def _check_expansion(file: File, packed: int, unpacked: int) -> None:
    if unpacked > max(FREE_EXPANSION_BYTES, settings.max_expansion * packed):
        raise FormatError(
            f"unpacks to more than {settings.max_expansion} times its size",
            file=file.label,
            remedy="If you trust it, unpack it yourself or raise `max_expansion`.",
        )


def _small_steps(file: File) -> Iterable[bytes]:
    for start in range(0, file.size, _HEAD_STEP):
        yield file.read(start, min(_HEAD_STEP, file.size - start))


class UnpackedFile(File):
    def __init__(self, packed: File, unpack: Unpack, label: str, name: str) -> None:
        super().__init__(label, name)
        self._packed, self._unpack = packed, unpack
        self._head = b""

    def _pieces(self, only_head: bool = False) -> Iterator[Buffer]:
        stored, total = self._stored_size, 0  # so archives in archives share one limit
        try:
            for piece in self._unpack(only_head):
                stop_if_abandoned()
                _check_expansion(self, stored, total := total + len(piece))
                yield piece
        except _DECODING_ERRORS as error:
            raise FormatError(
                f"its compressed data is damaged ({error})", file=self.label
            ) from None

    @property
    def _stored_size(self) -> int:
        return self._packed._stored_size

    @property
    def _content(self) -> File:
        return self.memo("content", self._unpack_all)

    def _unpack_all(self) -> File:
        with Spool() as spool, tracking(f"unpacking {self.name}", None) as advance:
            for piece in self._pieces():
                spool.write(piece)
                advance(len(piece))
            return BufferFile(spool.finish(), self.label)

    @property
    def _is_resolved(self) -> bool:
        return self._memo.peek("content") is not None

    @property
    def _waits_for_network(self) -> bool:
        return self._packed._waits_for_network

    @property
    def size(self) -> int:
        return self._content.size

    def _resolve(self) -> tuple[File, int, int | None]:
        return self._content, 0, None

    def _read(self, start: int, stop: int) -> bytes:
        return self._content._read(start, stop)

    def head(self, size: int) -> bytes:
        if self._is_resolved:
            return self._read(0, size)
        if len(head := self._head) < size:
            head = b""
            for piece in self._pieces(only_head=True):
                if len(head := head + piece) >= size:
                    break
            self._head = head
        return head[:size]

    def stream(self) -> Iterator[Buffer]:
        return self._content.stream() if self._is_resolved else self._pieces()

    def read_all(self) -> bytes | bytearray:
        if self._is_resolved:
            return self._content.read_all()
        data = bytearray()
        for piece in self._pieces():
            data += piece
        return data

    def memory_map(self) -> np.ndarray | None:
        return self._content.memory_map()

    def _check_unchanged(self) -> None:
        self._packed._check_unchanged()
