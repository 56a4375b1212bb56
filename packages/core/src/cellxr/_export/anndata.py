"""Loading a dataset's content into an `AnnData`."""

from __future__ import annotations

from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import scipy.sparse as sp
import xarray as xr

from cellxr._array.array import Array
from cellxr._export.content import Choices, chosen_content
from cellxr._export.dask_matrices import dask_matrix
from cellxr._export.tables import data_frame
from cellxr._model.content import Content
from cellxr._sparse import check_fits_in_memory
from cellxr._xarray.inputs import AXES, optional, source_of
from cellxr._xarray.trees import array_of


def to_anndata(dataset: xr.Dataset, lazy: bool, with_raw: bool, unique_names: bool) -> Any:
    anndata = optional("anndata")
    choices = Choices(with_raw, unique_names, not anndata.settings.remove_unused_categories)
    if lazy:
        optional("dask.array")
        choices = replace(choices, matrix=partial(_lazy_matrix, source_of(dataset)))
    content = chosen_content(dataset, choices)
    obs = _frame(content.obs, content.cells, content.cell_index_name)
    raw = content.groups.get("raw")
    return anndata.AnnData(
        obs=obs,
        obsm=_slot(content.obsm, obs.index),
        uns=_as_anndata_reads(content.uns()),
        raw=None if raw is None else _by_gene(raw()),
        **{slot: _slot(getattr(content, slot)) for slot in ("layers", "obsp", "varp")},
        **_by_gene(content),
    )


def _lazy_matrix(file: str, _: Hashable, variable: xr.Variable) -> Any:
    """Graphs are loaded, since scanpy takes them in no other way."""
    is_lazy = variable.dims == AXES and variable.dtype.kind in "biufc"
    return dask_matrix(variable, file) if is_lazy else array_of(variable)


def _by_gene(content: Content) -> dict[str, Any]:
    """The elements that `raw` has too."""
    var = _frame(content.var, content.genes, content.gene_index_name)
    matrix = None if content.X is None else _loaded(content.X)
    return {"X": matrix, "var": var, "varm": _slot(content.varm, var.index)}


def _frame(columns: Mapping[str, Array], labels: Any, index_name: str | None) -> pd.DataFrame:
    frame = data_frame(columns, labels)
    # anndata cannot write an index that has the name of a column with other values or type.
    clashes = index_name in frame and not frame[index_name].equals(frame.index.to_series())
    return frame.rename_axis(None if clashes else index_name)


def _slot(elements: Mapping[str, Any], index: pd.Index | None = None) -> dict[str, Any]:
    return {
        name: _frame(element, index, None).set_axis(index)
        if isinstance(element, dict)
        else _loaded(element)
        for name, element in elements.items()
    }


def _loaded(array: Any) -> Any:
    if not isinstance(array, Array):
        return array
    if not array.is_sparse and isinstance(array.dtype, np.dtype):
        check_fits_in_memory(array.shape, array.dtype)
    values = array.load()
    if (form := array.encoding.get("awkward_form")) is not None:
        import awkward as ak

        return ak.enforce_type(ak.from_iter(values), ak.forms.from_json(form).type)
    return _as_anndata_reads(values)


def _as_anndata_reads(value: Any) -> Any:
    """Parts of scanpy still need scipy's matrices, and not its arrays."""
    if isinstance(value, dict):
        return {name: _as_anndata_reads(inner) for name, inner in value.items()}
    if sp.issparse(value):
        return (sp.csc_matrix if value.format == "csc" else sp.csr_matrix)(value)
    return value
