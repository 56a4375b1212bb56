"""Adds `spatial`, the per-cell columns and the scale factors to a dataset, joined by label."""

from __future__ import annotations

import json
import re
from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import Array, Content, DeferredArray, File, as_array, read_text, skipping, warn

from cellxr_tenx._spatial.files import SpatialFiles
from cellxr_tenx._spatial.tables import read_table

#: With more cells the positions are read on first use, as the labels are.
MAX_CELLS_JOINED_AT_ONCE = 100_000
_VISIUM_XY = ["pxl_col_in_fullres", "pxl_row_in_fullres"]
_XENIUM_XY = ["x_centroid", "y_centroid"]
_WHOLE_NUMBERS = re.compile(r"in_tissue|array_(row|col)|.*_counts?")


def with_positions(content: Content, find: Callable[[], SpatialFiles | None]) -> Content:
    """A table that cannot be read is skipped with a warning, since the counts do not need it."""
    if isinstance(content.cells, int) or (files := find()) is None:
        return content
    file = files.folder.file(files.positions)
    with skipping(file.label, "spatial"):
        xy = _VISIUM_XY if files.is_visium else _XENIUM_XY
        columns, spatial = _elements(file, as_array(content.cells), xy)
        obs, obsm = columns | content.obs, content.obsm | {"spatial": spatial}
        content = replace(content, obs=obs, obsm=obsm)
    if files.scale_factors is not None:
        scales = partial(_scale_factors, files.folder.file(files.scale_factors), content.attrs)
        content = replace(content, uns=content.uns | {"spatial": scales})
    return content


def _elements(file: File, cells: Array, xy: list[str]) -> tuple[dict[str, Any], Any]:
    count = cells.shape[0]
    if count <= MAX_CELLS_JOINED_AT_ONCE:
        table = _joined(file, cells, xy)
        return {str(name): _values(table[name]) for name in table}, _coordinates(table, xy)
    start = _checked(read_table(file, only_start=True), xy, file)
    joined = cache(partial(_joined, file, cells, xy))

    def column(name: str) -> Array:
        # The type must be known now, and hold whatever the later rows have.
        is_text = start[name].dtype.kind not in "iuf"
        dtype: Any = pd.Int64Dtype() if _WHOLE_NUMBERS.fullmatch(name) else np.float64
        dtype = object if is_text else dtype
        return DeferredArray((count,), dtype, lambda: _values(joined()[name].astype(dtype)))

    spatial = DeferredArray((count, 2), np.float64, lambda: _coordinates(joined(), xy))
    return {str(name): column(str(name)) for name in start}, spatial


def _checked(table: pd.DataFrame, xy: list[str], file: File) -> pd.DataFrame:
    for name in xy:
        if name not in table or table[name].dtype.kind not in "iuf":
            raise FormatError(f"has no column of numbers called {name}", file=file.label)
    return table


def _joined(file: File, cells: Array, xy: list[str]) -> pd.DataFrame:
    """A row for each cell, empty where the table has none."""
    table = _checked(read_table(file), xy, file)
    if not table.index.is_unique:
        repeated = table.index[table.index.duplicated()][0]
        raise FormatError(f"lists the cell {repeated!r} more than once", file=file.label)
    labels = pd.Index(list(map(str, cells.load())), dtype=object)
    if absent := int((table.index.get_indexer(labels) < 0).sum()):
        if absent == len(labels):
            problem = f"lists none of the matrix's cells, such as {labels[0]!r}"
            raise FormatError(problem, file=file.label, remedy="Check that they are from one run.")
        warn(file.label, "", f"lacks {absent:,} of the {len(labels):,} cells; they get NaN")
        table = table.astype({name: "Int64" for name in table if table[name].dtype.kind in "iu"})
    return table.reindex(labels)


def _values(column: pd.Series) -> Any:
    if column.dtype.kind in "iufb":
        return column.array
    return column.to_numpy(object, na_value="")


def _coordinates(table: pd.DataFrame, xy: list[str]) -> np.ndarray:
    return np.column_stack([table[name].to_numpy(np.float64, na_value=np.nan) for name in xy])


def _scale_factors(file: File, attrs: Any) -> dict[str, Any]:
    """Under the library's name, where scanpy and squidpy look for them."""
    try:
        factors = json.loads(read_text(file))
    except (json.JSONDecodeError, RecursionError) as error:
        raise FormatError(f"is not JSON ({error})", file=file.label) from None
    libraries = np.ravel((attrs() if callable(attrs) else attrs).get("library_ids", []))
    return {str(libraries[0]) if len(libraries) == 1 else "library": {"scalefactors": factors}}
