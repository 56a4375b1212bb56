"""Where the chunks inside shards are."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from cellxr._base.cache import Cache
from cellxr._base.errors import FormatError, NotFoundError
from cellxr._base.limits import MAX_METADATA_BYTES
from cellxr._base.ranks import row_ranks
from cellxr._base.threads import concurrently
from cellxr._source.file import Buffer, File
from cellxr._source.internal import internal
from cellxr._storage.chunked import ABSENT, Locations, by_value
from cellxr._storage.zarr.files import if_cacheable
from cellxr._storage.zarr.metadata import Sharding
from cellxr._storage.zarr.pipeline import strip_crc32c

CACHED_INDEX_BYTES = 32 << 20
CACHED_SHARDS = 1024
_EMPTY = np.uint64(2**64 - 1)


class _Shard(NamedTuple):
    #: Cached with the index, so that a replaced shard is never read with an outdated index.
    file: File | None
    #: Offset and size of each chunk, or None if the shard is not stored.
    entries: np.ndarray | None


class Shards:
    def __init__(
        self,
        sharding: Sharding,
        chunks: tuple[int, ...],
        file_at: Callable[[Sequence[int]], File],
        *,
        is_remote: bool,
        is_read_whole: bool,
    ) -> None:
        self._sharding, self._file_at, self._is_remote = sharding, file_at, is_remote
        self._is_read_whole = is_read_whole
        self._counts = [outer // inner for outer, inner in zip(sharding.shape, chunks, strict=True)]
        self._index_bytes = 16 * math.prod(self._counts) + 4 * sharding.has_checksum
        if self._index_bytes > MAX_METADATA_BYTES:
            raise FormatError(f"has {math.prod(self._counts):,} chunks in a shard, past the limit")
        self._cache = Cache(min(CACHED_SHARDS, CACHED_INDEX_BYTES // self._index_bytes + 1))

    @property
    def length(self) -> int:
        return math.prod(self._sharding.shape)

    def locate(self, coords: np.ndarray) -> Locations:
        outer, inner = np.divmod(coords, np.array(self._counts, np.int64))
        slots = np.zeros(len(coords), np.int64)
        for axis in self._sharding.order:
            slots = slots * self._counts[axis] + inner[:, axis]
        numbers = row_ranks(outer)
        entries = np.tile(np.array([0, ABSENT]), (len(coords), 1))

        def look_up(mine: np.ndarray) -> File:
            position = tuple(outer[mine[0]].tolist())
            shard = self._cache.get(position, lambda: self._load(position))
            if shard.entries is not None:
                entries[mine] = shard.entries[slots[mine]]
            return shard.file or self._file_at(position)

        groups = [mine for _, mine in by_value(numbers, np.arange(len(coords)))]
        files = concurrently(look_up, groups, enabled=self._is_remote)
        return Locations(files, numbers, entries[:, 0], entries[:, 1], np.zeros_like(slots))

    def _load(self, position: tuple[int, ...]) -> _Shard:
        file = self._file_at(position)
        try:
            if math.prod(self._counts) == 1 and self._is_read_whole:
                internal(file).check_exists(is_small=True)  # fetch index and chunk together
            data = (file.tail if self._sharding.index_at_end else file.head)(self._index_bytes)
        except NotFoundError:
            return _Shard(if_cacheable(file), None)
        try:
            if len(data) != self._index_bytes:
                raise FormatError(f"is cut: it has {len(data):,} of {self._index_bytes:,} bytes")
            return _Shard(if_cacheable(file), parse_index(data, file.size, self._sharding))
        except FormatError as error:
            error.problem = f"the index of shard {position} {error.problem}"
            raise


def parse_index(data: Buffer, shard_size: int, sharding: Sharding) -> np.ndarray:
    """Each chunk's offset and size, or `ABSENT`. All lie inside the shard and outside its index."""
    low, high = (0, shard_size - len(data)) if sharding.index_at_end else (len(data), shard_size)
    body = strip_crc32c(data) if sharding.has_checksum else data
    entries = np.frombuffer(body, sharding.index_dtype).reshape(-1, 2)
    empty = (entries == _EMPTY).all(axis=1)
    offsets, sizes = entries[~empty].T
    if ((offsets < low) | (offsets > high) | (sizes > high) | (offsets + sizes > high)).any():
        raise FormatError(f"is damaged: it points outside the shard's {shard_size:,} bytes")
    index = entries.astype(np.int64)
    index[empty] = 0, ABSENT
    return index
