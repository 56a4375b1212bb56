"""How a dataset relates to the files that it came from."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import chain, islice

import pandas as pd
import xarray as xr

from cellxr._array.array import Array, pieces, walk
from cellxr._array.positions import is_span, is_whole
from cellxr._registry.handle import DatasetHandle
from cellxr._registry.stored import Stored
from cellxr._xarray.inputs import AXES, column_values
from cellxr._xarray.labels import label_tree
from cellxr._xarray.lazy import tree_of
from cellxr._xarray.provenance import handle_of


def handles_of(dataset: xr.Dataset) -> list[DatasetHandle]:
    """The stored datasets that it was opened from, or whose cells it still refers to."""
    if (handle := handle_of(dataset)) is not None:
        return [handle]
    leaves = (leaf for tree, _ in _trees_along(dataset, "cell") for leaf in walk(tree))
    return list(dict.fromkeys(leaf.handle for leaf in leaves if isinstance(leaf, Stored)))


def is_selection(dataset: xr.Dataset) -> bool:
    """Whether cells or genes are known to have been left out or put in another order."""
    handle = handle_of(dataset)
    if handle is not None and any(dataset.sizes[d] < handle.elements.length(d) for d in AXES):
        return True
    # Joining by gene moves and drops columns of the files, so the gene labels alone are asked.
    trees = chain(_trees_along(dataset, "cell"), islice(_trees_along(dataset, "gene"), 1))
    return any(_is_selected(*found) for found in trees) or (
        handle is None and _lacks_a_sample(dataset)
    )


def is_from_concat(dataset: xr.Dataset) -> bool:
    return handle_of(dataset) is None and "source" in dataset.encoding


def _lacks_a_sample(dataset: xr.Dataset) -> bool:
    """Whole samples of a `concat` leave no trace in the trees when they are left out."""
    labels = {"sample", *(str(dim).removesuffix("_name") for dim in dataset.dims)} - set(AXES)
    return label_tree(dataset, "cell") is not None and any(
        isinstance(variable.dtype, pd.CategoricalDtype)
        and not column_values(variable).value_counts().all()
        for name, variable in dataset.variables.items()
        if name in labels and variable.dims == ("cell",)
    )


def _trees_along(dataset: xr.Dataset, dim: str) -> Iterator[tuple[Array, int]]:
    if (labels := label_tree(dataset, dim)) is not None:
        yield labels, 0
    for variable in dataset.data_vars.variables.values():
        if dim in variable.dims and (tree := tree_of(variable)) is not None:
            yield tree, variable.dims.index(dim)


def _is_selected(tree: Array, axis: int) -> bool:
    return not all(
        is_whole(key[axis], leaf.shape[axis]) and is_span(places[axis])
        for leaf, key, places in pieces(tree)
    )
