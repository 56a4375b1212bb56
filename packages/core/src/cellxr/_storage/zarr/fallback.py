"""Whole chunks decoded by zarr-python, for the codecs and data types registered with it."""

from __future__ import annotations

import json
import math
from typing import Any

import numpy as np

from cellxr._base.errors import FormatError
from cellxr._base.limits import FREE_EXPANSION_BYTES, MAX_CHUNK_BYTES
from cellxr._source.file import Buffer
from cellxr._storage.zarr.dtypes import Unsupported
from cellxr._storage.zarr.pipeline import Codec, Pipeline, codecs_of
from cellxr._storage.zarr.store import Document

_COMPRESSORS = ("blosc", "bz2", "crc32c", "gzip", "lz4", "lzma", "zlib", "zstd")
#: Blosc trusts its header and may crash on damage, and a shard may have Blosc inside.
_TRUSTING = ("blosc", "sharding_indexed")


class Fallback:
    """Presents each chunk to zarr-python as an array of its own, in memory."""

    largest_stored = MAX_CHUNK_BYTES

    def __init__(self, document: Document, chunks: tuple[int, ...], reason: Unsupported) -> None:
        """Raises `reason` if zarr-python cannot read such an array either."""
        self.chain: list[Codec] = []
        self._key = ".".join("0" * len(chunks)) or "0"
        single, compressors = _without_compressors({**document, "shape": chunks})
        if any(codec.name in _TRUSTING for codec in codecs_of(single)):
            raise reason
        if document["zarr_format"] == 2:
            single["dimension_separator"] = "."
        else:
            single["chunk_key_encoding"] = {"name": "v2", "configuration": {"separator": "."}}
        try:
            array = _open(single)
            self.dtype = np.dtype(object) if array.dtype.kind in "OT" else np.dtype(array.dtype)
            self.fill = np.zeros((), self.dtype)
            if array.fill_value is not None:
                self.fill[()] = array.fill_value
        except Exception:
            raise reason from None
        self._metadata = array.metadata
        most = FREE_EXPANSION_BYTES + 2 * math.prod(chunks) * self.dtype.itemsize
        self._outer = Pipeline(compressors, np.dtype(np.uint8), min(most, MAX_CHUNK_BYTES))

    def decode(self, data: Buffer) -> np.ndarray:
        import zarr
        from zarr.storage import StorePath

        path = StorePath(_memory_store({self._key: bytes(self._outer.decode(data))}))
        try:
            values = zarr.Array(zarr.AsyncArray(self._metadata, path))[...]
        except Exception as error:
            raise FormatError(f"cannot be decoded ({type(error).__name__}: {error})") from error
        return np.asarray(values, self.dtype, order="C")


def _without_compressors(document: Document) -> tuple[Document, list[Codec]]:
    """Split off the outermost compressors, which we decode ourselves with a size limit."""
    chain = codecs_of(document)
    inner_count = len(chain)
    while inner_count and chain[inner_count - 1].name in _COMPRESSORS:
        inner_count -= 1
    if document["zarr_format"] == 3:
        return {**document, "codecs": document["codecs"][:inner_count]}, chain[inner_count:]
    if inner_count == len(chain):
        return document, []
    filters = (document.get("filters") or [])[:inner_count] or None
    return {**document, "filters": filters, "compressor": None}, chain[inner_count:]


def _open(document: Document) -> Any:
    import zarr

    version = document["zarr_format"]
    files = {".zarray" if version == 2 else "zarr.json": json.dumps(document).encode()}
    return zarr.open_array(_memory_store(files), mode="r", zarr_format=version)


def _memory_store(files: dict[str, bytes]) -> Any:
    from zarr.buffer.cpu import Buffer as ZarrBuffer
    from zarr.storage import MemoryStore

    return MemoryStore({k: ZarrBuffer.from_bytes(v) for k, v in files.items()}, read_only=True)
