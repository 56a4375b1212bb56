"""What an array's metadata document says about its storage."""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from cellxr._base.errors import FormatError
from cellxr._base.limits import MAX_DEPTH
from cellxr._storage.zarr.dtypes import Unsupported, named, parse_dtype, parse_fill
from cellxr._storage.zarr.fallback import Fallback
from cellxr._storage.zarr.pipeline import (
    FILTERS,
    TEXT_CODECS,
    Codec,
    Pipeline,
    codecs_of,
    parse_codecs,
)
from cellxr._storage.zarr.store import Document

Shape = tuple[int, ...]
_GROUP_FIELDS = {"zarr_format", "node_type", "attributes", "consolidated_metadata"}
_ARRAY_FIELDS = {
    *("zarr_format", "node_type", "attributes", "shape", "data_type", "chunk_grid", "codecs"),
    *("chunk_key_encoding", "fill_value", "storage_transformers", "dimension_names"),
}
_RUNS_CODE = re.compile("pickle|dill|joblib|marshal", re.IGNORECASE)
#: These codecs allocate any size that a chunk declares, so zarr-python may not run them either.
_BUILDS_OBJECTS = ("msgpack", "msgpack2", "vlen-array", "categorize")
_REWRITE = "Write the array again with standard Zarr features."


@dataclass(frozen=True)
class Sharding:
    shape: Shape
    #: The array's axes, in the order in which the index runs through them.
    order: Shape
    index_dtype: str
    has_checksum: bool
    index_at_end: bool


@dataclass(frozen=True)
class Encoding:
    """How each chunk is encoded. In a sharded array, these are the chunks inside a shard."""

    chunks: Shape
    #: The array's axes, in the order in which a chunk stores them.
    order: Shape
    dtype: np.dtype
    fill: np.ndarray
    decoder: Pipeline | Fallback
    sharding: Sharding | None = None


@dataclass(frozen=True)
class ArraySpec:
    shape: Shape
    key_prefix: str
    key_separator: str
    encoding: Encoding

    def key(self, position: Sequence[int]) -> str:
        """The name of the chunk, or shard, at this grid position."""
        parts = [self.key_prefix] if self.key_prefix else []
        return self.key_separator.join([*parts, *map(str, position)]) or "0"

    def reads_like(self, other: ArraySpec) -> bool:
        return self._decoding_settings() == other._decoding_settings()

    def _decoding_settings(self) -> tuple[Any, ...]:
        stored = self.encoding
        chain = [c if c.name in (*FILTERS, "shuffle") else c.name for c in stored.decoder.chain]
        layout = (stored.chunks, stored.order, stored.dtype, stored.sharding)
        # Consolidating may respell the fill value of text, for which old writers put a number.
        fill = None if stored.dtype.kind in "OSU" else repr(stored.fill.tolist())
        return (self.shape, self.key([0] * len(self.shape)), layout, fill, chain)


def check_group(document: Document) -> None:
    if document["zarr_format"] == 3:
        _check_extensions(document, _GROUP_FIELDS)


def parse_array(document: Document) -> ArraySpec:
    for field in ("codecs", "filters", "compressor"):
        _refuse_unsafe(document.get(field), 0)
    try:
        shape = _lengths(document["shape"], "shape")
        return (_array_v2 if document["zarr_format"] == 2 else _array_v3)(document, shape)
    except KeyError as error:
        raise FormatError(f"has no {error} in its metadata") from None


def _array_v2(document: Document, shape: Shape) -> ArraySpec:
    chunks = _chunk_shape(document["chunks"], shape)
    separator = _separator(document.get("dimension_separator") or ".")
    return ArraySpec(shape, "", separator, _encoding(_encoding_v2, document, chunks))


