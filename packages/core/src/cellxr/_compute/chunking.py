"""Dask arrays whose blocks stay sparse."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from cellxr._array.array import Array, selected
from cellxr._array.blocks import edges
from cellxr._array.positions import spans
from cellxr._array.values import sparse_dtype
from cellxr._base.errors import UsageError
from cellxr._base.settings import in_bytes
from cellxr._sparse import SparseArray
from cellxr._xarray.inputs import optional, source_of
from cellxr._xarray.lazy import LazyArray, dask_name, is_dask, tree_of
from cellxr._xarray.trees import array_of, block_values, sparse_axis_of

#: The lengths of the chunks, by dimension.
Lengths = dict[Hashable, tuple[int, ...]]


def chunk(dataset: xr.Dataset, given: Mapping[Hashable, Any], block_bytes: int | str) -> xr.Dataset:
    optional("dask.array")
    budget, asked = in_bytes(block_bytes, "block_bytes"), _checked(dataset, given)
    # Text, categories and nullable numbers stay outside dask, and lazy by themselves.
    numeric = {
        name: variable
        for name, variable in dataset.data_vars.variables.items()
        if variable.ndim and isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufc"
    }
    arrays = {name: array_of(v) for name, v in numeric.items() if v.ndim > 1 and not is_dask(v)}
    defaults = {} if asked else _by_stored_bytes(numeric, arrays, budget)
    chunked = {}
    for name, variable in numeric.items():
        array = arrays.get(name)
        scan_dim = variable.dims[0 if array is None else array.scan_axis]
        shared = {dim: own for dim, own in defaults.items() if dim == scan_dim}
        lengths = asked or ({} if is_dask(variable) and variable.ndim > 1 else shared)
        chunked[name] = _chunked(variable, lengths)
    return dataset.assign(chunked)


def _checked(dataset: xr.Dataset, given: Mapping[Hashable, Any]) -> Lengths:
    from dask.array.core import normalize_chunks

    chunks, file = {}, source_of(dataset)
    for dim, lengths in given.items():
        if dim not in dataset.dims:
            remedy = f"Choose from: {', '.join(map(str, dataset.dims))}."
            raise UsageError(f"there is no dimension {dim!r}", file=file, remedy=remedy)
        size, own = dataset.sizes[dim], np.asarray(lengths)
        is_valid = own.dtype.kind in "iu" and (
            (own > 0 or own == -1) if own.ndim == 0 else own.sum() == size and own.min() >= 0
        )
        if not is_valid:
            remedy = f"Give a length, lengths that add up to {size:,}, or -1."
            raise UsageError(f"cannot cut {dim} into {lengths!r}", file=file, remedy=remedy)
        chunks[dim] = normalize_chunks((own.tolist(),), (size,))[0]
    return chunks


def _by_stored_bytes(
    variables: Mapping[Hashable, xr.Variable], arrays: Mapping[Hashable, Array], budget: int
) -> Lengths:
    """Arrays stored along one dimension share the chunks of the largest, so that they align."""
    chunks: Lengths = {}
    for name, array in arrays.items():
        dim = variables[name].dims[array.scan_axis]
        lengths = tuple(np.diff(edges(array, budget)).tolist())
        chunks[dim] = max(chunks.get(dim, ()), lengths or (0,), key=len)
    return chunks


def _chunked(variable: xr.Variable, lengths: Lengths) -> xr.Variable:
    if variable.ndim == 2 and (tree := tree_of(variable)) is not None:
        chunks = tuple(lengths.get(dim, (size,)) for dim, size in variable.sizes.items())
        return variable.copy(deep=False, data=_dask_array(tree, chunks))
    if not is_dask(variable):
        return variable.chunk({dim: lengths.get(dim, -1) for dim in variable.dims})
    if (axis := sparse_axis_of(variable)) is not None and isinstance(
        variable.data._meta, np.ndarray
    ):
        data = variable.data.map_blocks(_made_sparse, axis, meta=_empty_sparse(variable.dtype))
        variable = variable.copy(deep=False, data=data)
    return variable.chunk({dim: lengths[dim] for dim in variable.dims if dim in lengths})


def _dask_array(tree: Array, chunks: tuple[tuple[int, ...], ...]) -> Any:
    import dask.array as da

    name = dask_name(tree)
    # Bound with `partial`, or dask would search the tree for keys.
    graph = {
        (name, i, j): (partial(_loaded, selected(tree, (rows, columns))),)
        for (i, rows), (j, columns) in product(*(enumerate(spans(own)) for own in chunks))
    }
    meta = _empty_sparse(tree.dtype) if tree.is_sparse else np.empty((0, 0), tree.dtype)
    return da.Array(graph, name, chunks, meta=meta)


def _loaded(tree: Array) -> Any:
    return LazyArray(tree).get_duck_array()


def _made_sparse(block: np.ndarray, axis: int) -> SparseArray:
    return SparseArray(block_values(block, axis))


def _empty_sparse(dtype: np.dtype) -> SparseArray:
    return SparseArray(sp.csr_array((0, 0), dtype=sparse_dtype(dtype)))
