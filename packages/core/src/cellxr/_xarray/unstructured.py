"""`uns` as Datasets: mappings and tables are groups, arrays variables, and the rest attributes."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._base.errors import printable
from cellxr._container.values import is_sparse
from cellxr._model.names import claim, claim_printable, printable_attrs


def node_name(name: str) -> str:
    """A DataTree reads these as paths, and prints them as they are."""
    return printable(name).replace("/", "_") if name not in ("", ".", "..") else f"_{name}"


def uns_groups(uns: Mapping[str, Any], path: str) -> dict[str, xr.Dataset]:
    groups = {path: xr.Dataset()}
    variables, attrs = {}, {}
    taken = {name for name in uns if node_name(name) == name}
    for name, value in uns.items():
        own = name if node_name(name) == name else claim(node_name(name), taken)
        if isinstance(value, pd.DataFrame):
            groups[f"{path}/{own}"] = _table(dict(value.items()), value.index)
        elif isinstance(value, np.ndarray) and value.dtype.names and value.ndim == 1:
            groups[f"{path}/{own}"] = _table({field: value[field] for field in value.dtype.names})
        elif isinstance(value, Mapping):
            groups |= uns_groups(value, f"{path}/{own}")
        elif _is_array(value):
            dims = [claim(f"{own}_dim", taken) for _ in value.shape]
            variables[own] = xr.Variable(dims, _holdable(value))
        else:
            attrs[name] = value[()] if isinstance(value, np.ndarray) else value
    groups[path] = xr.Dataset(variables, attrs=printable_attrs(attrs, path))
    return groups


def _is_array(value: Any) -> bool:
    kinds = np.ndarray | pd.api.extensions.ExtensionArray
    return is_sparse(value) or (isinstance(value, kinds) and value.ndim > 0)


def _holdable(values: Any) -> Any:
    if is_sparse(values):
        from cellxr._sparse import SparseArray

        return SparseArray(values)
    if isinstance(values.dtype, pd.StringDtype):
        return values.to_numpy(object, na_value=np.nan)
    return values


def _table(columns: Mapping[Any, Any], index: pd.Index | None = None) -> xr.Dataset:
    taken = {str(name) for name in columns}
    row = claim("row", taken)
    variables = {}
    for name, values in columns.items():
        dims = [row, *(claim_printable(f"{name}_dim", taken) for _ in values.shape[1:])]
        own = str(name) if printable(str(name)) == str(name) else claim_printable(str(name), taken)
        variables[own] = xr.Variable(dims, _holdable(values))
    return xr.Dataset(variables, {} if index is None else {row: index.to_numpy()})