def _array_v3(document: Document, shape: Shape) -> ArraySpec:
    _check_extensions(document, _ARRAY_FIELDS)
    for transformer in document.get("storage_transformers") or ():
        raise FormatError(
            f"uses the storage transformer {named(transformer)[0]!r}", remedy=_REWRITE
        )
    grid, grid_options = named(document["chunk_grid"])
    if grid != "regular":
        raise FormatError(f"uses the chunk grid {grid!r}, which is not supported", remedy=_REWRITE)
    keys, key_options = named(document["chunk_key_encoding"])
    if keys not in ("default", "v2"):
        raise FormatError(f"uses the unknown chunk key encoding {keys!r}", remedy=_REWRITE)
    prefix, usual = ("c", "/") if keys == "default" else ("", ".")
    chunks = _chunk_shape(grid_options["chunk_shape"], shape)
    separator = _separator(key_options.get("separator", usual))
    return ArraySpec(shape, prefix, separator, _encoding(_encoding_v3, document, chunks))


def _encoding(
    parse: Callable[[Document, Shape], Encoding], document: Document, chunks: Shape
) -> Encoding:
    try:
        return parse(document, chunks)
    except Unsupported as reason:
        return _encoding_by_library(document, chunks, reason)


def _encoding_by_library(document: Document, chunks: Shape, reason: Unsupported) -> Encoding:
    order, chain, sharding = tuple(range(len(chunks))), codecs_of(document), None
    if document["zarr_format"] == 3 and [codec.name for codec in chain] == ["sharding_indexed"]:
        options = chain[0].options
        sharding = _sharding(options, chunks, order)
        chunks = _inner_chunks(options["chunk_shape"], sharding)
        grid = {"name": "regular", "configuration": {"chunk_shape": chunks}}
        document = {**document, "codecs": options["codecs"], "chunk_grid": grid}
    decoder = Fallback(document, chunks, reason)
    return Encoding(chunks, order, decoder.dtype, decoder.fill, decoder, sharding)


def _encoding_v2(document: Document, chunks: Shape) -> Encoding:
    chain = codecs_of(document)
    dtype = parse_dtype(document["dtype"], 2)
    first = chain[0].name if chain else None
    if first in TEXT_CODECS:
        dtype = np.dtype(object)
    if document["order"] not in ("C", "F"):
        raise FormatError(f"has the unknown order {document['order']!r}")
    order = tuple(range(len(chunks)))[:: 1 if document["order"] == "C" else -1]
    decoder = Pipeline(chain, dtype, math.prod(chunks))
    fill = parse_fill(document.get("fill_value"), dtype, is_bytes=first == "vlen-bytes")
    return Encoding(chunks, order, dtype, fill, decoder)


def _encoding_v3(document: Document, chunks: Shape) -> Encoding:
    dtype = parse_dtype(document["data_type"], 3)
    order, chain = _transposed(tuple(range(len(chunks))), codecs_of(document))
    sharding = None
    if [codec.name for codec in chain] == ["sharding_indexed"]:
        options = chain[0].options
        sharding = _sharding(options, chunks, order)
        chunks = _inner_chunks(options["chunk_shape"], sharding)
        order, chain = _transposed(order, parse_codecs(options["codecs"]))
    is_bytes = any(codec.name == "vlen-bytes" for codec in chain)
    fill = parse_fill(document.get("fill_value"), dtype, is_bytes=is_bytes)
    dtype, chain = _serialized(dtype, chain)
    decoder = Pipeline(chain, dtype, math.prod(chunks))
    return Encoding(chunks, order, dtype, fill.astype(dtype), decoder, sharding)


def _transposed(order: Shape, chain: list[Codec]) -> tuple[Shape, list[Codec]]:
    """Fold the leading transpositions into `order`."""
    while chain and chain[0].name == "transpose":
        step = _lengths(chain[0].options["order"], "transposition")
        if sorted(step) != sorted(order):
            raise FormatError(f"has the transposition {step}, which does not fit its axes")
        order, chain = tuple(order[axis] for axis in step), chain[1:]
    return order, chain


