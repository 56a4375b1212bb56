"""The cells and genes that `--where` and `--genes` keep."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
import xarray as xr

from cellxr._base.errors import UsageError
from cellxr._cli.conditions import Condition
from cellxr._cli.genes import gene_positions
from cellxr._cli.output import nearest
from cellxr._xarray.inputs import AXES, column_values, source_of

#: A condition may name these although the source has no such column.
METRICS = ("total_counts", "n_genes_by_counts", "pct_counts_mt")


def selected(
    ds: xr.Dataset,
    conditions: Sequence[Condition],
    genes: Sequence[str],
    *,
    mito: xr.DataArray | None = None,
    layer: str = "X",
) -> xr.Dataset:
    """`mito` and `layer` are for the metrics, which are computed over all genes."""
    keys = {"gene": gene_positions(ds, genes, "--genes")} if genes else {}
    columns = {name: v for name, v in ds.variables.items() if v.dims in [(dim,) for dim in AXES]}
    conditions = [Condition.parse(condition.text, columns) for condition in conditions]
    computed = {condition.column for condition in conditions} - columns.keys()
    if unknown := sorted(computed - set(METRICS)):
        raise _no_such_column(ds, unknown[0], [*columns, *METRICS])
    if computed:
        if "pct_counts_mt" not in computed:  # avoids the warning about mitochondrial genes
            mito = xr.DataArray(np.zeros(ds.sizes["gene"], bool), dims="gene")
        metrics = ds.cellxr.qc(mito, layer=layer)
        columns |= {name: metrics.variables[name] for name in computed}
    for dim in AXES:
        if own := [c for c in conditions if columns[c.column].dims == (dim,)]:
            mask = _mask(own, columns, source_of(ds))
            keys[dim] = keys[dim][mask[keys[dim]]] if dim in keys else np.flatnonzero(mask)
            if not len(keys[dim]):
                problem = f"no {dim} is left by {' and '.join(repr(str(c)) for c in own)}"
                raise UsageError(problem, file=source_of(ds), remedy="Loosen --where.")
    return ds.isel(keys) if keys else ds


def _mask(conditions: list[Condition], columns: dict[Any, xr.Variable], file: str) -> np.ndarray:
    """Where all conditions hold. Several `=` conditions on one column are alternatives."""
    masks: dict[object, np.ndarray] = {}
    for condition in conditions:
        try:
            mask = condition.holds_for(column_values(columns[condition.column]))
        except UsageError as error:
            error.file, error.element = file, condition.column
            raise
        group = condition.column if condition.operator == "=" else condition
        masks[group] = mask | masks.get(group, False)
    return np.logical_and.reduce(list(masks.values()))


def _no_such_column(ds: xr.Dataset, name: str, choices: list[Any]) -> UsageError:
    close = nearest(name, choices)
    remedy = f"Did you mean {close}?" if close else "`cellxr info` lists the columns."
    return UsageError(f"--where: there is no column {name!r}", file=source_of(ds), remedy=remedy)
