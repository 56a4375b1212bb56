"""From a chunk's stored bytes to its values."""

from __future__ import annotations

import bz2
import lzma
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from cellxr._base.errors import FormatError
from cellxr._base.limits import FREE_EXPANSION_BYTES, MAX_CHUNK_BYTES
from cellxr._base.settings import settings
from cellxr._source.file import Buffer
from cellxr._storage import codecs
from cellxr._storage.flat import as_bytes
from cellxr._storage.zarr import text
from cellxr._storage.zarr.dtypes import Unsupported, named

#: Takes bytes and the most that they may decode to.
Step = Callable[[Buffer, int], Buffer]

TEXT_CODECS = {
    "vlen-utf8": text.decode_variable_length,
    "vlen-bytes": text.decode_variable_length,
    "json2": text.decode_json,
}
#: numcodecs' filters that only do arithmetic on numbers.
FILTERS = ("astype", "bitround", "delta", "fixedscaleoffset", "packbits", "quantize")
_CHECKSUMS = ("adler32", "crc32", "fletcher32", "jenkins_lookup3")
#: A filter stores at most the widest number in place of one byte.
_WIDEST_NUMBER = 16


class Codec(NamedTuple):
    name: str
    options: dict[str, Any]


def parse_codecs(configs: list[Any]) -> list[Codec]:
    """The codecs of a format 3 codec list."""
    return [Codec(name.removeprefix("numcodecs."), opts) for name, opts in map(named, configs)]


def codecs_of(document: dict[str, Any]) -> list[Codec]:
    """An array's codecs, in the order in which the writer applied them."""
    if document["zarr_format"] == 3:
        return parse_codecs(document["codecs"])
    configs = [*(document.get("filters") or ()), *filter(None, [document.get("compressor")])]
    return [Codec(c["id"], {key: c[key] for key in c if key != "id"}) for c in configs]


class Pipeline:
    """The codecs of `count` values, in the order in which the writer applied them."""

    def __init__(self, chain: Sequence[Codec], dtype: np.dtype, count: int) -> None:
        self.chain, self._count, self._size = list(chain), count, count * dtype.itemsize
        self._to_text = TEXT_CODECS.get(chain[0].name) if chain else None
        rest = self.chain[self._to_text is not None :]
        self._steps = [_step(codec) for codec in reversed(rest)]
        if dtype.hasobject and self._to_text is None:
            raise FormatError("stores objects, but not with a text codec such as vlen-utf8")
        widening = _WIDEST_NUMBER if any(codec.name in FILTERS for codec in rest) else 1
        self._is_plain = len(rest) < 2
        #: The most bytes that a valid chunk can take in the store.
        self.largest_stored = MAX_CHUNK_BYTES if self._to_text else 2 * widening * self._size + 4096

    def decode(self, data: Buffer) -> Buffer | np.ndarray:
        limit = self._size if self._is_plain else self.largest_stored
        if self._to_text:
            free = FREE_EXPANSION_BYTES + self._size
            limit = min(MAX_CHUNK_BYTES, max(free, settings.max_expansion * len(data)))
        for step in self._steps:
            data = step(data, limit)
            if len(data) > limit:
                raise FormatError(f"decodes to more than {limit:,} bytes")
        return self._to_text(data, self._count) if self._to_text else data


def strip_crc32c(data: Buffer, *, at_start: bool = False) -> Buffer:
    import google_crc32c

    view = memoryview(data)
    body, stored = (view[4:], view[:4]) if at_start else (view[:-4], view[-4:])
    if len(view) < 4 or google_crc32c.value(bytes(body)) != int.from_bytes(stored, "little"):
        raise FormatError("is damaged: it fails its crc32c checksum")
    return body


def _step(codec: Codec) -> Step:
    name, options = codec
    match name:
        case "blosc":
            return codecs.decode_blosc
        case "zstd":
            return codecs.decode_zstd
        case "gzip":
            return codecs.inflate_gzip
        case "zlib":
            return codecs.inflate_zlib
        case "lz4":
            return _decode_lz4
        case "bz2":
            return partial(_decode_stream, name, bz2.BZ2Decompressor)
        case "lzma":
            kind = options.get("format", lzma.FORMAT_XZ)
            filters = options.get("filters") if kind == lzma.FORMAT_RAW else None
            return partial(_decode_stream, name, lambda: lzma.LZMADecompressor(kind, None, filters))
        case "crc32c":
            return lambda data, _: strip_crc32c(data, at_start=options.get("location") == "start")
        case "shuffle":
            return lambda data, _: codecs.unshuffle(data, int(options.get("elementsize", 4)))
        case "bitround":  # rounding happens when writing only
            return lambda data, _: data
    if name in (*FILTERS, *_CHECKSUMS, "base64"):
        return _numcodecs_step(codec)
    if name in (*TEXT_CODECS, "bytes"):
        raise FormatError(f"has the codec {name!r} where it cannot apply")
    raise Unsupported(f"uses the unknown codec {name!r}")


def _decode_lz4(data: Buffer, limit: int) -> Buffer:
    from numcodecs import lz4

    if len(data) < 5 or int.from_bytes(data[:4], "little") > limit:
        raise codecs.damaged("LZ4")
    try:
        return lz4.decompress(data)
    except (RuntimeError, ValueError):
        raise codecs.damaged("LZ4") from None


def _decode_stream(name: str, start: Callable[[], Any], data: Buffer, limit: int) -> Buffer:
    decoder = start()
    try:
        decoded = decoder.decompress(data, limit + 1)
    except (OSError, lzma.LZMAError):
        raise codecs.damaged(name) from None
    if not decoder.eof:
        raise codecs.damaged(name)
    return decoded


def _numcodecs_step(codec: Codec) -> Step:
    import numcodecs

    name, options = codec
    try:
        decoder = numcodecs.get_codec({**options, "id": name})
    except (TypeError, ValueError) as error:
        raise FormatError(f"has options that the codec {name!r} does not take ({error})") from None
    if any(isinstance(v, np.dtype) and v.kind not in "biufcmM" for v in vars(decoder).values()):
        raise FormatError(f"uses the codec {name!r} on values that are not numbers")

    def decode(data: Buffer, limit: int) -> Buffer:
        if name in _CHECKSUMS and len(data) <= 4:
            raise codecs.damaged(name)
        try:
            decoded = decoder.decode(np.frombuffer(data, np.uint8))
        except (RuntimeError, ValueError, IndexError):
            raise codecs.damaged(name) from None
        return as_bytes(np.ascontiguousarray(decoded)).data

    return decode
