"""A column's values for the parts of xarray that know only NumPy's dtypes.

`where`, `.str`, `to_zarr`, `to_netcdf` and plotting fail on a categorical or nullable column, and
offer no hook. So a column looks at who is calling, and gives each of them a form that it takes.
"""

from __future__ import annotations

from typing import Any, Literal

import numpy as np
import pandas as pd

from cellxr._array.values import cast
from cellxr._base.errors import CellxrError, UsageError
from cellxr._xarray.printing import library_callers

Caller = Literal["where", "str", "file", "plot"]

#: A float64 holds every integer up to this one.
_MAX_EXACT = 2**53
#: The methods of `.str` that take a missing value as it is.
_TAKE_MISSING = ("repeat", "format", "__mod__")


def numpy_only_caller() -> Caller | None:
    """Which of those parts is running, if any."""
    found: Caller | None = None
    is_operand = False
    for module, function in library_callers():  # the outermost decides
        if module == "xarray.computation.apply_ufunc":
            is_operand |= function == "broadcast_compat_data"
        elif module == "xarray.computation.ops" and function == "where_method" and is_operand:
            found = "where"
        elif module == "xarray.core.accessor_str":
            found = None if function in _TAKE_MISSING else "str"
        elif module == "xarray.conventions" and function == "encode_dataset_coordinates":
            found = "file"
        elif module == "xarray.plot.dataarray_plot" and function == "hist":
            return None  # it leaves out missing values, so they must stay missing
        elif module.startswith("xarray.plot."):
            found = "plot"
    return found


def to_numpy(values: Any) -> np.ndarray:
    """Text as objects, and numbers as floats if any is missing. A missing value is NaN."""
    if isinstance(values, np.ndarray):
        return values
    plain = np.asarray(values)
    return cast(values, np.dtype(object)) if plain.dtype.hasobject else plain


def for_str(values: Any, name: str | None) -> np.ndarray:
    if missing := int(pd.isna(values).sum()):
        problem = f".str needs text in every place, but {missing:,} of the values are missing"
        remedy = 'Fill them first: .astype(object).fillna("").str'
        raise UsageError(problem, element=name, remedy=remedy)
    return to_numpy(values)


def for_file(values: Any, name: str | None) -> np.ndarray:
    plain, present = to_numpy(values), values[~pd.isna(values)]
    if len(present) == len(values):
        return plain
    present = np.asarray(present)
    if present.dtype.kind in "iu" and ((present > _MAX_EXACT) | (present < -_MAX_EXACT)).any():
        problem = "has missing values, so xarray would round its large integers to floats"
        remedy = "Fill them with fillna(), or write with cellxr.convert."
        raise UsageError(problem, element=name, remedy=remedy)
    return plain.astype(float) if present.dtype.kind in "biu" else plain


def for_plot(values: Any) -> np.ndarray:
    plain = to_numpy(values)
    is_labels = plain.dtype.hasobject and pd.api.types.infer_dtype(plain) in ("string", "boolean")
    return plain.astype(str) if is_labels else plain


class Repeated(np.ndarray):
    """A column that `where` may repeat, as a per-gene one for each cell, if that fits in memory."""

    def __array_function__(self, func: Any, types: Any, args: Any, kwargs: Any) -> Any:
        if func is np.where:
            from cellxr._sparse.densify_guard import check_fits_in_memory  # imports scipy

            try:
                check_fits_in_memory(np.broadcast_shapes(*map(np.shape, args)), self.dtype)
            except CellxrError as error:
                error.remedy = "where() repeats each column. Filter with ds.sel(cell=condition)."
                raise
        return super().__array_function__(func, types, args, kwargs)
