"""A Zarr 3 store, written as plain files.

zarr-python needs an array's length first and a whole shard in memory, and its later versions give
records a type that 3.1 cannot read. Here chunks are appended to their shard as they come.
"""

from __future__ import annotations

import base64
import json
import math
import re
from pathlib import Path
from typing import Any

import deflate
import google_crc32c
import numcodecs
import numpy as np

from cellxr_anndata._write.store import Attrs, Chunks, Store

#: Few objects for a bucket, and an index of 16 KiB that one small request brings.
CHUNKS_PER_SHARD = 1024
TEXT_PER_CHUNK = 1 << 16
LEVEL = 3
METADATA = "zarr.json"

_BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
_VLEN = {"name": "vlen-utf8", "configuration": {}}
_FILL_VALUES = {"b": False, "O": "", "c": [0.0, 0.0], "f": 0.0}


class ZarrStore(Store):
    # A name is also that of a folder, which has at most 255 bytes.
    unfit_in_names = re.compile(
        r"[/\\\0\ud800-\udfff]|\A(\.{0,2}|zarr\.json|\.z(array|group|attrs|metadata))\Z"
        r"|(?<=.{200}).+",
        re.DOTALL,
    )
    unfit_in_text = re.compile(r"[\ud800-\udfff]")

    def __init__(self, root: Path, compression: str) -> None:
        self.root, self._compression = root, compression
        self._nodes: dict[str, dict[str, Any]] = {}

    def group(self, path: str, attrs: Attrs) -> None:
        (self.root / path).mkdir()
        self._describe(path, {"node_type": "group", "attributes": dict(attrs)})

    def holds_records(self, dtype: np.dtype) -> bool:
        return all(dtype[name].kind in "biufcOU" for name in dtype.names or ())

    def whole(self, path: str, values: np.ndarray, attrs: Attrs) -> None:
        values = _fixed_width(values) if values.dtype.names else values
        if not values.dtype.hasobject:
            values = values.astype(values.dtype.newbyteorder("<"), copy=False)
        chunk = tuple(max(length, 1) for length in values.shape)
        if values.dtype.hasobject and chunk:
            chunk = (min(chunk[0], TEXT_PER_CHUNK), *chunk[1:])
        (self.root / path).mkdir()
        if not chunk:
            (self.root / path / "c").write_bytes(self.encode(values.reshape(1)))
        elif values.size:
            for number, start in enumerate(range(0, len(values), chunk[0])):
                part = values[start : start + chunk[0]]
                if (lacking := chunk[0] - len(part)) > 0:
                    part = np.concatenate([part, np.full((lacking, *chunk[1:]), "", object)])
                self.chunk_file(path, number, values.ndim).write_bytes(self.encode(part))
        self.describe_array(path, values.shape, values.dtype, chunk, None, attrs)

    def null(self, path: str, attrs: Attrs) -> None:
        self.whole(path, np.array(False), attrs)

    def chunked(self, path: str, dtype: np.dtype, chunk: tuple[int, ...]) -> Chunks:
        (self.root / path).mkdir()
        return _Shards(self, path, dtype, chunk)

    def consolidate(self) -> None:
        """Repeat all metadata in the root's, so that a remote reader needs one request for it."""
        nodes = {path: node for path, node in sorted(self._nodes.items()) if path}
        inline = {"kind": "inline", "must_understand": False, "metadata": nodes}
        self._describe("", self._nodes[""] | {"consolidated_metadata": inline})

    def chunk_file(self, path: str, number: int, ndim: int) -> Path:
        file = self.root.joinpath(path, "c", str(number), *["0"] * (ndim - 1))
        file.parent.mkdir(parents=True, exist_ok=True)
        return file

    def encode(self, chunk: np.ndarray) -> Any:
        flat = np.ascontiguousarray(chunk).reshape(-1)
        is_text = flat.dtype.hasobject
        raw = numcodecs.VLenUTF8().encode(flat.copy()) if is_text else flat.view(np.uint8)
        match self._compression:
            case "blosc":
                size = _type_size(chunk.dtype)
                items = np.frombuffer(raw, f"u{size}")
                return numcodecs.Blosc("zstd", LEVEL, numcodecs.Blosc.SHUFFLE).encode(items)
            case "zstd":
                return numcodecs.Zstd(LEVEL, checksum=True).encode(raw)
            case "gzip":
                return deflate.gzip_compress(raw, LEVEL)
        return raw

    def _codecs(self, dtype: np.dtype) -> list[dict[str, Any]]:
        blosc = {"cname": "zstd", "clevel": LEVEL, "shuffle": "shuffle", "blocksize": 0}
        configurations: dict[str, dict[str, Any]] = {
            "blosc": blosc | {"typesize": _type_size(dtype)},
            "zstd": {"level": LEVEL, "checksum": True},
            "gzip": {"level": LEVEL},
        }
        codecs: list[dict[str, Any]] = [_VLEN if dtype.hasobject else _BYTES]
        if (configuration := configurations.get(self._compression)) is not None:
            codecs.append({"name": self._compression, "configuration": configuration})
        return codecs

    def describe_array(
        self,
        path: str,
        shape: tuple[int, ...],
        dtype: np.dtype,
        chunk: tuple[int, ...],
        chunks_per_shard: int | None,
        attrs: Attrs,
    ) -> None:
        codecs = self._codecs(dtype)
        if chunks_per_shard is not None:
            sharding = {
                "chunk_shape": chunk,
                "codecs": codecs,
                "index_codecs": [_BYTES, {"name": "crc32c"}],
                "index_location": "end",
            }
            codecs = [{"name": "sharding_indexed", "configuration": sharding}]
            chunk = (chunk[0] * chunks_per_shard, *chunk[1:])
        fill: Any = _FILL_VALUES.get(dtype.kind, 0)
        node = {
            "node_type": "array",
            "shape": shape,
            "data_type": _data_type(dtype),
            "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": chunk}},
            "chunk_key_encoding": {"name": "default", "configuration": {"separator": "/"}},
            "fill_value": base64.b64encode(bytes(dtype.itemsize)).decode() if dtype.names else fill,
            "codecs": codecs,
            "attributes": dict(attrs),
        }
        self._describe(path, node)

    def _describe(self, path: str, node: dict[str, Any]) -> None:
        self._nodes[path] = {"zarr_format": 3, **node}
        (self.root / path / METADATA).write_text(json.dumps(self._nodes[path]), "ascii")


