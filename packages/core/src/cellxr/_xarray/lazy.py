"""The lazy array that xarray holds. Indexing composes keys; only loading reads."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from xarray.backends import BackendArray
from xarray.core import indexing

from cellxr._array.array import Array, Values
from cellxr._array.values import is_sparse
from cellxr._array.views import Positions, Selected, in_bounds, narrowed
from cellxr._base.errors import ChangedError
from cellxr._model.variables import Address
from cellxr._registry.handle import DatasetHandle
from cellxr._xarray.columns import LazyColumn, held

#: Scattered points of a dense array are read this many at a time, each batch as a rectangle.
POINTS_PER_BATCH = 2048


@dataclass(frozen=True)
class Element:
    """One stored array. It pickles without data."""

    handle: DatasetHandle
    address: Address
    sparse: bool | None
    shape: tuple[int, ...]

    @property
    def name(self) -> str:
        return "X" if self.address.slot == "X" else "/".join(filter(None, self.address))

    def array(self) -> Array:
        array = self.handle.array(self.address, self.sparse)
        if array.shape != self.shape:
            raise ChangedError("has changed shape", file=self.handle.label, element=self.name)
        return array


def shown_dtype(dtype: Any) -> Any:
    """xarray holds every pandas dtype but that of text."""
    return np.dtype(object) if isinstance(dtype, pd.StringDtype) else dtype


class LazyArray(indexing.ExplicitlyIndexedNDArrayMixin):
    """xarray's own lazy array turns a transposition into one index for each value."""

    __slots__ = ("_dtype", "element", "key", "order")

    def __init__(
        self,
        element: Element,
        dtype: Any,
        key: tuple[Positions, ...] | None = None,
        order: tuple[int, ...] | None = None,
    ) -> None:
        self.element, self._dtype = element, dtype
        #: The positions taken on each stored axis.
        self.key = tuple(range(length) for length in element.shape) if key is None else key
        #: The stored axes that remain, in the order shown.
        self.order = tuple(range(len(element.shape))) if order is None else order

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(self.key[axis]) for axis in self.order)  # type: ignore[arg-type]

    @property
    def dtype(self) -> Any:
        is_pandas_scalar = not self.order and not isinstance(self._dtype, np.dtype)
        return np.dtype(object) if is_pandas_scalar else self._dtype

    def select(self, parts: tuple[Any, ...]) -> LazyArray:
        key = list(self.key)
        for axis, part in zip(self.order, parts, strict=True):
            key[axis] = narrowed(key[axis], part)
        order = tuple(axis for axis in self.order if not isinstance(key[axis], int))
        return LazyArray(self.element, self._dtype, tuple(key), order)

    def __getitem__(self, indexer: Any) -> LazyArray:
        return self.select(indexing.expanded_indexer(indexer.tuple, self.ndim))

    _oindex_get = __getitem__  # type: ignore[assignment]

    def _vindex_get(self, indexer: Any) -> Any:
        if self.ndim == 1 and np.ndim(indexer.tuple[0]) == 1:
            return self.select(indexer.tuple)
        return indexing.LazilyVectorizedIndexedArray(_Points(self), indexer)  # type: ignore[arg-type]

    def transpose(self, order: Any) -> LazyArray:
        return LazyArray(self.element, self._dtype, self.key, tuple(self.order[i] for i in order))

    def view(self) -> Array:
        """The selection as a lazy `Array`, with its axes in their stored order."""
        return Selected(self.element.array(), self.key)

    def read(self) -> Values:
        """The values as NumPy, pandas or scipy holds them."""
        values = self.element.handle.guarded(self.element.name, lambda: self.view().load())
        axes = [sorted(self.order).index(axis) for axis in self.order]
        if axes != sorted(axes):
            values = values.T if is_sparse(values) else values.transpose(axes)
        if isinstance(values.dtype, pd.StringDtype):
            return values.to_numpy(object, na_value=np.nan)
        return np.array(np.nan, object) if values.ndim == 0 and values[()] is pd.NA else values

    def get_duck_array(self) -> Any:
        values = self.read()
        if is_sparse(values):
            from cellxr._sparse import SparseArray, densify

            return densify(values) if self.element.sparse is False else SparseArray._wrap(values)
        return held(values)

    async def async_get_duck_array(self) -> Any:
        import asyncio

        return await asyncio.to_thread(self.get_duck_array)

    def __deepcopy__(self, memo: object) -> LazyArray:
        return self

    def __repr__(self) -> str:
        return f"<lazy {self.element.name} {self.shape} of {self.element.handle.label!r}>"


class _Points(BackendArray):
    """Pointwise indexing, for xarray's lazy vectorised array."""

    def __init__(self, array: LazyArray) -> None:
        self.array, self.shape = array, array.shape
        self.dtype = array.dtype if isinstance(array.dtype, np.dtype) else np.dtype(object)

    def __getitem__(self, indexer: Any) -> np.ndarray:
        broadcast = np.broadcast_arrays(*indexer.tuple)
        points = [in_bounds(p.ravel(), n) for p, n in zip(broadcast, self.shape, strict=True)]
        out = np.empty(len(points[0]), self.dtype)
        for batch in self._batches(points):
            unique, ranks = zip(
                *(np.unique(p[batch], return_inverse=True) for p in points), strict=True
            )
            block = self.array.select(unique).read()
            out[batch] = block[ranks] if is_sparse(block) else np.asarray(block, self.dtype)[ranks]
        return out.reshape(broadcast[0].shape)

    def _batches(self, points: list[np.ndarray]) -> list[Any]:
        if not (count := len(points[0])):
            return []
        rectangle = np.prod([float(len(np.unique(p))) for p in points])
        if rectangle <= max(POINTS_PER_BATCH**2, 4 * count) or self.array.element.array().is_sparse:
            return [slice(None)]
        stored_first = points[int(np.argmin(self.array.order))]
        return np.array_split(
            np.argsort(stored_first, kind="stable"), -(-count // POINTS_PER_BATCH)
        )


def lazy_array_of(variable: Any) -> LazyArray | None:
    """The lazy array inside a variable that has been neither loaded nor computed with."""
    data = variable._data
    while isinstance(data, indexing.MemoryCachedArray | indexing.CopyOnWriteArray):
        data = data.array
    if isinstance(data, LazyColumn) and len(data.parts) == 1 and data.parts[0].dtype == data.dtype:
        data = data.parts[0]
    return data if isinstance(data, LazyArray) else None
