"""Quality metrics for cells and genes."""

from __future__ import annotations

import re
from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from cellxr._array.positions import Positions, as_indices
from cellxr._base.errors import UsageError
from cellxr._base.report import warn
from cellxr._base.spelling import spelled
from cellxr._compute.missing import warn_of_nan
from cellxr._compute.scan import scan, sum_dtype, union
from cellxr._xarray.inputs import (
    index_coords,
    matrix_of,
    source_of,
    values_along,
    with_both_axes,
)

#: Fly symbols have a colon. A reference of several genomes puts the genome's name in front.
_MITO_SYMBOL = re.compile(r"(\w+_)?mt[-:]", re.IGNORECASE)
_SYMBOL_COLUMN = re.compile(
    r"(var_)?((external|hgnc|mgi)_)?((gene|feature)[_. ]?)?(short_)?(symbol|name|gene|feature)s?",
    re.IGNORECASE,
)


def qc(dataset: xr.Dataset, mito: Any, layer: Hashable | None) -> xr.Dataset:
    dataset = with_both_axes(dataset)
    matrix = matrix_of(dataset, layer)
    is_mito = _found_mito(dataset) if mito is None else _given_mito(dataset, mito)
    mask, dtype = np.zeros(matrix.shape[1], bool) if is_mito is None else is_mito, matrix.dtype

    def plan(cells: Positions, genes: Positions) -> partial[Metrics]:
        own = np.flatnonzero(mask[as_indices(genes)])
        return partial(Metrics, cells, genes, own, sum_dtype(dtype))

    totals = scan(matrix, plan)
    if np.isnan(totals.gene_sums).any():
        warn_of_nan(dataset, layer)
    with np.errstate(divide="ignore", invalid="ignore"):
        percent = totals.mito_sums / totals.cell_sums * (np.nan if is_mito is None else 100)
        means = totals.gene_sums / matrix.shape[0]
    metrics = {
        "total_counts": ("cell", totals.cell_sums),
        "n_genes_by_counts": ("cell", totals.cell_counts),
        "pct_counts_mt": ("cell", percent),
        "gene_total_counts": ("gene", totals.gene_sums),
        "n_cells_by_counts": ("gene", totals.gene_counts),
        "mean_counts": ("gene", means),
    }
    return xr.Dataset(metrics, index_coords(dataset, "cell", "gene"))


def _found_mito(dataset: xr.Dataset) -> np.ndarray | None:
    for name in sorted(dataset.variables, key=lambda name: name != "gene"):
        variable = dataset.variables[name]
        if variable.dims == ("gene",) and _SYMBOL_COLUMN.fullmatch(str(name)):
            found = [isinstance(s, str) and bool(_MITO_SYMBOL.match(s)) for s in variable.values]
            if any(found):
                return np.array(found)
    how = spelled("qc(mito=...)", "--mito")
    message = f"no gene symbol starts with 'MT-', so it is NaN. Mark the genes with {how}."
    warn(source_of(dataset), "pct_counts_mt", message)
    return None


def _given_mito(dataset: xr.Dataset, mito: Any) -> np.ndarray:
    mask = values_along(dataset, "gene", mito, "mito").astype(object)
    if pd.api.types.infer_dtype(mask) not in ("boolean", "empty"):
        remedy = "Pass a mask, such as ds.gene.isin([...])."
        raise UsageError("mito must be boolean", file=source_of(dataset), remedy=remedy)
    return mask.to_numpy(object, na_value=False).astype(bool)


class Metrics:
    """The sums and the numbers of non-zeros, for some cells over some genes."""

    def __init__(self, cells: Positions, genes: Positions, mito: Any, dtype: np.dtype) -> None:
        self.cells, self.genes = cells, genes
        self.is_mito = np.zeros(len(genes), bool)
        self.is_mito[mito] = True
        self.cell_sums, self.mito_sums = np.zeros(len(cells), dtype), np.zeros(len(cells), dtype)
        self.cell_counts = np.zeros(len(cells), np.int64)
        self.gene_sums = np.zeros(len(genes), dtype)
        self.gene_counts = np.zeros(len(genes), np.int64)

    @property
    def per_cell(self) -> tuple[np.ndarray, ...]:
        return self.cell_sums, self.cell_counts, self.mito_sums

    @property
    def per_gene(self) -> tuple[np.ndarray, ...]:
        return self.gene_sums, self.gene_counts

    def add(self, block: Any, cells: np.ndarray, genes: np.ndarray) -> None:
        from cellxr._compute.kernels import add_metrics_by_cell, add_metrics_by_gene

        kernel: Any = add_metrics_by_cell if block.format == "csr" else add_metrics_by_gene
        entries = (block.indptr, block.indices, block.data)
        kernel(*entries, cells, genes, self.is_mito, *self.per_cell, *self.per_gene)

    @classmethod
    def merged(cls, parts: Sequence[Metrics]) -> Metrics:
        cells, cell_ranks = union([part.cells for part in parts])
        genes, gene_ranks = union([part.genes for part in parts])
        whole = cls(cells, genes, [], parts[0].cell_sums.dtype)
        for part, rows, columns in zip(parts, cell_ranks, gene_ranks, strict=True):
            for total, own in zip(whole.per_cell, part.per_cell, strict=True):
                total[rows] += own
            for total, own in zip(whole.per_gene, part.per_gene, strict=True):
                total[columns] += own
        return whole
