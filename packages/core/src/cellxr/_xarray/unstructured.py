"""`uns` as Datasets: mappings and tables are groups, arrays variables, and the rest attributes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._array.values import is_sparse
from cellxr._base.errors import printable
from cellxr._model.names import claim, printable_attrs, respelled
from cellxr._xarray.columns import ColumnVariable


def node_name(name: str) -> str:
    """A DataTree reads these as paths, and prints them as they are."""
    return printable(name).replace("/", "_") if name not in ("", ".", "..") else f"_{name}"


def uns_groups(uns: Mapping[str, Any], path: str, file: str) -> dict[str, xr.Dataset]:
    groups = {path: xr.Dataset()}
    variables, attrs = {}, {}
    names = respelled(uns, node_name)
    taken = set(names.values())
    for name, value in uns.items():
        own = names[name]
        if isinstance(value, pd.DataFrame):
            groups[f"{path}/{own}"] = _table(dict(value.items()), value.index)
        elif isinstance(value, np.ndarray) and value.dtype.names and value.ndim == 1:
            groups[f"{path}/{own}"] = _table({field: value[field] for field in value.dtype.names})
        elif isinstance(value, Mapping):
            groups |= uns_groups(value, f"{path}/{own}", file)
        elif _is_array(value):
            dims = [claim(f"{own}_dim", taken) for _ in value.shape]
            variables[own] = _variable(dims, value)
        else:
            attrs[name] = value[()] if isinstance(value, np.ndarray) else value
    groups[path] = xr.Dataset(variables, attrs=printable_attrs(attrs, file, path))
    return groups


def _is_array(value: Any) -> bool:
    kinds = np.ndarray | pd.api.extensions.ExtensionArray
    return is_sparse(value) or (isinstance(value, kinds) and value.ndim > 0)


def _variable(dims: list[str], values: Any) -> xr.Variable:
    kind = ColumnVariable if isinstance(values.dtype, pd.CategoricalDtype) else xr.Variable
    return kind(dims, _holdable(values))


def _holdable(values: Any) -> Any:
    if is_sparse(values):
        from cellxr._sparse import SparseArray

        return SparseArray(values)
    if isinstance(values.dtype, pd.StringDtype):
        return values.to_numpy(object, na_value=np.nan)
    return values


def _table(columns: Mapping[Any, Any], index: pd.Index | None = None) -> xr.Dataset:
    names = respelled(map(str, columns))
    taken = set(names.values())
    row = claim("row", taken)
    variables = {}
    for name, values in columns.items():
        own = names[str(name)]
        dims = [row, *(claim(f"{own}_dim", taken) for _ in values.shape[1:])]
        variables[own] = _variable(dims, values)
    return xr.Dataset(variables, {} if index is None else {row: index.to_numpy()})
