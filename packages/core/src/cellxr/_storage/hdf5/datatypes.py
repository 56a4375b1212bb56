"""Datatypes: how stored bytes become NumPy values."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np

from cellxr._base.errors import FormatError
from cellxr._storage.hdf5.global_heap import HeapValues, one_string
from cellxr._storage.hdf5.storage import Cursor, Storage, uints

NULL_TERMINATED, NULL_PADDED, SPACE_PADDED = range(3)


class Owner(Protocol):
    """The object whose values or attributes are being decoded."""

    @property
    def storage(self) -> Storage: ...

    def dereference(self, address: int) -> object: ...


class Datatype:
    """Values that NumPy can use as they are stored. Subclasses convert theirs."""

    #: The axes that each stored item adds to the result.
    shape: tuple[int, ...] = ()
    enum: Mapping[str, int] | None = None

    def __init__(self, stored: np.dtype, dtype: np.dtype | None = None) -> None:
        self.stored = stored
        self.size = stored.itemsize
        self.dtype = stored.newbyteorder("=") if dtype is None else dtype

    @property
    def is_plain(self) -> bool:
        return type(self) is Datatype

    def decode(self, table: np.ndarray, owner: Any) -> np.ndarray:
        """One value for each row of a `uint8` table. Numbers need no `Owner`."""
        return np.ascontiguousarray(table).view(self.stored)[:, 0].astype(self.dtype)


class _Converted(Datatype):
    def __init__(self, size: int, dtype: np.dtype | type) -> None:
        super().__init__(np.dtype(f"V{size}"), np.dtype(dtype))


class Boolean(_Converted):
    def __init__(self, base: Datatype) -> None:
        super().__init__(base.size, bool)
        self._base = base

    def decode(self, table: np.ndarray, owner: Owner) -> np.ndarray:
        numbers = self._base.decode(table, owner)
        if numbers.size and not 0 <= numbers.min() <= numbers.max() <= 1:
            raise FormatError("holds a boolean that is neither FALSE nor TRUE")
        return numbers.astype(bool)


class PaddedInteger(_Converted):
    """Integers that fill only some bits of their bytes, as R's hdf5r writes in enumerations."""

    def __init__(self, size: int, order: str, kind: str, offset: int, precision: int) -> None:
        super().__init__(size, np.dtype(f"{kind}{1 << (size - 1).bit_length()}"))
        self._step = -1 if order == ">" else 1
        self._offset, self._unused = offset, 64 - precision

    def decode(self, table: np.ndarray, owner: object) -> np.ndarray:
        at_top = uints(table[:, :: self._step], 0, self.size) << self._unused - self._offset
        return (at_top.view(f"{self.dtype.kind}8") >> self._unused).astype(self.dtype)


class UnusualFloat(_Converted):
    """Floats other than IEEE's of 16, 32 and 64 bits, which libhdf5 converts."""

    def __init__(self, size: int, message: bytes) -> None:
        import h5py

        # What H5Tencode writes: the message's number, a version, and the message.
        self._type = h5py.h5t.decode(b"\x03\x00" + message)
        super().__init__(size, self._type.dtype.newbyteorder("="))

    def decode(self, table: np.ndarray, owner: Owner) -> np.ndarray:
        import h5py

        count = len(table)
        buffer = np.zeros(count * max(self.size, self.dtype.itemsize), np.uint8)
        buffer[: table.size] = table.ravel()
        h5py.h5t.convert(self._type, h5py.h5t.py_create(self.dtype), count, buffer)
        return buffer[: count * self.dtype.itemsize].view(self.dtype)


class FixedString(_Converted):
    def __init__(self, size: int, padding: int) -> None:
        super().__init__(size, object)
        self._padding = padding

    def decode(self, table: np.ndarray, owner: Owner) -> np.ndarray:
        stored = np.ascontiguousarray(table).view(f"S{self.size}")[:, 0]
        if self._padding == SPACE_PADDED:
            stored = np.strings.rstrip(stored, b" ")
        items = stored.tolist()
        joined = b"\0".join(items)
        try:
            if joined.count(0) == len(items) - 1:
                texts = joined.decode().split("\0")
            elif self._padding == NULL_TERMINATED:
                texts = [item.partition(b"\0")[0].decode() for item in items]
            else:
                texts = [item.decode() for item in items]
        except UnicodeDecodeError as error:
            raise _not_utf8(error) from None
        return np.fromiter(texts, object, len(texts))


class VariableString(_Converted):
    def __init__(self, size: int) -> None:
        super().__init__(size, object)

    def decode(self, table: np.ndarray, owner: Owner) -> np.ndarray:
        try:
            return HeapValues(owner.storage, table, 1).strings()
        except UnicodeDecodeError as error:
            raise _not_utf8(error) from None

    def decode_one(self, cursor: Cursor, owner: Owner) -> str:
        """One value, without the cost of an array."""
        try:
            return one_string(owner.storage, cursor)
        except UnicodeDecodeError as error:
            raise _not_utf8(error) from None


class Ragged(_Converted):
    """Each value is an array of its own length."""

    def __init__(self, size: int, base: Datatype) -> None:
        super().__init__(size, object)
        self._base = base

    def decode(self, table: np.ndarray, owner: Owner) -> np.ndarray:
        values = HeapValues(owner.storage, table, self._base.size).blobs()
        for i, blob in enumerate(values):
            values[i] = self._base.decode(as_table(blob, self._base.size), owner)
        return values


class Reference(_Converted):
    """Each value is the node pointed to, or `None`."""

    def __init__(self, size: int) -> None:
        super().__init__(size, object)

    def decode(self, table: np.ndarray, owner: Owner) -> np.ndarray:
        addresses = uints(table, 0, owner.storage.offset_size).tolist()
        nodes = {a: owner.dereference(a) for a in set(addresses) - {0, owner.storage.undefined}}
        return np.fromiter(map(nodes.get, addresses), object, len(addresses))


class Subarray(_Converted):
    def __init__(self, base: Datatype, shape: tuple[int, ...]) -> None:
        super().__init__(base.size * math.prod(shape), base.dtype)
        self.shape, self.enum = shape + base.shape, base.enum
        self._base = base

    def decode(self, table: np.ndarray, owner: Owner) -> np.ndarray:
        values = self._base.decode(table.reshape(-1, self._base.size), owner)
        return values.reshape(len(table), *self.shape)


class Compound(_Converted):
    def __init__(self, size: int, fields: Mapping[str, tuple[int, Datatype]]) -> None:
        formats = [(kind.dtype, kind.shape) for _, kind in fields.values()]
        super().__init__(size, np.dtype({"names": list(fields), "formats": formats}))
        self._fields = fields

    def decode(self, table: np.ndarray, owner: Owner) -> np.ndarray:
        values = np.empty(len(table), self.dtype)
        for name, (offset, kind) in self._fields.items():
            values[name] = kind.decode(table[:, offset : offset + kind.size], owner)
        return values


def as_table(data: bytes, size: int) -> np.ndarray:
    return np.frombuffer(data, np.uint8).reshape(-1, size)


def _not_utf8(error: UnicodeDecodeError) -> FormatError:
    near = bytes(error.object[max(error.start - 20, 0) : error.end + 20])
    return FormatError(
        f"holds text that is not UTF-8, near {near!r}",
        remedy="Write the file again with its text encoded as UTF-8.",
    )
