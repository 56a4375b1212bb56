"""The filter pipeline: what was done to each chunk, and how to undo it."""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

from cellxr._base.errors import FormatError
from cellxr._source.file import Buffer
from cellxr._storage import codecs
from cellxr._storage.hdf5 import foreign_filters
from cellxr._storage.hdf5.checksums import FLETCHER_BYTES, fletcher32
from cellxr._storage.hdf5.datatypes import Datatype
from cellxr._storage.hdf5.header import Header, Kind
from cellxr._storage.hdf5.storage import Cursor, UnsupportedError, decode_name

DEFLATE, SHUFFLE, FLETCHER32, SZIP, NBIT, SCALE_OFFSET = range(1, 7)
LZF, BLOSC, ZSTD = 32000, 32001, 32015
_FIRST_NAMED = 256
_MAX_FILTERS = 32


def _decode_lzf(data: Buffer, limit: int) -> Buffer:
    from cellxr._storage.hdf5.lzf import decompress

    return decompress(data, limit)


_DECOMPRESSORS: dict[int, Callable[[Buffer, int], Buffer]] = {
    DEFLATE: codecs.inflate_zlib,
    LZF: _decode_lzf,
    BLOSC: codecs.decode_blosc,
    ZSTD: codecs.decode_zstd,
}


class Filter(NamedTuple):
    id: int
    name: str
    values: tuple[int, ...]


class Pipeline:
    def __init__(self, filters: list[Filter]) -> None:
        self.filters = filters

    def decode(self, data: Buffer, skipped: int, size: int) -> Buffer:
        """Undo the filters whose bits are not set in `skipped`, for a chunk of `size` bytes."""
        steps = []
        for position, step in enumerate(self.filters):
            if not skipped >> position & 1:
                steps.append((step, size))
                if step.id != SHUFFLE:
                    size += FLETCHER_BYTES if step.id == FLETCHER32 else size // 8 + 1024
        for step, limit in reversed(steps):
            if step.id == FLETCHER32:
                data = _verified(data)
            elif step.id in _DECOMPRESSORS:
                data = _DECOMPRESSORS[step.id](data, limit)
            elif step.id != SHUFFLE:
                data = foreign_filters.decode(step.id, step.values, data, limit)
            elif step.values:
                data = codecs.unshuffle(data, step.values[0])
            else:
                raise FormatError("is shuffled by an unknown item size")
        return data


def read_pipeline(header: Header, datatype: Datatype) -> Pipeline:
    if (cursor := header.find(Kind.FILTER_PIPELINE)) is None:
        return Pipeline([])
    is_old, count = cursor.version(1, 2) == 1, cursor.uint(1)
    cursor.take(6 * is_old)
    filters = [_parse_filter(cursor, is_old) for _ in range(count)]
    if count > _MAX_FILTERS or any(cursor.take(cursor.remaining)):
        raise cursor.damaged("its number of filters is wrong")
    if not all(_is_plausible(step, datatype) for step in filters):
        raise cursor.damaged("a filter's settings do not fit it")
    for step in filters:
        is_ours = step.id in (SHUFFLE, FLETCHER32, *_DECOMPRESSORS)
        if not (is_ours or foreign_filters.is_known(step.id)):
            raise UnsupportedError(
                f"is compressed with the unknown HDF5 filter {step.id} {step.name}".rstrip(),
                remedy="Add its plugin to HDF5_PLUGIN_PATH, or write the file again with gzip.",
            )
    return Pipeline(filters)


def _parse_filter(cursor: Cursor, is_old: bool) -> Filter:
    number = cursor.uint(2)
    name_size = cursor.uint(2) if is_old or number >= _FIRST_NAMED else 0
    _flags, count = cursor.uint(2), cursor.uint(2)
    name = decode_name(cursor.take(name_size).partition(b"\0")[0])
    values = tuple(cursor.uint(4) for _ in range(count))
    cursor.take(4 * (is_old and count % 2))
    return Filter(number, name, values)


def _is_plausible(step: Filter, datatype: Datatype) -> bool:
    """A wrong item size would scramble values, and libhdf5's own filters trust their settings."""
    values = step.values
    if step.id == SHUFFLE:
        return not datatype.is_plain or values == (datatype.size,)
    if step.id == SZIP:
        return len(values) == 4
    if step.id == NBIT:
        return len(values) >= 3 and values[0] == len(values)
    if step.id == SCALE_OFFSET:
        return len(values) == 20 and values[4] == datatype.size
    return True


def _verified(data: Buffer) -> Buffer:
    view = memoryview(data)
    body, stored = view[:-FLETCHER_BYTES], bytes(view[-FLETCHER_BYTES:])
    checksum = fletcher32(body)
    # Before version 1.6.3 the library swapped the bytes of each half.
    if stored not in (checksum, checksum[1::-1] + checksum[:1:-1]):
        raise FormatError("fails its Fletcher-32 checksum")
    return body
