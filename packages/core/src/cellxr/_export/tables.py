"""The per-cell and per-gene variables as data frames."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import Any

import pandas as pd
import xarray as xr

from cellxr._array.array import Array
from cellxr._base.threads import concurrently
from cellxr._export.computing import compute_blocks
from cellxr._export.labels import exported_labels
from cellxr._xarray.inputs import column_of, with_axes
from cellxr._xarray.trees import array_of


def table(dataset: xr.Dataset, dim: str, names: Iterable[Any], unique_names: bool) -> pd.DataFrame:
    dataset = with_axes(dataset, dim)
    wanted = [
        own for name in names for own in (name if pd.api.types.is_list_like(name) else [name])
    ]
    columns = {name: array_of(column_of(dataset, dim, name)) for name in wanted}
    labels = exported_labels(dataset, dim, unique=unique_names)
    if not names:
        columns = {
            name: array_of(variable)
            for name, variable in dataset.variables.items()
            if variable.dims == (dim,) and name not in (dim, labels.redundant)
        }
    compute_blocks(columns.values())
    return data_frame(columns, labels.values).rename_axis(dim)


def data_frame(columns: Mapping[Any, Array], labels: Any) -> pd.DataFrame:
    values = concurrently(lambda column: column.load(), columns.values())
    loaded: dict[Hashable, Any] = dict(zip(columns, values, strict=True))
    return pd.DataFrame(loaded, pd.Index(labels, dtype=str))
