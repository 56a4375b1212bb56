"""Data types and fill values, as the metadata spells them."""

from __future__ import annotations

import base64
import re
from typing import Any

import numpy as np

from cellxr._base.errors import FormatError
from cellxr._base.limits import MAX_DEPTH, MAX_METADATA_BYTES

_TYPE_STRING = re.compile(r"[<>|=]?([biufcSUV]\d+|[mM]8(\[\w+\])?|O8?)")
_NUMBER = re.compile(r"bool|u?int(8|16|32|64)|float(16|32|64)|complex(64|128)")
_VARIABLE_LENGTH = ("string", "bytes", "variable_length_bytes", "variable_length_utf8")


class Unsupported(FormatError):
    """The metadata names an extension that we do not decode ourselves."""

    _default_remedy = (
        "Install the package that provides it, or write the array again with standard codecs "
        "and data types."
    )


def named(value: Any) -> tuple[str, dict[str, Any]]:
    """The name and configuration of a format 3 extension."""
    match value:
        case str(name):
            return name, {}
        case {"name": str(name)} if isinstance(value.get("configuration"), dict | None):
            return name, value.get("configuration") or {}
    raise FormatError(f"has {value!r:.80} where its metadata needs a name")


def parse_dtype(value: Any, version: int) -> np.dtype:
    """The stored dtype, `object` for variable-length text. Format 3 starts as little-endian."""
    try:
        dtype = _dtype_v2(value, 0) if version == 2 else _dtype_v3(value, 0).newbyteorder("<")
    except FormatError:
        raise
    except (TypeError, ValueError, KeyError, OverflowError):
        raise FormatError(f"has the invalid data type {value!r:.200}") from None
    if dtype.names is not None and dtype.hasobject:
        raise FormatError("has records with fields of variable length, which Zarr cannot store")
    if dtype.itemsize > MAX_METADATA_BYTES:
        raise FormatError(f"has values of {dtype.itemsize:,} bytes each, which is past the limit")
    return dtype


def _dtype_v2(value: Any, depth: int) -> np.dtype:
    if isinstance(value, str) and _TYPE_STRING.fullmatch(value):
        return np.dtype(value)
    if not isinstance(value, list) or depth > MAX_DEPTH:
        raise Unsupported(f"has the unknown data type {value!r:.200}")
    return np.dtype(
        [(name, _dtype_v2(kind, depth + 1), *map(tuple, shape)) for name, kind, *shape in value]
    )


def _dtype_v3(value: Any, depth: int) -> np.dtype:
    name, options = named(value)
    if _NUMBER.fullmatch(name):
        return np.dtype(name)
    if name in _VARIABLE_LENGTH:
        return np.dtype(object)
    if name == "fixed_length_utf32" and options["length_bytes"] % 4 == 0:
        return np.dtype(f"U{options['length_bytes'] // 4:d}")
    if name in ("null_terminated_bytes", "raw_bytes"):
        return np.dtype(f"{'V' if name == 'raw_bytes' else 'S'}{options['length_bytes']:d}")
    if re.fullmatch(r"r\d+", name) and int(name[1:]) % 8 == 0:
        return np.dtype(f"V{int(name[1:]) // 8}")
    if name in ("numpy.datetime64", "numpy.timedelta64"):
        unit = f"[{options['scale_factor']:d}{options['unit']}]"
        return np.dtype(name.removeprefix("numpy.") + ("" if "generic" in unit else unit))
    if name in ("struct", "structured") and depth <= MAX_DEPTH:
        fields = [
            (field["name"], field["data_type"]) if isinstance(field, dict) else field
            for field in options["fields"]
        ]
        return np.dtype([(key, _dtype_v3(kind, depth + 1)) for key, kind in fields])
    raise Unsupported(f"has the unknown data type {name!r}")


def parse_fill(value: Any, dtype: np.dtype, *, is_bytes: bool = False) -> np.ndarray:
    """The fill value as a 0-d array. `is_bytes` says that variable-length values are bytes."""
    fill = np.zeros((), dtype)
    try:
        if dtype.hasobject:
            fill[()] = _text_fill(value, is_bytes)
        elif value is not None and dtype.itemsize:
            with np.errstate(over="ignore"):
                fill[()] = _scalar(value, dtype)
    except (TypeError, ValueError, KeyError, OverflowError):
        raise FormatError(f"has the fill value {value!r:.80}, which is no {dtype}") from None
    return fill


def _text_fill(value: Any, is_bytes: bool) -> str:
    if is_bytes and isinstance(value, str | list):
        return _bytes(value).decode(errors="backslashreplace")
    return value if isinstance(value, str) else ""  # old writers put 0 or null


def _scalar(value: Any, dtype: np.dtype) -> Any:
    match dtype.kind, value:
        case "b", bool() | 0 | 1:
            return value
        case "i" | "u", int() | float() | str() if int(value) == float(value) or type(value) is int:
            return dtype.type(int(value))
        case "f", _:
            return _float(value, dtype.itemsize)
        case "c", [real, imaginary]:
            return complex(*(_float(part, dtype.itemsize // 2) for part in (real, imaginary)))
        case "c", int() | float():
            return value
        case "m" | "M", "NaT" | int():
            count = np.iinfo(np.int64).min if value == "NaT" else value
            return np.array(count, np.int64).view(dtype.newbyteorder("="))
        case "U" | "S" | "V", 0 | "":
            return np.zeros((), dtype)
        case "U", str():
            return value
        case "S", str() | list():
            return _bytes(value)
        case "V", dict() if dtype.names:
            return tuple(parse_fill(value[name], dtype[name])[()] for name in dtype.names)
        case "V", str() | list():
            return np.frombuffer(_bytes(value).ljust(dtype.itemsize, b"\0"), dtype).reshape(())
    raise ValueError(value)


def _float(value: Any, size: int) -> Any:
    if isinstance(value, str) and value.startswith("0x"):
        return np.frombuffer(int(value, 16).to_bytes(size, "big"), f">f{size}")[0]
    return float(value)  # also "NaN", "Infinity" and "-Infinity"


def _bytes(value: str | list[int]) -> bytes:
    return base64.b64decode(value, validate=True) if isinstance(value, str) else bytes(value)
