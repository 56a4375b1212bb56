"""Dask arrays whose blocks stay sparse."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from itertools import pairwise
from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from cellxr._array.array import Array
from cellxr._array.runs import everything
from cellxr._array.values import sparse_dtype
from cellxr._base.errors import UsageError
from cellxr._compute.arrays import array_of
from cellxr._compute.mosaic import Mosaic
from cellxr._compute.tracing import BlockReader, is_dask
from cellxr._sparse import SparseArray
from cellxr._xarray.inputs import optional, source_of

Chunks = dict[Hashable, tuple[int, ...]]


def chunk(dataset: xr.Dataset, given: Mapping[Hashable, Any], block_bytes: int | str) -> xr.Dataset:
    optional("dask.array")
    budget, asked = _in_bytes(block_bytes), _checked(dataset, given)
    # Text, categories and nullable numbers stay outside dask, and lazy by themselves.
    numeric = {
        name: variable
        for name, variable in dataset.data_vars.variables.items()
        if variable.ndim and isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufc"
    }
    arrays = {name: array_of(v) for name, v in numeric.items() if v.ndim > 1}
    defaults = {} if asked else _by_stored_bytes(numeric, arrays, budget)
    chunked = {}
    for name, variable in numeric.items():
        array = arrays.get(name)
        scan_dim = variable.dims[0 if array is None else array.scan_axis]
        lengths = asked or {dim: own for dim, own in defaults.items() if dim == scan_dim}
        chunked[name] = _chunked(variable, array, lengths)
    return dataset.assign(chunked)


def _in_bytes(size: int | str) -> int:
    from dask.utils import parse_bytes

    try:
        if (count := parse_bytes(size)) > 0:
            return count
    except (ValueError, AttributeError):
        pass
    raise UsageError(f"block_bytes={size!r} is not a size", remedy="Give bytes, or '64MiB'.")


def _checked(dataset: xr.Dataset, given: Mapping[Hashable, Any]) -> Chunks:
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
) -> Chunks:
    """Arrays stored along one dimension share the chunks of the largest, so that they align."""
    chunks: Chunks = {}
    for name, array in arrays.items():
        dim = variables[name].dims[array.scan_axis]
        lengths = tuple(np.diff(array.block_edges(everything(array.shape), budget)).tolist())
        chunks[dim] = max(chunks.get(dim, ()), lengths or (0,), key=len)
    return chunks


def _chunked(variable: xr.Variable, array: Array | None, lengths: Chunks) -> xr.Variable:
    if isinstance(array, Mosaic):
        chunks = tuple(lengths.get(dim, (size,)) for dim, size in variable.sizes.items())
        return variable.copy(deep=False, data=_dask_array(array, chunks))
    own = {
        dim: lengths.get(dim, -1)
        for dim in variable.dims
        if dim in lengths or not is_dask(variable)
    }
    return variable.chunk(own)


def _dask_array(mosaic: Mosaic, chunks: tuple[tuple[int, ...], ...]) -> Any:
    import dask.array as da
    from dask.base import tokenize

    name = f"cellxr-{tokenize(mosaic, chunks)}"
    rows, columns = (
        [slice(*ends) for ends in pairwise(np.cumsum([0, *own]).tolist())] for own in chunks
    )
    is_sparse, scan_axis = mosaic.is_sparse, mosaic.scan_axis
    graph = {
        (name, i, j): (BlockReader(mosaic.take(row, column), is_sparse, scan_axis),)
        for i, row in enumerate(rows)
        for j, column in enumerate(columns)
    }
    meta: Any = np.empty((0, 0), mosaic.dtype)
    if is_sparse:
        meta = SparseArray(sp.csr_array((0, 0), dtype=sparse_dtype(mosaic.dtype)))
    return da.Array(graph, name, chunks, meta=meta)
