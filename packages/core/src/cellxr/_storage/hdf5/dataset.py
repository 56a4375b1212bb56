"""Datasets: reading their stored items, and converting them according to their datatype."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from cellxr._array.array import Array
from cellxr._array.runs import Selection, shape_of
from cellxr._array.values import take
from cellxr._base.allocation import TooLargeError, allocate
from cellxr._base.errors import FormatError
from cellxr._base.limits import FREE_EXPANSION_BYTES
from cellxr._base.settings import settings
from cellxr._storage.chunk_grid import count_chunks
from cellxr._storage.flat import FlatArray, as_bytes
from cellxr._storage.hdf5.attributes import Attributes
from cellxr._storage.hdf5.chunks import Hdf5Chunks
from cellxr._storage.hdf5.datatype_message import parse_datatype
from cellxr._storage.hdf5.external import ExternalArray
from cellxr._storage.hdf5.filters import read_pipeline
from cellxr._storage.hdf5.header import Kind
from cellxr._storage.hdf5.messages import (
    LayoutClass,
    LayoutMessage,
    parse_dataspace,
    parse_layout,
    read_fill_value,
)
from cellxr._storage.hdf5.objects import Hdf5Object
from cellxr._storage.hdf5.storage import damaged
from cellxr._storage.hierarchy import StoredArray

#: Just above the most that gzip can achieve, so that no valid gzip dataset is refused.
_LEAST_EXPANSION_LIMIT = 1100
_FREE_CHUNKS = 1 << 18
#: The least memory that one decoded string takes.
_OBJECT_BYTES = 64
#: Datasets up to this size are read through the metadata cache, which probably has them already.
_SMALL_BYTES = 4096


class Dataset(StoredArray):
    def __init__(self, obj: Hdf5Object) -> None:
        header, storage = obj.header, obj.storage
        self._object, self.name, self.attrs = obj, obj.name, Attributes(obj)
        self._space = parse_dataspace(storage, header.require(Kind.DATASPACE))
        self._type = parse_datatype(storage, header.require(Kind.DATATYPE))
        self.shape, self.is_null = self._space.shape + self._type.shape, self._space.is_null
        self.dtype, self.enum = self._type.dtype, self._type.enum
        self._items = self._open_items(parse_layout(header.require(Kind.LAYOUT)))
        self.scan_axis = self._items.scan_axis

    @property
    def grain(self) -> tuple[int, ...]:
        return self._items.grain + self._type.shape

    def read(self, selection: Selection) -> np.ndarray:
        outer, inner = selection[: self._items.ndim], selection[self._items.ndim :]
        with self._object.blamed():
            if self.is_null:
                raise FormatError("has no values, where some are needed")
            if 0 in shape_of(selection):
                return np.empty(shape_of(selection), self.dtype)
            self._check_expansion(outer)
            values = self._items.read(outer)
            if not (self._type.is_plain or isinstance(self._items, ExternalArray)):
                table = as_bytes(values).reshape(-1, self._type.size)
                values = self._type.decode(table, self._object)
                values = values.reshape(shape_of(outer) + self._type.shape)
            return take(values, [*(slice(None) for _ in outer), *(runs.key() for runs in inner)])

    def _check_expansion(self, selection: Selection) -> None:
        """Refuse a read far larger than the file, as a damaged shape could ask for."""
        if isinstance(self._items, ExternalArray):
            return
        file_size = self._object.storage.size
        item = max(self._type.size, _OBJECT_BYTES if self.dtype.hasobject else 0)
        size = math.prod(shape_of(selection)) * item
        limit = max(settings.max_expansion, _LEAST_EXPANSION_LIMIT) * file_size
        items = self._items
        chunks = count_chunks(selection, items.chunks) if isinstance(items, Hdf5Chunks) else 0
        if size > max(limit, FREE_EXPANSION_BYTES) or chunks > max(file_size, _FREE_CHUNKS):
            raise TooLargeError(
                f"shape {shape_of(selection)} is far more than a file of {file_size:,} bytes holds",
                remedy="Its shape is damaged, or most of it is empty: then select less at a time.",
            )

    def _open_items(self, layout: LayoutMessage) -> Array:
        obj, shape, stored = self._object, self._space.shape, self._type.stored
        if self.is_null:
            return _Unwritten(shape, self._fill_value())
        if layout.kind == LayoutClass.VIRTUAL or obj.header.has(Kind.EXTERNAL_FILES):
            return ExternalArray(obj, shape, self._type)
        if layout.kind == LayoutClass.CHUNKED:
            return self._open_chunks(layout)
        size = math.prod(shape) * stored.itemsize
        declared = len(layout.compact) if layout.kind == LayoutClass.COMPACT else layout.size
        if declared not in (None, size):
            raise damaged("layout message", f"{declared:,} bytes do not fit shape {shape}")
        if layout.kind == LayoutClass.COMPACT:
            return _Small(shape, stored, lambda: layout.compact)
        if (address := layout.address) is None or size == 0:
            return _Unwritten(shape, self._fill_value())
        obj.storage.check_range(address, size, "dataset")
        if size <= _SMALL_BYTES:
            return _Small(shape, stored, lambda: obj.storage.read(address, size, "dataset").data)
        return FlatArray(obj.storage.file, obj.storage.base + address, shape, stored, self.name)

    def _open_chunks(self, layout: LayoutMessage) -> Array:
        if layout.item_size != self._type.size:
            raise damaged("layout message", "its item size is not the datatype's")
        pipeline = read_pipeline(self._object.header, self._type)
        return Hdf5Chunks(self._object, self._space, layout, pipeline, self._fill_value())

    def _fill_value(self) -> np.ndarray:
        """The fill value as a 0-d array of the stored dtype."""
        data = read_fill_value(self._object.header, self._type.size)
        if data is None:
            return np.zeros((), self._type.stored)
        return np.frombuffer(data, self._type.stored).reshape(())


class _Unwritten(Array):
    def __init__(self, shape: tuple[int, ...], fill_value: np.ndarray) -> None:
        self.shape, self.dtype = shape, fill_value.dtype.newbyteorder("=")
        self._fill_value = fill_value

    def read(self, selection: Selection) -> np.ndarray:
        out = allocate(shape_of(selection), self.dtype)
        out[...] = self._fill_value
        return out


class _Small(Array):
    def __init__(self, shape: tuple[int, ...], stored: np.dtype, load: Callable[[], bytes]) -> None:
        self.shape, self.dtype = shape, stored.newbyteorder("=")
        self._stored, self._load = stored, load

    def read(self, selection: Selection) -> np.ndarray:
        values = np.frombuffer(self._load(), self._stored).reshape(self.shape)
        return take(values, [runs.key() for runs in selection]).astype(self.dtype, order="C")
