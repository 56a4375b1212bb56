"""Text of every stored kind as `str` in arrays of dtype `object`."""

from __future__ import annotations

import json
import sys

import numpy as np

from cellxr._base.errors import FormatError
from cellxr._source.file import Buffer


def decoded_dtype(dtype: np.dtype) -> np.dtype:
    if dtype.subdtype is not None:
        return np.dtype((decoded_dtype(dtype.base), dtype.shape))
    if dtype.names is not None:
        return np.dtype([(name, decoded_dtype(dtype[name])) for name in dtype.names])
    return np.dtype(object) if dtype.kind in "SU" else dtype.newbyteorder("=")


def decode_fixed_text(values: np.ndarray) -> np.ndarray:
    """`values`, which are in native byte order, with fixed-length text as `str`."""
    dtype = decoded_dtype(values.dtype)
    if dtype == values.dtype:
        return values
    if dtype.names is not None:
        records = np.empty(values.shape, dtype)
        for name in dtype.names:
            records[name] = decode_fixed_text(values[name])
        return records
    flat = np.ascontiguousarray(values).reshape(-1)
    if values.dtype.kind == "S":
        return _decoded(flat.tolist()).reshape(values.shape)
    letters = flat.view(np.uint32).reshape(len(flat), values.dtype.itemsize // 4)
    highest = letters.max(axis=0, initial=0)
    if highest.max(initial=0) > sys.maxunicode:
        raise FormatError("is damaged: its text is not UTF-32")
    # Writers pad generously, and NumPy strips padding one letter at a time.
    width = max(1, len(np.trim_zeros(highest, "b")))
    return values.astype(f"U{width}", copy=False).astype(object)


def decode_variable_length(data: Buffer, count: int) -> np.ndarray:
    """A chunk of `vlen-utf8` or `vlen-bytes`, which share their layout."""
    from numcodecs import VLenBytes, VLenUTF8

    # numcodecs allocates whatever the header asks for.
    if len(data) < 4 * (count + 1) or int.from_bytes(data[:4], "little") != count:
        raise FormatError(f"is damaged: it does not hold {count:,} strings")
    try:
        try:
            return VLenUTF8().decode(data)
        except UnicodeDecodeError:
            return _decoded(VLenBytes().decode(data).tolist())
    except (ValueError, SystemError, OverflowError):
        raise FormatError("is damaged: its strings reach past its end") from None


def decode_json(data: Buffer, count: int) -> np.ndarray:
    """A chunk of numcodecs' `json2`: nested lists of values, then their dtype and shape."""
    try:
        values = np.array(json.loads(bytes(data))[:-2], object).reshape(count)
    except (ValueError, TypeError, KeyError, RecursionError):
        raise FormatError(f"is damaged: it is not JSON of {count:,} values") from None
    return values


def _decoded(items: list[bytes]) -> np.ndarray:
    try:
        return np.array([item.decode() for item in items], object)
    except UnicodeDecodeError as error:
        raise FormatError(f"holds text that is not UTF-8: {error.object[:40]!r}") from None
