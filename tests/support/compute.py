"""What the streamed results must equal, from NumPy on the dense matrix."""

import warnings

import anndata as ad
import numpy as np
import pandas as pd
import scipy.sparse as sp

from support.anndata_samples import assert_same

FUNCTIONS = {
    "sum": lambda rows: rows.sum(axis=0),
    "mean": lambda rows: rows.mean(axis=0),
    "var": lambda rows: rows.var(axis=0, ddof=1),
    "count_nonzero": lambda rows: np.count_nonzero(rows, axis=0),
}

#: The ways in which a dataset can hold its matrix.
HOLDERS = {
    "lazy": lambda ds: ds,
    "transposed": lambda ds: ds.transpose("gene", "cell"),
    "loaded": lambda ds: ds.load(),
    "sparse blocks": lambda ds: ds.cellxr.chunk(cell=7, gene=6),
    "xarray's blocks": lambda ds: ds.chunk(cell=9),
    "computed": lambda ds: ds.assign(X=ds.cellxr.chunk(cell=12, gene=6).X * 1),
}


def assert_metrics(metrics, dense, mito):
    dense = dense.astype(np.float64)
    with np.errstate(all="ignore"):
        expected = {
            "total_counts": dense.sum(axis=1),
            "n_genes_by_counts": np.count_nonzero(dense, axis=1),
            "pct_counts_mt": dense[:, mito].sum(axis=1) / dense.sum(axis=1) * 100,
            "gene_total_counts": dense.sum(axis=0),
            "n_cells_by_counts": np.count_nonzero(dense, axis=0),
            "mean_counts": dense.sum(axis=0) / len(dense),
        }
    assert list(metrics) == list(expected)
    for name, values in expected.items():
        np.testing.assert_allclose(metrics[name], values, rtol=1e-12, err_msg=name)


def assert_aggregates(dataset, dense, labels, **keywords):
    groups = sorted(set(labels))
    for func, function in FUNCTIONS.items():
        found = dataset.cellxr.aggregate(labels, func, **keywords)
        assert found["group"].values.tolist() == groups
        with warnings.catch_warnings(action="ignore"):
            expected = [function(dense[labels == group].astype(np.float64)) for group in groups]
        expected = np.reshape(expected, (len(groups), dense.shape[1]))
        np.testing.assert_allclose(found, expected, rtol=1e-10, atol=1e-12, err_msg=func)


def synthetic_sample(seed, cells=40, genes=12, layout=sp.csr_matrix):
    """Every sample has the same barcodes, as those of one chemistry often do."""
    rng = np.random.default_rng(seed)
    counts = rng.poisson(0.8, (cells, genes)).astype(np.float32)
    kinds = pd.Categorical.from_codes(rng.integers(0, 3, cells), ["T", "B", "NK"])
    symbols = ["MT-CO1", "mt-Nd1", *(f"G{number}" for number in range(2, genes))]
    adata = ad.AnnData(
        layout(counts),
        obs=pd.DataFrame({"cell_type": kinds}, index=[f"c{number}" for number in range(cells)]),
        var=pd.DataFrame({"gene_id": [f"ENSG{n}" for n in range(genes)]}, index=symbols),
    )
    return adata, counts


def assert_same_anndata(found, expected):
    for name in ("obs", "var"):
        frames = getattr(found, name), getattr(expected, name)
        pd.testing.assert_frame_equal(*frames, check_column_type=False, check_index_type=False)
    assert type(found.X) is type(expected.X) or expected.is_view
    assert_same(found.X, expected.X, "X")
    for slot in ("layers", "obsm", "varm", "obsp", "varp", "uns"):
        assert_same(dict_of(found, slot), dict_of(expected, slot), slot)
    assert (found.raw is None) == (expected.raw is None)
    if expected.raw is not None:
        assert_same(found.raw.X, expected.raw.X, "raw/X")
        assert_same(found.raw.var, expected.raw.var, "raw/var")
        assert_same(dict(found.raw.varm), dict(expected.raw.varm), "raw/varm")


def dict_of(adata, slot):
    return {key: value for key, value in getattr(adata, slot).items() if key is not None}


def computed(adata):
    """A lazy AnnData in memory. Its blocks must be what scanpy takes."""

    def matrix(array):
        assert array.numblocks[1] == 1
        assert type(array._meta) is type(array.blocks[0].compute()) is sp.csr_matrix
        return array.compute()

    return _with_matrices(adata, matrix)


def with_csr_matrices(adata):
    return _with_matrices(adata.copy(), sp.csr_matrix)


def _with_matrices(adata, change):
    adata.X = change(adata.X)
    for name, layer in dict_of(adata, "layers").items():
        adata.layers[name] = change(layer)
    if (raw := adata.raw) is not None:
        adata.raw = ad.AnnData(change(raw.X), var=raw.var, varm=dict(raw.varm))
    return adata
