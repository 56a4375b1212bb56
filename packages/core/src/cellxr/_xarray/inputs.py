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
from cellxr._base.report import warn
from cellxr._base.spelling import keyword
from cellxr._model.elements import DIMS
from cellxr._xarray.dataset import lazy_variable
from cellxr._xarray.labels import LabelIndex, unread_stored_labels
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
    dataset = _out_of_tree(dataset)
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


def _out_of_tree(dataset: xr.Dataset) -> xr.Dataset:
    """A node of a DataTree calls its own genes `raw_gene`, and inherits its parent's `gene`."""
    matrix = dataset.variables.get("X")
    if matrix is None or matrix.encoding.get("stored_dims") != AXES:
        return dataset
    for dim in set(AXES) - set(matrix.dims):
        own = [str(name) for name in matrix.dims if str(name).endswith(f"_{dim}")]
        if own and not any(dim in variable.dims for variable in dataset.data_vars.values()):
            names = {own[0]: dim, f"{own[0]}_2": f"{dim}_2"}
            renames = {old: new for old, new in names.items() if old in dataset.dims}
            dataset = dataset.drop_dims(list(renames.values()), errors="ignore").rename(renames)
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


def matrix_of(dataset: xr.Dataset, layer: Hashable | None, how: str | None = None) -> xr.Variable:
    """`X` or a layer, as cells by genes. `how` is the caller's way to choose another."""
    name, file = "X" if layer is None else layer, source_of(dataset)
    how = how or keyword("layer")
    matrices = [key for key, v in dataset.variables.items() if set(v.dims) == set(AXES)]
    if name not in matrices:
        choices = ", ".join(map(str, matrices))
        remedy = f"Choose {how} from: {choices}." if matrices else "This dataset has none."
        raise UsageError(f"{name!r} is not a matrix of cells by genes", file=file, remedy=remedy)
    variable = dataset.variables[name]
    if variable.dtype.kind not in "biuf":
        problem = f"holds {variable.dtype}, where real numbers are needed"
        raise UsageError(problem, file=file, element=str(name), remedy=f"Choose another {how}.")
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


def values_along(
    dataset: xr.Dataset, dim: str, given: Any, argument: str, *, may_lack: bool = False
) -> pd.Series:
    """One value for each cell or gene, from a variable's name or an array. Labels are honoured.

    With `may_lack`, a label that the array does not have gets a missing value.
    """
    file = source_of(dataset)
    if isinstance(given, str):
        return pd.Series(column_values(column_of(dataset, dim, given, argument)), name=given)
    if isinstance(given, xr.DataArray) and given.dims == (dim,):
        values = column_values(given.variable)
        given = pd.Series(values, given.indexes.get(dim), name=given.name)
    if isinstance(given, pd.Series) and not isinstance(given.index, pd.RangeIndex):
        given = _aligned(given, dataset, dim, argument, may_lack)
    length = dataset.sizes[dim]
    is_across = isinstance(given, xr.DataArray | xr.Variable) and given.dims != (dim,)
    if np.shape(given) != (length,) or is_across:
        problem = f"{argument} has shape {np.shape(given)}, but there are {length:,} {dim}s"
        raise UsageError(problem, file=file, remedy=f"Give a name, or one value for each {dim}.")
    return pd.Series(given).reset_index(drop=True)


def _aligned(
    values: pd.Series, dataset: xr.Dataset, dim: str, argument: str, may_lack: bool
) -> pd.Series:
    labels, file = dataset.get_index(dim), source_of(dataset)
    unread = unread_stored_labels(dataset, dim)
    # As from `obs()`, which has not read the other cells' labels either.
    is_plain = len(values) == len(labels) and not isinstance(values.index, LabelIndex)
    if is_plain and unread is not None and values.index.equals(pd.Index(unread.load())):
        return values
    if labels.equals(values.index):
        return values
    original = dataset.variables.get(f"{dim}_original")
    stored = labels if original is None or original.dims != (dim,) else pd.Index(original.values)
    is_mended = np.asarray(stored != labels)
    # `obs()` and `to_anndata()` give the labels as they are stored.
    has_stored_labels = is_mended.any() and not labels[is_mended].isin(values.index).any()
    if has_stored_labels and values.index.equals(stored):
        return values
    remedy = f"Index it by the labels in ds.{dim}, as unique_names=True does."
    problem = f"the labels of {argument} do not match those of the dataset"
    if not values.index.is_unique:
        raise UsageError(f"{problem}: some repeat", file=file, remedy=remedy)
    is_found = (ranks := values.index.get_indexer(labels)) >= 0
    if not (is_found.all() or (may_lack and is_found.any())):
        example = f"it has no {labels[~is_found][0]!r}"
        raise UsageError(f"{problem}: {example}", file=file, remedy=remedy)
    if has_stored_labels and (is_doubtful := stored[is_mended].isin(values.index)).any():
        shown, repeated = labels[is_mended][is_doubtful][0], stored[is_mended][is_doubtful][0]
        message = f"the file repeats {repeated!r}, and this is not taken to mean {shown!r}."
        warn(file, argument, f"{message} {remedy}")
    if is_found.all():
        return values.iloc[ranks]
    # As categories, integers and booleans keep their type beside a missing value.
    return pd.Series(pd.Categorical(values).take(ranks, allow_fill=True), name=values.name)


def index_coords(dataset: xr.Dataset, *dims: str) -> dict[str, Any]:
    return {dim: dataset.variables[dim] for dim in dims if dim in dataset.variables}
