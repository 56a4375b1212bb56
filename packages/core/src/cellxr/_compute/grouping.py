"""From `by=` to a group for each cell."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._base.ranks import row_ranks
from cellxr._model.names import claim
from cellxr._xarray.inputs import values_along


def grouping(dataset: xr.Dataset, by: Any) -> tuple[np.ndarray, xr.Coordinates]:
    """Each cell's group, -1 if it has none, and the groups' labels."""
    if _is_list_of_names(dataset, by):
        return _combinations(dataset, list(by)) if len(by) > 1 else grouping(dataset, by[0])
    labels = values_along(dataset, "cell", by, "by", may_lack=True)
    groups = pd.Categorical(labels).remove_unused_categories()
    dim = "group" if labels.name in (None, "gene") else labels.name
    return groups.codes, xr.Coordinates({dim: np.asarray(groups.categories)})


def _is_list_of_names(dataset: xr.Dataset, by: Any) -> bool:
    """A list may also hold a label for each cell, but then some repeat."""
    is_text = isinstance(by, list | tuple) and all(isinstance(item, str) for item in by)
    if not is_text or not by or len(set(by)) < len(by):
        return False
    return len(by) != dataset.sizes["cell"] or all(name in dataset.variables for name in by)


def _combinations(dataset: xr.Dataset, names: list[str]) -> tuple[np.ndarray, xr.Coordinates]:
    factors = [pd.Categorical(values_along(dataset, "cell", name, "by")) for name in names]
    table = np.column_stack([factor.codes for factor in factors])
    is_labelled = (table >= 0).all(axis=1)
    codes = np.full(len(table), -1)
    codes[is_labelled] = ranks = row_ranks(labelled := table[is_labelled])
    present = labelled[np.unique(ranks, return_index=True)[1]]
    levels = [factor.categories for factor in factors]
    index = pd.MultiIndex(levels, list(present.T), names=names).remove_unused_levels()
    return codes, xr.Coordinates.from_pandas_multiindex(index, claim("group", set(names)))
