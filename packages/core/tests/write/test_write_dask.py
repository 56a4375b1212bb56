"""Datasets that dask holds convert to the same sparse files as lazy ones."""

from collections import Counter

import anndata as ad
import cellxr
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from support.anndata_samples import sample_anndata, write_h5ad

JOIN = {"data_vars": "minimal", "compat": "override", "coords": "minimal"}
ROUTES = {
    "chunks": lambda ds: ds.chunk(cell=5, gene=3),
    "sparse blocks": lambda ds: ds.cellxr.chunk(cell=5),
    "concat": lambda ds: xr.concat(
        [ds.isel(cell=slice(5)), ds.isel(cell=slice(5, None))], "cell", **JOIN
    ),
    "chunked concat": lambda ds: ROUTES["concat"](ds.chunk(cell=4)),
    "loaded concat": lambda ds: ROUTES["concat"](ds.load()),
}


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("layout", [None, "gene"])
@pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
def test_sparse_files_with_raw(tmp_path, route, layout):
    adata, cells = sample_anndata(), [11, 0, 1, 7]
    ds = ROUTES[route](cellxr.open_dataset(write_h5ad(tmp_path / "a.h5ad", adata)))
    cellxr.convert(ds.isel(cell=cells), tmp_path / "b.h5ad", layout=layout)
    found, expected = ad.read_h5ad(tmp_path / "b.h5ad"), adata[cells]
    assert found.X.format == ("csc" if layout else "csr")
    for pick in (lambda a: a.X, lambda a: a.raw.X, lambda a: a.obsp["distances"]):
        np.testing.assert_array_equal(pick(found).toarray(), pick(expected).toarray())


@pytest.mark.parametrize("layout", [None, "cell", "gene"])
def test_no_block_is_computed_twice(tmp_path, layout):
    dense, calls = np.random.default_rng(0).poisson(0.5, (40, 12)) + np.eye(40, 12), Counter()

    def counted(block, block_id=None):
        calls[block_id] += 1
        return block

    matrix = xr.DataArray(cellxr.SparseArray(sp.csr_array(dense)), dims=("cell", "gene"))
    blocks = matrix.chunk(cell=7, gene=5).data
    source = matrix.copy(data=blocks.map_blocks(counted, meta=blocks._meta))
    ds = xr.Dataset({"X": source / source.sum("cell"), "counts": source, "n": source.sum("gene")})
    with cellxr.set_options(memory_budget=2000):
        cellxr.convert(ds, tmp_path / "a.h5ad", layout=layout)
    assert set(calls.values()) == {1}
    found = ad.read_h5ad(tmp_path / "a.h5ad")
    np.testing.assert_allclose(found.X.toarray(), dense / dense.sum(axis=0))
    np.testing.assert_array_equal(found.layers["counts"].toarray(), dense)
    np.testing.assert_array_equal(found.obs["n"], dense.sum(axis=1))
