"""Loops over checked CSR and CSC blocks. They add to totals that the caller owns.

`cells` and `genes` give the place in those totals of each of the block's rows and columns.
Positions are made unsigned, which spares numba its test for negative ones.
"""

from __future__ import annotations

import numpy as np
from numpy import ndarray, uint64

from cellxr._base.kernels import kernel


@kernel
def compress_rows(dense: ndarray, indptr: ndarray, indices: ndarray, data: ndarray) -> None:
    """`indices` and `data` have room for the non-zeros and one more."""
    count, last = uint64(0), uint64(len(data) - 1)
    for row in range(dense.shape[0]):
        for column in range(dense.shape[1]):
            value = dense[row, column]
            indices[count], data[count] = column, value
            count = min(count + uint64(value != 0), last)
        indptr[row + 1] = count


@kernel
def add_metrics_by_cell(
    indptr: ndarray,
    indices: ndarray,
    data: ndarray,
    cells: ndarray,
    genes: ndarray,
    is_mito: ndarray,
    cell_sums: ndarray,
    cell_counts: ndarray,
    mito_sums: ndarray,
    gene_sums: ndarray,
    gene_counts: ndarray,
) -> None:
    for row, cell in enumerate(cells):
        total, count = cell_sums[cell], cell_counts[cell]
        for entry in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            gene, value = uint64(genes[uint64(indices[entry])]), data[entry]
            total += value
            count += value != 0
            gene_sums[gene] += value
            gene_counts[gene] += value != 0
            if is_mito[gene]:
                mito_sums[cell] += value
        cell_sums[cell], cell_counts[cell] = total, count


@kernel
def add_metrics_by_gene(
    indptr: ndarray,
    indices: ndarray,
    data: ndarray,
    cells: ndarray,
    genes: ndarray,
    is_mito: ndarray,
    cell_sums: ndarray,
    cell_counts: ndarray,
    mito_sums: ndarray,
    gene_sums: ndarray,
    gene_counts: ndarray,
) -> None:
    for column, gene in enumerate(genes):
        total, count, counts_as_mito = gene_sums[gene], gene_counts[gene], is_mito[gene]
        for entry in range(uint64(indptr[column]), uint64(indptr[column + 1])):
            cell, value = uint64(cells[uint64(indices[entry])]), data[entry]
            total += value
            count += value != 0
            cell_sums[cell] += value
            cell_counts[cell] += value != 0
            if counts_as_mito:
                mito_sums[cell] += value
        gene_sums[gene], gene_counts[gene] = total, count


@kernel
def add_sums(
    indptr: ndarray,
    indices: ndarray,
    data: ndarray,
    major: ndarray,
    minor: ndarray,
    order: ndarray,
    sums: ndarray,
) -> None:
    """`sums` is flat, and an entry's place in it is that of its row plus that of its column.

    A negative place leaves the entry out. Rows with the same start are taken together, so that
    their part of `sums` stays in the CPU's cache.
    """
    for row in order:
        start = major[row]
        for entry in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            place = start + minor[uint64(indices[entry])]
            if place >= 0:
                sums[uint64(place)] += data[entry]


@kernel
def add_moments(
    indptr: ndarray,
    indices: ndarray,
    data: ndarray,
    major: ndarray,
    minor: ndarray,
    moments: ndarray,
) -> None:
    """Welford's update of the count, mean and squared deviations of the stored entries."""
    for row, start in enumerate(major):
        for entry in range(uint64(indptr[row]), uint64(indptr[row + 1])):
            place = start + minor[uint64(indices[entry])]
            if place >= 0:
                at, value = uint64(place), np.float64(data[entry])
                count, step = moments[at, 0] + 1, value - moments[at, 1]
                mean = moments[at, 1] + step / count
                moments[at, 0], moments[at, 1] = count, mean
                moments[at, 2] += step * (value - mean)
