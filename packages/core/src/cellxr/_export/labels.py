"""The labels that a dataset's cells and genes get when they are handed on."""

from __future__ import annotations

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._model.labels import as_text
from cellxr._xarray.labels import unread_stored_labels

_REPEAT_SUFFIX = re.compile(r"-\d+\Z")


class ExportedLabels(NamedTuple):
    values: np.ndarray
    #: The variable `cell_original` or `gene_original`, if it would only repeat these.
    redundant: str | None


def exported_labels(dataset: xr.Dataset, dim: str, *, unique: bool = False) -> ExportedLabels:
    """The labels as stored, repeats and all, unless the user has replaced them.

    With `unique` they are those that the dataset shows. To number a repeat, all the labels
    of its file must be read; otherwise only those of the selection are.
    """
    name = f"{dim}_original"
    variable = dataset.variables.get(name)
    has_stored = (
        variable is not None
        and variable.dims == (dim,)
        and variable.encoding.get("slot") == "index"
    )
    if has_stored and not unique and (unread := unread_stored_labels(dataset, dim)) is not None:
        return ExportedLabels(_filled(unread.load()), name)
    shown = as_text(dataset.get_index(dim).to_numpy(object))
    if not has_stored:
        return ExportedLabels(shown, None)
    stored = _filled(dataset.variables[name].values)
    changed = np.flatnonzero(stored != shown)
    is_relabelled = any(_REPEAT_SUFFIX.sub("", str(shown[n])) != stored[n] for n in changed)
    if is_relabelled or (unique and len(changed)):
        return ExportedLabels(shown, None)
    return ExportedLabels(stored, name)


def _filled(labels: np.ndarray) -> np.ndarray:
    text = as_text(labels)
    return np.where(pd.isna(text), "", text)
