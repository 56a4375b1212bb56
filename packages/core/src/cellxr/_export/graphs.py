"""Making a graph square again after cells or genes were selected on its first axis only."""

from __future__ import annotations

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._array.array import Array
from cellxr._array.joined import assembled, placed
from cellxr._base.report import warn
from cellxr._model.labels import unique_index
from cellxr._registry.handle import DatasetHandle
from cellxr._xarray.inputs import source_of
from cellxr._xarray.provenance import origins


def square_graph(
    dataset: xr.Dataset, name: Hashable, variable: xr.Variable, array: Array
) -> Array | None:
    """The graph with a column for each row, or None and a warning."""
    dim, other = variable.dims
    is_stored = variable.encoding.get("slot") in ("obsp", "varp")
    if not array.shape[0]:
        return array.select(slice(None), slice(0))
    if is_stored and (square := _by_origins(dataset, array, dim, other)) is not None:
        return square
    rows, columns = dataset.indexes.get(dim), dataset.indexes.get(other)
    if rows is None or columns is None:
        if array.shape[0] == array.shape[1]:
            return array
    elif rows.equals(columns):
        return array
    # A repeated label may be the same barcode in two samples.
    elif rows.is_unique and (ranks := _ranks(rows, columns)) is not None:
        return array.select(slice(None), ranks)
    message = f"left out: its {other} labels cannot be matched to the {dim} labels one to one"
    warn(source_of(dataset), str(name), message)
    return None


def _by_origins(dataset: xr.Dataset, graph: Array, dim: Hashable, other: Hashable) -> Array | None:
    """Positions in the file outlast relabelling, and no edge then joins two files."""
    rows, parts = origins(dataset, dim), []
    columns: Mapping[DatasetHandle, np.ndarray] = origins(dataset, other) or {}
    for handle, stored in (rows or {}).items():
        places = np.flatnonzero(stored >= 0)
        if handle in columns:
            ranks = _ranks(stored[places], pd.Index(columns[handle]))
        elif other in dataset.indexes:  # xarray aligned this file's columns by their labels
            ranks = _ranks(
                unique_index(handle.elements.labels(str(dim)))[0][stored[places]],
                dataset.indexes[other],
            )
        else:
            ranks = None
        if ranks is None:
            return None
        parts.append((placed(graph.select(places, ranks), 1, places, len(stored)), places))
    return assembled(parts, graph.dtype, is_sparse=graph.is_sparse) if parts else None


def _ranks(wanted: np.ndarray | pd.Index, among: pd.Index) -> np.ndarray | None:
    if not among.is_unique or ((ranks := among.get_indexer(wanted)) < 0).any():
        return None
    return ranks