class _Shards(Chunks):
    def __init__(self, store: ZarrStore, path: str, dtype: np.dtype, chunk: tuple[int, ...]):
        self._store, self._path, self._dtype, self._chunk = store, path, dtype, chunk
        self._full_shards = 0
        #: The sizes of the chunks in the shard that is being filled.
        self._sizes: list[int] = []

    def encode(self, chunk: np.ndarray) -> Any:
        return self._store.encode(chunk)

    def extend(self, encoded: list[Any]) -> None:
        while encoded:
            room = CHUNKS_PER_SHARD - len(self._sizes)
            with self._shard().open("ab") as file:
                self._sizes += [file.write(data) for data in encoded[:room]]
            encoded = encoded[room:]
            if len(self._sizes) == CHUNKS_PER_SHARD:
                self._seal(CHUNKS_PER_SHARD)

    def finish(self, length: int, attrs: Attrs) -> None:
        per_shard = min(math.ceil(length / self._chunk[0]), CHUNKS_PER_SHARD)
        if self._sizes:
            self._seal(per_shard)
        shape = (length, *self._chunk[1:])
        self._store.describe_array(self._path, shape, self._dtype, self._chunk, per_shard, attrs)

    def _shard(self) -> Path:
        return self._store.chunk_file(self._path, self._full_shards, len(self._chunk))

    def _seal(self, slots: int) -> None:
        """Append the index: each chunk's offset and size, or all ones for none."""
        index = np.full((slots, 2), 2**64 - 1, "<u8")
        sizes = np.array(self._sizes)
        index[: len(sizes)] = np.column_stack([np.cumsum(sizes) - sizes, sizes])
        raw = index.tobytes()
        with self._shard().open("ab") as file:
            file.write(raw + google_crc32c.value(raw).to_bytes(4, "little"))
        self._full_shards, self._sizes = self._full_shards + 1, []


def _type_size(dtype: np.dtype) -> int:
    return min(dtype.itemsize, 8) if dtype.kind in "biufc" else 1


def _data_type(dtype: np.dtype) -> Any:
    if dtype.names:
        fields = [[name, _data_type(dtype[name])] for name in dtype.names]
        return {"name": "structured", "configuration": {"fields": fields}}
    if dtype.kind == "U":
        return {"name": "fixed_length_utf32", "configuration": {"length_bytes": dtype.itemsize}}
    return "string" if dtype.hasobject else dtype.name


def _fixed_width(records: np.ndarray) -> np.ndarray:
    """Records cannot hold text of variable length."""
    fields = {name: records[name] for name in records.dtype.names or ()}
    fields = {name: f.astype(str) if f.dtype.hasobject else f for name, f in fields.items()}
    packed = np.empty(records.shape, [(name, field.dtype) for name, field in fields.items()])
    for name, field in fields.items():
        packed[name] = field
    return packed
