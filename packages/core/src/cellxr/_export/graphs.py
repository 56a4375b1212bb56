"""Making a graph square again after cells or genes were selected on its first axis only."""

from __future__ import annotations

from collections.abc import Hashable

import pandas as pd
import xarray as xr

from cellxr._array.array import Array
from cellxr._array.views import as_indices
from cellxr._base.report import warn
from cellxr._compute.arrays import array_of
from cellxr._compute.mosaic import Mosaic, Piece
from cellxr._xarray.inputs import source_of


def square_graph(dataset: xr.Dataset, name: Hashable, variable: xr.Variable) -> Array | None:
    """The graph with a column for each row, or None and a warning."""
    array, (dim, other) = array_of(variable), variable.dims
    if isinstance(array, Mosaic) and (square := _by_stored_positions(array)) is not None:
        return square
    rows, columns = dataset.indexes.get(dim), dataset.indexes.get(other)
    if rows is None or columns is None:
        if array.shape[0] == array.shape[1]:
            return array
    elif rows.equals(columns):
        return array
    # A repeated label may be the same barcode in two samples.
    elif rows.is_unique and columns.is_unique and ((ranks := columns.get_indexer(rows)) >= 0).all():
        return array.select(slice(None), ranks)
    message = f"left out: its {other} labels cannot be matched to the {dim} labels one to one"
    warn(source_of(dataset), str(name), message)
    return None


def _by_stored_positions(graph: Mosaic) -> Mosaic | None:
    """Positions in the file outlast relabelling, and no edge then joins two files."""
    if not graph.shape[0]:
        return graph.take(slice(None), slice(0))
    if sum(len(piece.places[0]) for piece in graph.filled) != graph.shape[0]:
        return None
    pieces: list[Piece] = []
    for piece in graph.filled:
        rows, columns = (as_indices(piece.stored(axis)) for axis in (0, 1))
        is_square = piece.lazy.element.address.slot in ("obsp", "varp")
        if not is_square or not pd.Index(rows).isin(columns).all():
            return None
        pieces.append(piece.with_axis(1, rows, piece.places[0]))
    return Mosaic(pieces, (graph.shape[0],) * 2, graph.dtype)
