"""Which rows of its source a dataset's cells are.

`Dataset.encoding` outlives concatenation and relabelling, and barcodes repeat between samples,
so neither it nor the labels prove anything by themselves.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import scipy.sparse as sp
import xarray as xr

from cellxr._array.blocks import map_blocks
from cellxr._array.runs import Runs, everything, replaced
from cellxr._array.views import as_indices
from cellxr._base.report import Report, collecting
from cellxr._compute.arrays import array_of
from cellxr._compute.mosaic import compact
from cellxr._compute.tracing import mosaic_of
from cellxr._registry.handle import DatasetHandle
from cellxr._xarray.dataset import Presentation, build_dataset
from cellxr._xarray.lazy import LazyArray, lazy_array_of

_SLOTS_BY_CELL = ("X", "obs", "layers", "obsm")


def handle_of(dataset: xr.Dataset) -> DatasetHandle | None:
    handle = dataset.encoding.get("cellxr")
    return handle if isinstance(handle, DatasetHandle) else None


def is_of_several_sources(dataset: xr.Dataset) -> bool:
    mosaic = mosaic_of(dataset.variables["X"]) if "X" in dataset.variables else None
    return mosaic is not None and len({piece.lazy.element.handle for piece in mosaic.pieces}) > 1


def source_rows(dataset: xr.Dataset, handle: DatasetHandle) -> Any:
    """Each cell's position in the source, as a range or an array, or None if that is in doubt."""
    if is_of_several_sources(dataset):
        return None
    found = [
        rows
        for variable in dataset.data_vars.variables.values()
        if "cell" in variable.dims and (rows := _lazy_rows(variable, handle)) is not None
    ]
    if not found:
        return _rows_by_label(dataset, handle)
    return compact(found[0]) if all(np.array_equal(found[0], rows) for rows in found) else None


def _lazy_rows(variable: xr.Variable, handle: DatasetHandle) -> np.ndarray | None:
    axis, mosaic = variable.dims.index("cell"), mosaic_of(variable)
    lazy: LazyArray | None = lazy_array_of(variable)
    if mosaic is not None and len(mosaic.pieces) == 1:
        lazy = mosaic.pieces[0].lazy
    if lazy is None or lazy.element.handle != handle or lazy.order[axis] != 0:
        return None
    is_by_cell = lazy.element.address.slot in _SLOTS_BY_CELL
    return as_indices(lazy.key[0]) if is_by_cell and lazy.shape == variable.shape else None


def _rows_by_label(dataset: xr.Dataset, handle: DatasetHandle) -> Any:
    """The rows that the labels name, if the matrices that were loaded are still those rows'."""
    if not {"cell", "gene"} <= set(dataset.indexes):
        return None
    gene_index = dataset.variables["gene"].encoding.get("stored_name")
    own_names = (handle.elements.content.gene_index_name, *handle.elements.mapping("var"))
    with collecting(Report(handle.label)):  # its warnings were given when it was first opened
        source = build_dataset(
            handle, Presentation(None, gene_index if gene_index in own_names else None)
        )
    ranks = {dim: source.indexes[dim].get_indexer(dataset.indexes[dim]) for dim in ("cell", "gene")}
    if any((own < 0).any() for own in ranks.values()):
        return None
    selected, is_proven = source.isel(ranks), np.zeros(dataset.sizes["cell"], bool)
    has_all_genes = len(np.unique(ranks["gene"])) == source.sizes["gene"]
    for variable in dataset.data_vars.variables.values():
        stored = selected.variables.get(variable.encoding.get("variable_name"))
        if stored is None or variable.encoding.get("slot") not in ("X", "layers", "obsm"):
            continue
        if (
            variable.ndim != 2
            or variable.dtype.kind not in "biufc"
            or variable.sizes != stored.sizes
        ):
            continue
        if (filled := _filled_rows_if_equal(stored, variable.transpose(*stored.dims))) is None:
            return None
        # Among a few genes, two different cells may well both have nothing.
        is_proven |= filled | (has_all_genes and "gene" in stored.dims)
    return compact(ranks["cell"]) if is_proven.all() else None


def _filled_rows_if_equal(stored: xr.Variable, loaded: xr.Variable) -> np.ndarray | None:
    """Which rows hold anything but zeros, or None if the two differ."""
    first, second = array_of(stored), array_of(loaded)
    filled = np.zeros(first.shape[0], bool)

    def compare(part: slice, block: Any) -> bool:
        span = Runs.span(part.start, part.stop)
        other = second.read(replaced(everything(first.shape), first.scan_axis, span))
        one, two = _non_zeros(block), _non_zeros(other)
        filled[np.flatnonzero(np.diff(one.indptr)) + (0 if first.scan_axis else part.start)] = True
        pairs = ((one.indptr, two.indptr), (one.indices, two.indices), (one.data, two.data))
        return all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    return filled if all(map_blocks(first, compare)) else None


def _non_zeros(block: Any) -> Any:
    matrix = sp.csr_array(block.astype(np.float32) if block.dtype == np.float16 else block)
    matrix.eliminate_zeros()
    return matrix