def _serialized(dtype: np.dtype, chain: list[Codec]) -> tuple[np.dtype, list[Codec]]:
    """Fold the `bytes` codec into the dtype."""
    names = [codec.name for codec in chain]
    if "sharding_indexed" in names:
        raise FormatError("has shards inside shards or inside other codecs", remedy=_REWRITE)
    if not chain or (names[0] in TEXT_CODECS and not dtype.hasobject):
        raise FormatError(f"has the codecs {names}, which do not fit its data type")
    if dtype.hasobject:
        return dtype, chain
    if "bytes" not in names:
        Pipeline(chain, dtype, 1)  # raises if a codec is unknown, which may stand in for `bytes`
        raise FormatError(f"has the codecs {names}, none of which turns values into bytes")
    at = names.index("bytes")
    byte_order = _byte_order(chain[at])
    if at and byte_order == ">":
        raise FormatError("has filters on big-endian values", remedy=_REWRITE)
    return dtype.newbyteorder(byte_order), chain[:at] + chain[at + 1 :]  # type: ignore[arg-type]


def _byte_order(codec: Codec) -> str:
    endian = codec.options.get("endian") or "little"
    if endian not in ("little", "big"):
        raise FormatError(f"has the unknown byte order {endian!r}")
    return "<" if endian == "little" else ">"


def _sharding(options: Document, shape: Shape, order: Shape) -> Sharding:
    chain = parse_codecs(options["index_codecs"])
    names = [codec.name for codec in chain]
    if names not in (["bytes"], ["bytes", "crc32c"]):
        raise FormatError(f"has a shard index with the codecs {names}", remedy=_REWRITE)
    if (location := options.get("index_location", "end")) not in ("start", "end"):
        raise FormatError(f"has the unknown index location {location!r}")
    return Sharding(shape, order, f"{_byte_order(chain[0])}u8", len(chain) == 2, location == "end")


def _inner_chunks(value: Any, sharding: Sharding) -> Shape:
    lengths = _lengths(value, "chunk shape")
    if len(lengths) == len(sharding.shape):
        # Writers give an empty array chunks of length zero.
        chunks = tuple(max(lengths[at], 1) for at in np.argsort(sharding.order))
        if not any(outer % inner for outer, inner in zip(sharding.shape, chunks, strict=True)):
            return chunks
    raise FormatError(f"has chunks {lengths} that do not divide its shards {sharding.shape}")


def _lengths(value: Any, what: str) -> Shape:
    if not isinstance(value, list) or not all(type(n) is int and 0 <= n < 1 << 62 for n in value):
        raise FormatError(f"has the invalid {what} {value!r:.80}")
    return tuple(value)


def _chunk_shape(value: Any, shape: Shape) -> Shape:
    chunks = _lengths(value, "chunk shape")
    if len(chunks) != len(shape) or (0 in chunks and 0 not in shape):
        raise FormatError(f"has chunks {chunks} that do not fit its shape {shape}")
    return tuple(max(length, 1) for length in chunks)


def _separator(value: Any) -> str:
    if value not in (".", "/"):
        raise FormatError(f"has the invalid chunk key separator {value!r:.80}")
    return value


def _check_extensions(document: Document, known: set[str]) -> None:
    for field in sorted(document.keys() - known):
        value = document[field]
        if not isinstance(value, dict) or value.get("must_understand") is not False:
            raise FormatError(f"needs the unknown Zarr extension {field!r}", remedy=_REWRITE)


def _refuse_unsafe(value: Any, depth: int) -> None:
    """Refuse codecs that are unsafe on a stranger's store, however deep inside others they are."""
    if depth > MAX_DEPTH:
        raise FormatError(f"has codecs nested more than {MAX_DEPTH} deep")
    if isinstance(value, str) and _RUNS_CODE.search(value):
        raise FormatError(
            f"uses the codec {value!r:.80}, which is refused because decoding it can run code",
            remedy="If you trust the store, load the array with zarr and write it as plain text.",
        )
    if isinstance(value, str) and value.removeprefix("numcodecs.") in _BUILDS_OBJECTS:
        raise FormatError(f"uses the codec {value!r}, which is not supported", remedy=_REWRITE)
    if isinstance(value, dict | list):
        for item in value.values() if isinstance(value, dict) else value:
            _refuse_unsafe(item, depth + 1)
