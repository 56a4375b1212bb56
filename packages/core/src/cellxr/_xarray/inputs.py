"""What the methods of `Dataset.cellxr` need of a dataset, of their arguments and of packages."""

from __future__ import annotations

from collections.abc import Hashable
from difflib import get_close_matches
from importlib import import_module
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.core.extension_array import PandasExtensionArray

from cellxr._array.array import Transposed, transposed
from cellxr._base.errors import MissingPackageError, UsageError
from cellxr._model.elements import DIMS
from cellxr._xarray.dataset import lazy_variable
from cellxr._xarray.lazy import tree_of

AXES = ("cell", "gene")


def optional(module: str) -> Any:
    package = module.partition(".")[0]
    try:
        return import_module(module)
    except ModuleNotFoundError as error:
        if (error.name or "").partition(".")[0] != package:
            raise
        remedy = f'Run: pip install "cellxr[{package}]"'
        raise MissingPackageError(f"this needs {package}", remedy=remedy) from None


def source_of(dataset: xr.Dataset) -> str:
    return str(dataset.encoding.get("source", ""))


def with_both_axes(dataset: xr.Dataset) -> xr.Dataset:
    return with_axes(dataset, *AXES)


def with_axes(dataset: xr.Dataset, *dims: str) -> xr.Dataset:
    """Give back its dimension to a single cell or gene that was selected by a scalar."""
    for dim in dims:
        if dim in dataset.dims:
            continue
        if dim not in dataset.coords or dataset[dim].ndim:
            remedy = "Name its axes 'cell' and 'gene', with rename() or swap_dims()."
            problem = f"the dataset has no dimension {dim!r}"
            raise UsageError(problem, file=source_of(dataset), remedy=remedy)
        widened = {
            name: _widened(variable, dim)
            for name, variable in dataset.data_vars.variables.items()
            if name in ("X", f"{dim}_original")
            or dim in DIMS.get(variable.encoding.get("slot", ""), ())
        }
        labels = dataset.variables[dim].set_dims((dim,))
        dataset = dataset.drop_vars(dim).assign_coords({dim: labels}).assign(widened)
    return dataset


def _widened(variable: xr.Variable, dim: str) -> xr.Variable:
    """A lazy variable still has the axis in its tree, and so stays lazy and keeps its type."""
    tree, dims = tree_of(variable), (dim, *variable.dims)
    stored = variable.encoding.get("stored_dims", (dim,))
    if isinstance(tree, Transposed) and dim in stored and stored.index(dim) not in tree.axes:
        tree = transposed(tree.base, [stored.index(dim), *tree.axes])
        widened = lazy_variable(dims, tree, variable.encoding, cache=False)
        widened.attrs, widened.encoding = variable.attrs, variable.encoding
        return widened
    return variable.set_dims(dims)


def matrix_of(dataset: xr.Dataset, layer: Hashable | None) -> xr.Variable:
    """`X` or a layer, as cells by genes."""
    name, file = "X" if layer is None else layer, source_of(dataset)
    matrices = [key for key, v in dataset.variables.items() if set(v.dims) == set(AXES)]
    if name not in matrices:
        choices = ", ".join(map(str, matrices))
        remedy = f"Choose layer= from: {choices}." if matrices else "This dataset has none."
        raise UsageError(f"{name!r} is not a matrix of cells by genes", file=file, remedy=remedy)
    variable = dataset.variables[name]
    if variable.dtype.kind not in "biuf":
        problem = f"holds {variable.dtype}, where real numbers are needed"
        raise UsageError(problem, file=file, element=str(name), remedy="Choose another layer=.")
    return variable.transpose(*AXES)


def column_values(variable: xr.Variable) -> Any:
    """One dimension's values, as a NumPy array or a pandas one."""
    if isinstance(variable.dtype, np.dtype):
        return variable.values
    values = variable.data
    return values.array if isinstance(values, PandasExtensionArray) else values


def column_of(dataset: xr.Dataset, dim: str, name: Hashable, argument: str = "") -> xr.Variable:
    """The per-cell or per-gene variable of this name."""
    names = [key for key, variable in dataset.variables.items() if variable.dims == (dim,)]
    if name in names:
        return dataset.variables[name]
    choices = list(map(str, names))
    remedy = f"Choose from: {', '.join(choices)}." if choices else "This dataset has none."
    if nearest := get_close_matches(str(name), choices):
        remedy = f"Did you mean {' or '.join(map(repr, nearest))}? {remedy}"
    problem = f"{argument}{'=' if argument else ''}{name!r} is not a per-{dim} variable"
    raise UsageError(problem, file=source_of(dataset), remedy=remedy)


def values_along(dataset: xr.Dataset, dim: str, given: Any, argument: str) -> pd.Series:
    """One value for each cell or gene, from a variable's name or an array. Labels are honoured."""
    file = source_of(dataset)
    if isinstance(given, str):
        return pd.Series(column_values(column_of(dataset, dim, given, argument)), name=given)
    if isinstance(given, xr.DataArray) and given.dims == (dim,):
        values = column_values(given.variable)
        given = pd.Series(values, given.indexes.get(dim), name=given.name)
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = _aligned(given, dataset.get_index(dim), argument, file)
    length = dataset.sizes[dim]
    if np.shape(given) != (length,) or getattr(given, "dims", (dim,)) != (dim,):
        problem = f"{argument} has shape {np.shape(given)}, but there are {length:,} {dim}s"
        raise UsageError(problem, file=file, remedy=f"Give a name, or one value for each {dim}.")
    return pd.Series(given).reset_index(drop=True)


def _aligned(values: pd.Series, labels: pd.Index, argument: str, file: str) -> pd.Series:
    if values.index.equals(labels):
        return values
    if values.index.is_unique and ((ranks := values.index.get_indexer(labels)) >= 0).all():
        return values.iloc[ranks]
    problem = f"the labels of {argument} do not match those of the dataset"
    raise UsageError(problem, file=file, remedy="Pass its .values to match by position.")


def index_coords(dataset: xr.Dataset, *dims: str) -> dict[str, Any]:
    return {dim: dataset.variables[dim] for dim in dims if dim in dataset.variables}
