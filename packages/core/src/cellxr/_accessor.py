"""`Dataset.cellxr`. xarray imports this for all its users, so the work is imported on first use."""

from __future__ import annotations

from collections.abc import Hashable, Iterable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import xarray as xr

if TYPE_CHECKING:
    import pandas as pd
    from anndata import AnnData

    from cellxr._export.batches import Batches


@xr.register_dataset_accessor("cellxr")
class CellxrAccessor:
    """Single-cell operations on a Dataset of cells by genes."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    def qc(self, mito: Any = None, *, layer: Hashable | None = None) -> xr.Dataset:
        """Quality metrics, as scanpy defines them, from one pass in bounded memory.

        Args:
            mito: Which genes are mitochondrial: a boolean mask, or the name of one. By default,
                those whose symbol starts with ``MT-`` in any letter case.
            layer: The variable to read in place of ``X``.

        Returns:
            ``total_counts``, ``n_genes_by_counts`` and ``pct_counts_mt`` per cell;
            ``gene_total_counts``, ``n_cells_by_counts`` and ``mean_counts`` per gene.
        """
        from cellxr._compute.qc import qc

        return qc(self._dataset, mito, layer)

    def aggregate(
        self,
        by: Any,
        func: Literal["sum", "mean", "var", "count_nonzero"] = "sum",
        *,
        layer: Hashable | None = None,
    ) -> xr.DataArray:
        """One row for each group of cells, from one pass in bounded memory.

        Args:
            by: The name of a per-cell variable, a list of such names, or a label for each cell.
                A Series or DataArray is matched by its index, and may lack some cells. Cells
                without a label are left out.
            func: What to compute. ``"var"`` divides by n - 1, as scanpy does.
            layer: The variable to read in place of ``X``.

        Returns:
            Groups by genes, with each group's number of cells in the coordinate ``n_cells``.
        """
        from cellxr._compute.aggregate import aggregate

        return aggregate(self._dataset, by, func, layer)

    def normalize(
        self, target_sum: float = 1e4, *, log1p: bool = True, layer: Hashable | None = None
    ) -> xr.Dataset:
        """The dataset with `X` normalised, lazily, as by scanpy's `normalize_total` and `log1p`.

        A cell's total is over the genes that the dataset has now. An empty cell stays zero.

        Args:
            target_sum: The total that each cell is scaled to.
            log1p: Whether to take log(1 + x) afterwards.
            layer: The variable to read in place of ``X``. The result still replaces ``X``.
        """
        from cellxr._compute.normalize import normalize

        return normalize(self._dataset, target_sum, log1p, layer)

    def chunk(
        self,
        chunks: Mapping[Hashable, Any] | None = None,
        *,
        block_bytes: int | str = "64MiB",
        **chunks_by_dim: Any,
    ) -> xr.Dataset:
        """The dataset with dask arrays, in which the blocks of a sparse matrix stay sparse.

        Args:
            chunks: By dimension, as a mapping or as keywords: a length, all the lengths, or -1
                for the whole axis. By default each array is cut along the axis it is stored by.
            block_bytes: About how much memory a loaded block takes, if `chunks` is not given.
        """
        from cellxr._compute.chunking import chunk

        given = dict([*(chunks or {}).items(), *chunks_by_dim.items()])
        return chunk(self._dataset, given, block_bytes)

    def obs(self, *names: Hashable, unique_names: bool = False) -> pd.DataFrame:
        """The per-cell variables as a data frame, with their dtypes. No matrix is read.

        Args:
            *names: The variables to take. By default, all that have one value for each cell.
            unique_names: Whether repeated labels keep the endings (``-1``, ``-2``) that make them
                unique in the dataset. By default the index has the labels as they are stored.
        """
        from cellxr._export.tables import table

        return table(self._dataset, "cell", names, unique_names)

    def var(self, *names: Hashable, unique_names: bool = False) -> pd.DataFrame:
        """The per-gene variables as a data frame. The arguments are those of `obs`."""
        from cellxr._export.tables import table

        return table(self._dataset, "gene", names, unique_names)

    def to_anndata(
        self, *, lazy: bool = False, raw: bool = True, unique_names: bool = False
    ) -> AnnData:
        """The dataset as an `anndata.AnnData`, with the source's `uns` and `raw`.

        As in anndata, a selection loses its unused categories and their colours.

        Args:
            lazy: Whether `X`, the layers and `raw.X` are dask arrays of CSR blocks, on which
                scanpy works out of core. Everything else is loaded.
            raw: Whether to include `raw`, which has all its genes whichever are selected.
            unique_names: Whether repeated labels keep the endings (``-1``, ``-2``) that make them
                unique in the dataset. By default they are as stored.
        """
        from cellxr._export.anndata import to_anndata

        return to_anndata(self._dataset, lazy, raw, unique_names)

    def batches(
        self,
        size: int,
        *,
        shuffle: bool = True,
        seed: int | None = None,
        columns: Iterable[Hashable] = (),
        sparse: bool = True,
        shard: tuple[int, int] = (0, 1),
    ) -> Batches:
        """Minibatches for training, read ahead in bounded memory. A loop gives every cell once.

        Args:
            size: The cells in a batch. Only the last may have fewer.
            shuffle: Whether to mix the cells, through a buffer sized by `memory_budget`.
            seed: It fixes the order. With None, each loop has a new one.
            columns: The names of per-cell variables to give too, categoricals as their codes.
            sparse: Whether ``"X"`` is a `scipy.sparse.csr_array` or a NumPy array.
            shard: ``(i, n)`` gives worker `i` of `n` its part. The parts never overlap.

        Returns:
            An iterable that has a length and pickles. A batch is a dict of ``"X"``,
            ``"position"`` (the cells' positions in this dataset) and the columns.
        """
        from cellxr._export.batches import Batches

        return Batches(self._dataset, size, shuffle, seed, columns, sparse, shard)
