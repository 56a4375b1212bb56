"""Lazy pandas arrays from their stored parts: categoricals and nullables."""

from __future__ import annotations

from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import Array, DeferredCategories, StoredArray, combine

#: R's missing integer.
R_NA = -(2**31)
#: Opening reads up to this many categories of a column.
EAGER_CATEGORIES = 10_000


def categorical(codes: Array, categories: Any, ordered: bool, name: str) -> Array:
    """`categories` is in memory, or an `Array`, which is read on first use.

    Repeated categories become one, and a missing category a missing value: R allows both.
    """
    _require(codes, "iu", name, "codes")
    if len(shape := getattr(categories, "shape", ())) > 1:
        raise FormatError(f"categories cannot have shape {shape}", element=name)

    @cache
    def table() -> tuple[pd.CategoricalDtype, int, np.ndarray | None]:
        """The dtype, the number of stored categories, and their new codes if those differ."""
        values = categories.load() if isinstance(categories, Array) else categories
        stored = pd.Index(values if np.ndim(values) else np.reshape(values, 1))
        if stored.is_unique and not stored.hasnans:
            return pd.CategoricalDtype(stored, ordered), len(stored), None
        distinct = stored.dropna().unique()
        renumbered = np.append(distinct.get_indexer(stored), -1)
        return pd.CategoricalDtype(distinct, ordered), len(stored), renumbered

    def decode(values: Any) -> pd.Categorical:
        dtype, count, renumbered = table()
        numbers = _checked_codes(values, count, name)
        numbers = numbers if renumbered is None else renumbered[numbers]
        return pd.Categorical.from_codes(numbers, dtype=dtype, validate=False)

    is_long = isinstance(categories, Array)
    dtype = DeferredCategories(lambda: table()[0]) if is_long else table()[0]
    return _combined([codes], decode, dtype, name)


def loaded_if_short(categories: Array) -> Any:
    return categories if max(categories.shape, default=0) > EAGER_CATEGORIES else categories.load()


def _checked_codes(codes: Any, count: int, name: str) -> np.ndarray:
    if not isinstance(codes, np.ndarray):
        codes = codes.to_numpy(np.int64, na_value=-1)
    if codes.dtype == np.int32:
        codes = np.where(codes == R_NA, -1, codes)
    if codes.size and not (codes.min() >= -1 and codes.max() < count):
        wrong = codes[(codes < -1) | (codes >= count)][0]
        raise FormatError(f"has the code {wrong}, but only {count} categories", element=name)
    return codes if codes.dtype.kind == "i" else codes.astype(np.int64)


def nullable_integer(values: Array, mask: Array, name: str) -> Array:
    _require(values, "iu", name, "values")
    stored = values.dtype if values.dtype.kind in "iu" else np.dtype(np.int64)

    def build(numbers: np.ndarray, missing: np.ndarray) -> Any:
        return pd.arrays.IntegerArray(numbers.astype(stored, copy=False), missing)

    return _masked(values, mask, build, pd.array(np.empty(0, stored)).dtype, name)


def nullable_boolean(values: StoredArray, mask: Array, name: str) -> Array:
    _require(values, "biu", name, "values")

    def build(flags: np.ndarray, missing: np.ndarray) -> Any:
        return pd.arrays.BooleanArray(flags != 0, missing | _is_na(values, flags))

    return _masked(values, mask, build, pd.BooleanDtype(), name)


def string_dtype(na_value: str | None, name: str) -> pd.StringDtype:
    if na_value not in (None, "NA", "NaN"):
        raise FormatError(f"has the unknown na-value {na_value!r}", element=name)
    return pd.StringDtype(na_value=np.nan if na_value == "NaN" else pd.NA)


def nullable_text(values: Array, mask: Array, dtype: Any, name: str) -> Array:
    """`dtype` is a pandas string dtype, or `object` with NaN for what is missing."""
    _require(values, "O", name, "values")

    def build(text: np.ndarray, missing: np.ndarray) -> Any:
        text = text.astype(object, copy=False)
        text[missing] = np.nan
        return text if isinstance(dtype, np.dtype) else pd.array(text, dtype)

    return _masked(values, mask, build, dtype, name)


def is_r_logical(array: StoredArray) -> bool:
    return array.enum is not None and set(array.enum) == {"FALSE", "TRUE", "NA"}


def logical(array: StoredArray) -> Array:
    """R's three-valued enumeration. pandas has a missing boolean along one axis only."""
    assert array.enum is not None
    true = array.enum["TRUE"]

    def decode(values: np.ndarray) -> Any:
        flags, missing = np.asarray(values == true), _is_na(array, values)
        if array.ndim == 1:
            return pd.arrays.BooleanArray(flags, missing)
        return np.where(missing, np.nan, flags.astype(object))

    return array.map(decode, pd.BooleanDtype() if array.ndim == 1 else object)


def _is_na(array: StoredArray, values: np.ndarray) -> np.ndarray:
    if array.enum is None or "NA" not in array.enum:
        return np.zeros(values.shape, bool)
    return np.asarray(values == array.enum["NA"])


def _masked(values: Array, mask: Array, build: Callable[..., Any], dtype: Any, name: str) -> Array:
    _require(mask, "biu", name, "mask")
    if mask.shape != values.shape:
        problem = f"has {values.shape[0]:,} values, but a mask of length {mask.shape[0]:,}"
        raise FormatError(problem, element=name)
    return _combined([values, mask], lambda found, flags: build(found, flags != 0), dtype, name)


def _combined(parts: list[Array], function: Callable[..., Any], dtype: Any, name: str) -> Array:
    array = combine(parts, function, dtype)
    array.name = name
    return array


def _require(part: Array, kinds: str, name: str, role: str) -> None:
    """Writers give an empty array any type."""
    if part.ndim != 1 or (part.dtype.kind not in kinds and part.shape != (0,)):
        problem = f"{role} cannot have shape {part.shape} and type {part.dtype}"
        raise FormatError(problem, element=name)
