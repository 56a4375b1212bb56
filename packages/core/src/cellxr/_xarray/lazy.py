"""The wrapper in which xarray holds an expression tree. Indexing selects; only loading reads."""

from __future__ import annotations

import uuid
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from cellxr._array.array import Array, transposed
from cellxr._array.positions import in_bounds
from cellxr._array.values import is_sparse
from cellxr._registry.stored import sources_in

#: Scattered points of a dense array are read this many at a time, each batch as a rectangle.
POINTS_PER_BATCH = 2048


class LazyArray(indexing.ExplicitlyIndexedNDArrayMixin):
    """xarray's own lazy array would turn a transposition into one index for each value."""

    __slots__ = ("tree",)

    def __init__(self, tree: Array) -> None:
        self.tree = tree

    @property
    def shape(self) -> tuple[int, ...]:
        return self.tree.shape

    @property
    def dtype(self) -> Any:
        is_pandas_scalar = not self.shape and not isinstance(self.tree.dtype, np.dtype)
        return np.dtype(object) if is_pandas_scalar else self.tree.dtype

    def __getitem__(self, indexer: Any) -> LazyArray:
        return LazyArray(self.tree.select(*indexer.tuple))

    _oindex_get = __getitem__  # type: ignore[assignment]

    def _vindex_get(self, indexer: Any) -> Any:
        if self.ndim == 1 and np.ndim(indexer.tuple[0]) == 1:
            return self[indexer]
        return indexing.LazilyVectorizedIndexedArray(_Points(self.tree), indexer)  # type: ignore[arg-type]

    def transpose(self, order: Any) -> LazyArray:
        return LazyArray(transposed(self.tree, order))

    def get_duck_array(self) -> Any:
        values = self.tree.load()
        if is_sparse(values):
            from cellxr._sparse import wrap_canonical

            return wrap_canonical(values)
        return np.array(np.nan, object) if values.ndim == 0 and values[()] is pd.NA else values

    async def async_get_duck_array(self) -> Any:
        import asyncio

        return await asyncio.to_thread(self.get_duck_array)

    def __deepcopy__(self, memo: object) -> LazyArray:
        return self

    def __repr__(self) -> str:
        return f"LazyArray({self.tree!r})"


class _Points(BackendArray):
    """Pointwise indexing, for xarray's lazy vectorised array."""

    def __init__(self, tree: Array) -> None:
        self.tree, self.shape = tree, tree.shape
        self.dtype = tree.dtype if isinstance(tree.dtype, np.dtype) else np.dtype(object)

    def __getitem__(self, indexer: Any) -> np.ndarray:
        broadcast = np.broadcast_arrays(*indexer.tuple)
        points = [in_bounds(p.ravel(), n) for p, n in zip(broadcast, self.shape, strict=True)]
        out = np.empty(len(points[0]), self.dtype)
        for batch in self._batches(points):
            unique, ranks = zip(
                *(np.unique(p[batch], return_inverse=True) for p in points), strict=True
            )
            block = self.tree.select(*unique).load()
            out[batch] = block[ranks] if is_sparse(block) else np.asarray(block, self.dtype)[ranks]
        return out.reshape(broadcast[0].shape)

    def _batches(self, points: list[np.ndarray]) -> list[Any]:
        if not (count := len(points[0])):
            return []
        rectangle = np.prod([float(len(np.unique(p))) for p in points])
        if rectangle <= max(POINTS_PER_BATCH**2, 4 * count) or self.tree.is_sparse:
            return [slice(None)]
        in_stored_order = np.argsort(points[self.tree.scan_axis], kind="stable")
        return np.array_split(in_stored_order, -(-count // POINTS_PER_BATCH))


class Wrapper:
    """Marks our own classes that hold a `LazyArray`, or the values that it gave, as `inner`."""

    inner: Any


def unwrapped(data: Any) -> Any:
    """What lies inside our wrappers, and those that xarray adds for caching and assignment."""
    while isinstance(data, Wrapper | indexing.MemoryCachedArray | indexing.CopyOnWriteArray):
        data = data.inner if isinstance(data, Wrapper) else data.array
    return data


def tree_of(variable: xr.Variable) -> Array | None:
    """The tree of a variable that has been neither loaded nor computed with."""
    data = unwrapped(variable._data)
    return data.tree if isinstance(data, LazyArray) else None


def is_dask(variable: xr.Variable) -> bool:
    return hasattr(type(variable._data), "__dask_graph__")


def dask_name(tree: Array) -> str:
    """A name for a new dask array, by which its sources will know it in any later graph.

    It is never used twice, so no cluster can serve results from another version of a file.
    """
    name = f"cellxr-{uuid.uuid4().hex}"
    for source in sources_in([tree]):
        source.dask_names.add(name)
    return name


class LazyVariable(xr.Variable):
    """A variable that streams its reductions, and tells its sources when it goes to dask."""

    __slots__ = ()

    def reduce(  # type: ignore[override]
        self,
        func: Any,
        dim: Any = None,
        axis: Any = None,
        keep_attrs: bool | None = None,
        keepdims: bool = False,
        **options: Any,
    ) -> Any:
        from cellxr._xarray.reductions import can_stream, reduce_in_blocks  # imports scipy

        tree = tree_of(self)
        if tree is None or not can_stream(tree, func, options):
            return super().reduce(func, dim, axis, keep_attrs, keepdims, **options)

        def stream(_: Any, axis: Any = (0, 1)) -> Any:
            axes = tuple(sorted({number % 2 for number in np.atleast_1d(axis).tolist()}))
            return (
                reduce_in_blocks(tree, func, axes, options)
                if axes
                else func(self.data, axis=(), **options)
            )

        # xarray works out the dimensions and attributes, on a stand-in that takes no memory.
        stand_in = np.broadcast_to(np.zeros((), self.dtype), self.shape)
        plain = xr.Variable(self.dims, stand_in, self.attrs, fastpath=True)
        return plain.reduce(stream, dim, axis, keep_attrs, keepdims)

    def chunk(self, chunks: Any = {}, *args: Any, **options: Any) -> Any:  # noqa: B006
        plain, given = super().to_base_variable(), options.get("from_array_kwargs") or {}
        if (tree := tree_of(self)) is not None:
            plain = xr.Variable(self.dims, LazyArray(tree), self.attrs, self.encoding, True)
            if not args and options.get("name") is None:
                options["from_array_kwargs"] = {**given, "name": dask_name(tree)}
        return plain.chunk(chunks, *args, **options)

    def to_base_variable(self) -> Any:
        """xarray calls this in `isel`, to turn index variables into plain ones."""
        return self.copy(deep=False)
