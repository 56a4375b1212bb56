"""R's vectors as NumPy and pandas arrays. NA never becomes a number."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from cellxr import CellxrError, FormatError

from cellxr_rds._node import NA_INTEGER, Node

NUMERIC_KINDS = ("logical", "integer", "double", "complex", "raw")
_NA_INTEGER64 = -(2**63)


def unsupported(node: Node, remedy: str | None = None) -> CellxrError:
    return CellxrError(f"an R object of class {node.class_name} is not read", remedy=remedy)


def numbers(node: Node) -> np.ndarray:
    """Values for a matrix, which has no mask: with an NA among them they are floats."""
    values, missing = _values_and_missing(node)
    return values if missing is None else np.where(missing, np.nan, values)


def _values_and_missing(node: Node) -> tuple[np.ndarray, np.ndarray | None]:
    values = node.expect(*NUMERIC_KINDS)
    if node.kind == "double" and "integer64" in node.classes:
        values = values.view(np.int64)
        missing = values == _NA_INTEGER64
    elif node.kind in ("logical", "integer"):
        missing = values == NA_INTEGER
    else:
        return _with_quiet_nan(values), None
    return values != 0 if node.kind == "logical" else values, missing if missing.any() else None


def _with_quiet_nan(values: np.ndarray) -> np.ndarray:
    """R's NA is a signalling NaN, which would make NumPy warn at each operation."""
    if values.dtype.kind in "fc":
        values[np.isnan(values)] = np.nan
    return values


def column(node: Node) -> Any:
    """A vector, a factor or a run-length encoding of either."""
    if node.class_name == "Rle":
        return _repeated(node)
    if node.kind == "character":
        has_missing = None in node.values
        return pd.array(node.values, "string") if has_missing else np.array(node.values, object)
    if node.kind not in NUMERIC_KINDS:
        raise unsupported(node)
    if "factor" in node.classes:
        return _factor(node)
    if "Date" in node.classes or "POSIXct" in node.classes:
        with np.errstate(over="ignore"):
            return _times(numbers(node) * (86_400.0 if "Date" in node.classes else 1.0))
    values, missing = _values_and_missing(node)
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
    codes, levels = node.expect("integer"), node.strings("levels") or []
    is_missing = codes == NA_INTEGER
    if not (is_missing | ((codes >= 1) & (codes <= len(levels)))).all():
        raise FormatError(f"is a factor with codes outside its {len(levels):,} levels")
    # R allows NA as a level, and old versions allowed repeated levels.
    positions, categories = pd.factorize(np.array(levels, object))
    recoded = np.array([-1, *positions])[np.where(is_missing, 0, codes)]
    return pd.Categorical.from_codes(recoded, categories, ordered="ordered" in node.classes)


def _repeated(node: Node) -> Any:
    lengths = node["lengths"].expect("integer", "double")
    if not (lengths >= 0).all():
        raise FormatError("has a run of negative length")
    node.bounded(lengths.sum(dtype=np.float64))
    return column(node["values"]).repeat(lengths.astype(np.int64))


def shape_of(node: Node) -> tuple[int, ...]:
    """From a `dim` attribute or `Dim` slot."""
    return tuple(node.bounded(length) for length in node.expect("integer").tolist())


def dense(values: Node, shape: tuple[int, ...]) -> np.ndarray:
    is_text = values.kind == "character" or "factor" in values.classes
    flat = (
        pd.Series(column(values)).to_numpy(object, na_value=np.nan) if is_text else numbers(values)
    )
    if flat.size != np.prod(shape, dtype=object):
        raise FormatError(f"has {flat.size:,} values for the shape {shape}")
    return flat.reshape(shape, order="F")
