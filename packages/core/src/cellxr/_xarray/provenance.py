"""Which sources a dataset reads, and which of their stored rows its cells are.

`Dataset.encoding` outlives concatenation and relabelling, and barcodes repeat between samples,
so neither it nor the labels prove anything. The trees of the variables and the indexes do.
"""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Mapping

import numpy as np
import xarray as xr

from cellxr._array.array import Array, Transposed, pieces
from cellxr._array.positions import Positions, as_indices, as_key
from cellxr._model.elements import DIMS
from cellxr._model.label_arrays import RememberedLabels
from cellxr._registry.handle import DatasetHandle, OpenedSource, sources_with_dask_names
from cellxr._registry.stored import Stored, sources_in
from cellxr._xarray.labels import label_tree
from cellxr._xarray.lazy import is_dask, tree_of


class Origins(Mapping[DatasetHandle, np.ndarray]):
    """For each dataset that supplies some of an axis: the stored position of each place, or -1."""

    def __init__(self, length: int) -> None:
        self._numbers: dict[DatasetHandle, int] = {}
        self._owners, self._stored = np.full(length, -1, np.int32), np.full(length, -1)

    def add(self, handle: DatasetHandle, stored: Positions, places: Positions) -> None:
        self._owners[as_key(places)] = self._numbers.setdefault(handle, len(self._numbers))
        self._stored[as_key(places)] = as_indices(stored)

    def __getitem__(self, handle: DatasetHandle) -> np.ndarray:
        return np.where(self._owners == self._numbers[handle], self._stored, -1)

    def __iter__(self) -> Iterator[DatasetHandle]:
        return iter(self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)

    def __eq__(self, other: object) -> bool:
        return (
            isinstance(other, Origins)
            and self._numbers == other._numbers
            and np.array_equal(self._owners, other._owners)
            and np.array_equal(self._stored, other._stored)
        )


def handle_of(dataset: xr.Dataset) -> DatasetHandle | None:
    """The dataset that was opened, or the first of those that xarray concatenated."""
    handle = dataset.encoding.get("cellxr")
    return handle if isinstance(handle, DatasetHandle) else None


def sources_of(dataset: xr.Dataset) -> list[OpenedSource]:
    variables = dataset.variables
    trees = [*map(tree_of, variables.values()), *(label_tree(dataset, name) for name in variables)]
    layers = {name for v in variables.values() if is_dask(v) for name in v.data.dask.layers}
    opened = [handle.opened] if (handle := handle_of(dataset)) else []
    lazy = sources_in(tree for tree in trees if tree is not None)
    return list(dict.fromkeys([*opened, *lazy, *sources_with_dask_names(layers)]))


def origins(dataset: xr.Dataset, dim: Hashable) -> Origins | None:
    """Where the cells or genes along `dim` are stored, or None if that is not certain.

    Lazy variables are asked first, since they outlast new labels.
    """
    kind, by_labels = str(dim).removesuffix("_2"), None
    if (labels := label_tree(dataset, dim)) is not None:
        by_labels = _origins(labels, 0, kind)
        if by_labels is None or len(by_labels) > 1:  # several files were joined
            return by_labels
    own, found = handle_of(dataset), None
    for variable in dataset.data_vars.variables.values():
        if dim not in variable.dims or (tree := tree_of(variable)) is None:
            continue
        rows = _origins(tree, variable.dims.index(dim), kind)
        if rows is None or (own is not None and own not in rows):
            continue  # computed, or assigned from another file
        if found is not None and found != rows:
            return None
        found = rows
    return by_labels if found is None else found


def _origins(tree: Array, axis: int, kind: str) -> Origins | None:
    found, parts = Origins(tree.shape[axis]), pieces(tree)
    if sum(len(piece.places[axis]) for piece in parts) != tree.shape[axis]:
        return None
    for leaf, key, places in parts:
        stored, stored_axis = (
            (leaf.base, leaf.axes[axis]) if isinstance(leaf, Transposed) else (leaf, axis)
        )
        while isinstance(stored, RememberedLabels):
            stored = stored.base
        if not isinstance(stored, Stored):
            return None
        slot, name, _ = stored.address
        dims = (name,) if slot == "index" else DIMS[slot]
        if stored_axis >= len(dims) or not dims[stored_axis].startswith(kind):
            return None
        found.add(stored.handle, key[axis], places[axis])
    return found
