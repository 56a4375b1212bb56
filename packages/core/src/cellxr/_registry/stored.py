"""The leaf of the expression tree: an array in a source, known by its address."""

from __future__ import annotations

from collections.abc import Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cellxr._array.array import Array, Node, walk
from cellxr._array.categories import DeferredCategories
from cellxr._array.runs import Selection
from cellxr._array.values import Values, cast
from cellxr._base.errors import ChangedError
from cellxr._model.variables import Address
from cellxr._registry.handle import DatasetHandle, OpenedSource


class Stored(Node):
    """A plugin's array, as a leaf of the expression tree.

    It pickles without data, names its file in errors, and notices if that file has changed.
    """

    def __init__(
        self, handle: DatasetHandle, address: Address, array: Array, sparse: bool | None = None
    ) -> None:
        self.inherit(array)
        self.inputs = ()  # a plugin's array need not pickle, so it is looked up for each read
        self.handle, self.address, self._sparse = handle, address, sparse
        if address.slot != "index":
            self.name = "X" if address.slot == "X" else "/".join(filter(None, address))
        self.stored_entries, self._grain = array.stored_entries, array.grain
        self._makes_dense = array.is_sparse and sparse is False
        self.is_sparse = array.is_sparse and not self._makes_dense
        if isinstance(array.dtype, DeferredCategories):
            self.dtype = DeferredCategories(
                partial(handle.guarded, self.name, array.dtype.resolved)
            )
        elif isinstance(array.dtype, pd.StringDtype):  # xarray holds every pandas dtype but this
            self.dtype = np.dtype(object)
            self.encoding = {"missing_text": "NA" if array.dtype.na_value is pd.NA else "NaN"}

    @property
    def grain(self) -> tuple[int, ...]:
        return self._grain

    @property
    def is_local(self) -> bool:
        location = self.handle.opened.location
        return location is not None and not location.place.is_remote

    def _array(self) -> Array:
        array = self.handle.array(self.address, self._sparse)
        if array.shape != self.shape:
            raise ChangedError("has changed shape", file=self.handle.label, element=self.name)
        return array

    def read(self, selection: Selection) -> Values:
        values = self.handle.guarded(self.name, lambda: self._array().read(selection))
        if self._makes_dense:
            from cellxr._sparse import densify

            return densify(values)
        return cast(values, self.dtype) if isinstance(values.dtype, pd.StringDtype) else values

    def slice_bytes(self, selection: Selection) -> Any:
        if not self.is_sparse:
            return super().slice_bytes(selection)
        return self.handle.guarded(self.name, lambda: self._array().slice_bytes(selection))


def sources_in(trees: Iterable[Array]) -> list[OpenedSource]:
    """The files and stores that these trees read."""
    leaves = (array for tree in trees for array in walk(tree) if isinstance(array, Stored))
    return list(dict.fromkeys(leaf.handle.opened for leaf in leaves))
