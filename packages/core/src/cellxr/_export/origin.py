"""How a dataset relates to the files that it came from."""

from __future__ import annotations

from collections.abc import Iterator

import xarray as xr

from cellxr._array.array import Array, pieces, walk
from cellxr._array.positions import is_span, is_whole
from cellxr._registry.handle import DatasetHandle
from cellxr._registry.stored import Stored
from cellxr._xarray.inputs import AXES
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
    return any(_is_selected(*found) for dim in AXES for found in _trees_along(dataset, dim))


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
