"""The chunks of a Zarr array, with the axes in the order in which they are stored."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from itertools import chain
from typing import Any

import numpy as np

from cellxr._source.fetch import Request
from cellxr._source.file import Buffer
from cellxr._source.folder import Folder
from cellxr._storage.chunked import ABSENT, WHOLE_FILE, ChunkedArray, Job, Locations
from cellxr._storage.codecs import decode_into
from cellxr._storage.zarr.blosc_blocks import LARGE_CHUNK_BYTES, BlockReader
from cellxr._storage.zarr.files import ChunkFiles, FilesOnDemand
from cellxr._storage.zarr.metadata import ArraySpec
from cellxr._storage.zarr.pipeline import Pipeline
from cellxr._storage.zarr.shards import Shards

NAMED_ABSENT_CHUNKS = 5


class ZarrChunks(ChunkedArray):
    def __init__(
        self,
        folder: Folder,
        name: str,
        spec: ArraySpec,
        on_absent: Callable[[list[str], int], None],
    ) -> None:
        """`on_absent` gets the names of the first absent chunks of a read, and their count."""
        encoding = spec.encoding
        codecs = encoding.decoder.chain if isinstance(encoding.decoder, Pipeline) else None
        super().__init__(
            [spec.shape[axis] for axis in encoding.order],
            [encoding.chunks[axis] for axis in encoding.order],
            encoding.dtype,
            encoding.fill,
            name=name,
            is_raw=codecs == [],
        )
        self._spec, self._report_absent = spec, on_absent
        self._decoder, self._places = encoding.decoder, np.argsort(encoding.order)
        self._files = ChunkFiles(lambda position: folder.file(f"{name}/{spec.key(position)}"))
        self._shards = encoding.sharding and Shards(
            encoding.sharding,
            encoding.chunks,
            self._files.at,
            is_remote=folder.is_remote,
            is_read_whole=not self._is_raw and self._chunk_bytes <= LARGE_CHUNK_BYTES,
        )
        self._only_codec = codecs[0].name if codecs and len(codecs) == 1 else ""
        self._blocks = None
        is_large = self._chunk_bytes > LARGE_CHUNK_BYTES and self.ndim > 0
        if is_large and codecs and self._only_codec == "blosc":
            self._blocks = BlockReader(self.chunks, self._stored.itemsize, codecs[0].options)
            depths = [min(g / max(n, 1), 1) for g, n in zip(self.grain, self.shape, strict=True)]
            self.scan_axis = int(self.ndim == 2 and depths[1] * 8 < depths[0])

    @property
    def grain(self) -> tuple[int, ...]:
        return self._blocks.grain if self._blocks else super().grain

    def _locate(self, coords: np.ndarray) -> Locations:
        positions = coords[:, self._places]
        if self._shards:
            return self._shards.locate(positions)
        zeros = np.zeros(len(coords), np.int64)
        files = FilesOnDemand(self._files, positions)
        return Locations(files, np.arange(len(coords)), zeros, zeros + WHOLE_FILE, zeros)

    def prefetch_tasks(self) -> list[Callable[[], Any]]:
        if not self._shards or self.ndim != 1 or not 0 < self.shape[0] <= 2 * self._shards.length:
            return []
        ends = np.unique([0, (self.shape[0] - 1) // self.chunks[0]])
        return [partial(self._locate, ends[:, None])]

    def _decode(self, data: memoryview, flags: int) -> Buffer | np.ndarray:
        return self._decoder.decode(data)

    def _decode_into(self, data: memoryview, flags: int, target: memoryview) -> bool:
        return decode_into(self._only_codec, data, target)

    def _largest_stored_chunk(self) -> int:
        return self._decoder.largest_stored

    def _requests_for_parts(self, job: Job) -> Iterator[Request] | None:
        if self._blocks is None:
            return super()._requests_for_parts(job)
        numbers, requests = self._blocks.plan(job)
        sizes = job.locations.sizes.copy()
        sizes[numbers] = ABSENT
        rest = replace(job, locations=job.locations._replace(sizes=sizes))
        return chain(requests, self._requests_for_chunks(rest))

    def _on_absent(self, coords: np.ndarray) -> None:
        coords = np.unique(coords, axis=0) if self.ndim else coords
        first = coords[:NAMED_ABSENT_CHUNKS, self._places].tolist()
        keys = [str(tuple(at)) if self._shards else self._spec.key(at) for at in first]
        self._report_absent(keys, len(coords))
