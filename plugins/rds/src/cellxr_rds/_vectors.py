"""R's vectors as NumPy and pandas arrays. NA never becomes a number."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr import CellxrError, FormatError
from cellxr.plugin import Array, DeferredArray, as_array

from cellxr_rds._node import NUMERIC_KINDS, Node
from cellxr_rds._stored import NA_INTEGER

_NA_INTEGER64 = -(2**63)
_SCANNED_AT_ONCE = 1 << 22


def unsupported(node: Node, remedy: str | None = None) -> CellxrError:
    return CellxrError(f"an R object of class {node.class_name} is not read", remedy=remedy)


def numbers(node: Node) -> np.ndarray:
    """Values for a matrix, which has no mask: with an NA among them they are floats."""
    return _as_numbers(node, node.expect(*NUMERIC_KINDS))


def lazy_numbers(node: Node, shape: tuple[int, ...] | None = None) -> Array:
    """`numbers`, read lazily and in C order. Integers are first scanned for NA."""
    stored = node.stored(*NUMERIC_KINDS)
    shape = (len(stored),) if shape is None else shape
    if len(stored) != math.prod(shape):
        raise FormatError(f"has {len(stored):,} values for the shape {shape[::-1]}")
    dtype, array = number_type(node), stored.array(shape)
    return array.map(lambda values: _as_numbers(node, values).astype(dtype, copy=False), dtype)


def number_type(node: Node) -> np.dtype:
    """The dtype of `numbers(node)`, found in bounded memory."""
    if node.kind == "double" and "integer64" not in node.classes:
        return np.dtype(np.float64)
    if node.length <= _SCANNED_AT_ONCE:
        return numbers(node).dtype
    flat, step = node.payload.array((node.length,)), _SCANNED_AT_ONCE
    parts = (flat.select(slice(start, start + step)) for start in range(0, node.length, step))
    return np.result_type(*{_as_numbers(node, part.load()).dtype for part in parts})


def _as_numbers(node: Node, stored: np.ndarray) -> np.ndarray:
    values, missing = _values_and_missing(node, stored)
    return values if missing is None else np.where(missing, np.nan, values)


def _values_and_missing(node: Node, values: np.ndarray) -> tuple[np.ndarray, np.ndarray | None]:
    if node.kind == "double" and "integer64" in node.classes:
        values = values.view(np.int64)
        missing = values == _NA_INTEGER64
    elif node.kind in ("logical", "integer"):
        missing = values == NA_INTEGER
    else:
        return with_quiet_nan(values), None
    return values != 0 if node.kind == "logical" else values, missing if missing.any() else None


def with_quiet_nan(values: np.ndarray) -> np.ndarray:
    """R's NA is a signalling NaN, which would make NumPy warn at each operation."""
    if values.dtype.kind in "fc" and (is_nan := np.isnan(values)).any():
        values[is_nan] = np.nan
    return values


def lazy_column(node: Node) -> Array:
    """`column`, left in the file if its dtype does not depend on its values."""
    if node.kind == "character":
        dtype = pd.StringDtype() if node.payload.has_missing else np.dtype(object)
        return DeferredArray((node.length,), dtype, partial(column, node))
    if node.kind == "double" and not node.classes:
        return lazy_numbers(node)
    return as_array(column(node))


def column(node: Node) -> Any:
    """A vector, a factor or a run-length encoding of either."""
    if node.class_name == "Rle":
        return _repeated(node)
    if node.kind == "character":
        texts = node.values
        return pd.array(texts, "string") if None in texts else np.array(texts, object)
    if node.kind not in NUMERIC_KINDS:
        raise unsupported(node)
    if "factor" in node.classes:
        return _factor(node)
    if "Date" in node.classes or "POSIXct" in node.classes:
        with np.errstate(over="ignore"):
            return _times(numbers(node) * (86_400.0 if "Date" in node.classes else 1.0))
    values, missing = _values_and_missing(node, node.values)
    if missing is None:
        return values
    masked = pd.arrays.BooleanArray if node.kind == "logical" else pd.arrays.IntegerArray
    return masked(values, missing)


def _times(seconds: np.ndarray) -> np.ndarray:
    is_known = np.abs(seconds) < 2**63 / 1e6
    times = np.round(np.where(is_known, seconds, 0) * 1e6).astype("datetime64[us]")
    times[~is_known] = np.datetime64("NaT", "us")
    return times


def _factor(node: Node) -> pd.Categorical:
    return factor(node.expect("integer"), node.strings("levels") or [], "ordered" in node.classes)


def factor(codes: np.ndarray, levels: Any, is_ordered: bool = False) -> pd.Categorical:
    """From R's codes, which start at 1."""
    is_missing = codes == NA_INTEGER
    if not (is_missing | ((codes >= 1) & (codes <= len(levels)))).all():
        raise FormatError(f"is a factor with codes outside its {len(levels):,} levels")
    # R allows NA as a level, and old versions allowed repeated levels.
    positions, categories = pd.factorize(np.array(levels, object))
    recoded = np.array([-1, *positions])[np.where(is_missing, 0, codes)]
    return pd.Categorical.from_codes(recoded, categories, ordered=is_ordered)


def _repeated(node: Node) -> Any:
    lengths = node["lengths"].expect("integer", "double")
    if not (lengths >= 0).all():
        raise FormatError("has a run of negative length")
    node.stream.bounded(lengths.sum(dtype=np.float64))
    return column(node["values"]).repeat(lengths.astype(np.int64))


def shape_of(node: Node) -> tuple[int, ...]:
    """From a `dim` attribute or `Dim` slot."""
    return tuple(node.stream.bounded(length) for length in node.expect("integer").tolist())


def dense(node: Node, shape: tuple[int, ...]) -> Array:
    """R fills an array column by column."""
    if node.kind != "character" and "factor" not in node.classes:
        return lazy_numbers(node, shape[::-1]).T
    flat = pd.Series(column(node)).to_numpy(object, na_value=np.nan)
    if flat.size != math.prod(shape):
        raise FormatError(f"has {flat.size:,} values for the shape {shape}")
    return as_array(flat.reshape(shape, order="F"))
