"""Sums, means, variances and counts for groups of cells."""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any, Self

import numpy as np
import xarray as xr

from cellxr._array.positions import Positions, as_indices
from cellxr._base.errors import UsageError
from cellxr._compute.grouping import grouping
from cellxr._compute.missing import warn_of_nan
from cellxr._compute.scan import scan, sum_dtype, union
from cellxr._model.names import claim
from cellxr._sparse import check_fits_in_memory
from cellxr._xarray.inputs import index_coords, matrix_of, with_both_axes

#: Negative whatever is added to it.
_LEFT_OUT = -(1 << 62)


def aggregate(dataset: xr.Dataset, by: Any, func: str, layer: Hashable | None) -> xr.DataArray:
    if not isinstance(func, str) or func not in _FUNCTIONS:
        raise UsageError(f"there is no func {func!r}", remedy=f"Use {', '.join(_FUNCTIONS)}.")
    dataset = with_both_axes(dataset)
    matrix, (codes, groups) = matrix_of(dataset, layer), grouping(dataset, by)
    kind, (dim,) = _FUNCTIONS[func], groups.dims
    count = groups.sizes[dim]
    dtype = np.dtype(np.int64) if kind is Counts else sum_dtype(matrix.dtype)
    check_fits_in_memory((count, matrix.shape[1], *kind.depth), dtype)

    def plan(cells: Positions, genes: Positions) -> partial[Sums]:
        return partial(kind.of_cells, codes[as_indices(cells)], genes, dtype)

    totals = scan(matrix, plan)
    if totals.has_nan or np.isnan(totals.table).any():
        warn_of_nan(dataset, layer)
    sizes = np.bincount(codes[codes >= 0], minlength=count)[:, None]
    values = totals.result(sizes) / sizes if func == "mean" else totals.result(sizes)
    result = xr.DataArray(values, index_coords(dataset, "gene"), (dim, "gene"), name=func)
    sizes_name = claim("n_cells", set(map(str, groups)))
    return result.assign_coords(groups).assign_coords({sizes_name: (dim, sizes[:, 0])})


class Sums:
    """A table of some groups by some genes."""

    #: The shape of what is kept for one group and gene.
    depth: tuple[int, ...] = ()
    #: Whether NaN was met that the table does not show.
    has_nan = False
    #: Each cell's first place in the flat table.
    _starts: np.ndarray

    def __init__(self, groups: np.ndarray, genes: Positions, dtype: np.dtype) -> None:
        self.groups, self.genes = groups, genes
        self.table = np.zeros((len(groups), len(genes), *self.depth), dtype)

    @classmethod
    def of_cells(cls, codes: np.ndarray, genes: Positions, dtype: np.dtype) -> Self:
        totals = cls(np.unique(codes[codes >= 0]), genes, dtype)
        ranks = np.searchsorted(totals.groups, codes).astype(np.int64)
        totals._starts = np.where(codes >= 0, ranks * len(genes), _LEFT_OUT)
        return totals

    def add(self, block: Any, cells: np.ndarray, genes: np.ndarray) -> None:
        places = (self._starts[cells], genes)
        self._add(block, *(places if block.format == "csr" else places[::-1]))

    def _add(self, block: Any, major: np.ndarray, minor: np.ndarray) -> None:
        from cellxr._compute.kernels import add_sums

        terms, order = self._terms(block), np.argsort(major, kind="stable")
        add_sums(block.indptr, block.indices, terms, major, minor, order, self.table.ravel())

    def _terms(self, block: Any) -> np.ndarray:
        return block.data

    @classmethod
    def merged(cls, parts: Sequence[Self]) -> Self:
        groups, group_ranks = union([part.groups for part in parts])
        genes, gene_ranks = union([part.genes for part in parts])
        whole = cls(groups, genes, parts[0].table.dtype)
        whole.has_nan = any(part.has_nan for part in parts)
        for part, rows, columns in zip(parts, group_ranks, gene_ranks, strict=True):
            key = np.ix_(rows, columns)
            with np.errstate(invalid="ignore"):
                whole.table[key] = cls._combined(whole.table[key], part.table)
        return whole

    @staticmethod
    def _combined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        return first + second

    def result(self, sizes: np.ndarray) -> np.ndarray:
        return self.table


class Counts(Sums):
    def _terms(self, block: Any) -> np.ndarray:
        self.has_nan |= bool(np.isnan(block.data).any())
        return block.data != 0


class Moments(Sums):
    """The count, mean and sum of squared deviations of the stored entries."""

    depth = (3,)

    def __init__(self, groups: np.ndarray, genes: Positions, dtype: np.dtype) -> None:
        super().__init__(groups, genes, np.dtype(np.float64))

    def _add(self, block: Any, major: np.ndarray, minor: np.ndarray) -> None:
        from cellxr._compute.kernels import add_moments

        moments = self.table.reshape(-1, 3)
        add_moments(block.indptr, block.indices, block.data, major, minor, moments)

    @staticmethod
    def _combined(first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """Chan's formula, which takes no difference of large sums."""
        count, step = first[..., 0] + second[..., 0], second[..., 1] - first[..., 1]
        shift = step * (second[..., 0] / np.maximum(count, 1))
        squares = first[..., 2] + second[..., 2] + first[..., 0] * shift * step
        return np.stack([count, first[..., 1] + shift, squares], axis=-1)

    def result(self, sizes: np.ndarray) -> np.ndarray:
        stored, mean, squares = np.moveaxis(self.table, -1, 0)
        with np.errstate(divide="ignore", invalid="ignore"):
            with_zeros = squares + stored * (sizes - stored) / sizes * mean * mean
            return with_zeros / (sizes - 1)


_FUNCTIONS = {"sum": Sums, "mean": Sums, "var": Moments, "count_nonzero": Counts}
