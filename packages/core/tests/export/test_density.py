"""`convert` keeps a mostly empty matrix sparse, or says why it does not."""

import cellxr
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from support.anndata_samples import read_reference, write_h5ad
from support.compute import synthetic_sample

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
COUNTS = np.random.default_rng(0).poisson(0.15, (40, 12)).astype(np.float32)
COUNTS[3] = 0
HOLDERS = {
    "lazy": lambda ds: ds,
    "xarray's blocks": lambda ds: ds.chunk(cell=15),
    "sparse blocks": lambda ds: ds.cellxr.chunk(cell=15),
}


@pytest.fixture
def ds(tmp_path):
    adata = synthetic_sample(0)[0]
    adata.X = sp.csr_matrix(COUNTS)
    return cellxr.open_dataset(write_h5ad(tmp_path / "a.h5ad", adata))[["X"]]


def written(dataset, tmp_path):
    cellxr.convert(dataset, tmp_path / "b.h5ad")
    return read_reference(tmp_path / "b.h5ad").X


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("step", [np.log1p, lambda x: x * 2, lambda x: x.astype(np.int16)])
def test_steps_that_keep_zeros_give_a_sparse_file(ds, tmp_path, holder, step):
    found = written(step(HOLDERS[holder](ds)), tmp_path)
    assert (found.format, found.nnz) == ("csr", np.count_nonzero(COUNTS))
    np.testing.assert_array_equal(found.toarray(), step(COUNTS), strict=True)


@pytest.mark.parametrize("holder", HOLDERS)
def test_a_step_that_fills_the_zeros(ds, tmp_path, holder):
    with pytest.warns(cellxr.CellxrWarning, match="X: is no longer sparse"):
        found = written(HOLDERS[holder](ds) + 1, tmp_path)
    np.testing.assert_array_equal(sp.csr_array(found).toarray(), COUNTS + 1)


def test_a_full_matrix_is_written_dense(ds, tmp_path):
    noise = np.random.default_rng(0).random(COUNTS.shape)
    found = written(ds.chunk(cell=15) + xr.DataArray(noise, dims=ds.X.dims), tmp_path)
    np.testing.assert_array_equal(found, COUNTS + noise, strict=True)


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.filterwarnings("ignore:invalid value")
def test_nan_for_an_empty_cell(ds, tmp_path, holder):
    ds = HOLDERS[holder](ds)
    with pytest.warns(cellxr.CellxrWarning, match=r"X: holds .*NaN.*normalize\(\)"):
        found = written(ds / ds.X.sum("gene"), tmp_path)
    np.testing.assert_allclose(found.toarray(), COUNTS / COUNTS.sum(axis=1, keepdims=True), 1e-6)


@pytest.mark.parametrize("holder", HOLDERS)
def test_nan_from_an_outer_join(ds, tmp_path, holder):
    ds = HOLDERS[holder](ds)
    parts = [
        ds.isel(cell=slice(20), gene=slice(11)),
        ds.isel(cell=slice(20, 40), gene=slice(1, 12)),
    ]
    with pytest.warns(cellxr.CellxrWarning, match=r"X: holds .*NaN.*cellxr\.concat"):
        found = written(xr.concat(parts, "cell", join="outer"), tmp_path)
    assert np.isnan(found.data).sum() == 40


def test_a_matrix_that_was_made_dense_in_memory(ds, tmp_path):
    with pytest.warns(cellxr.CellxrWarning, match=r"X: is a dense array, though only 1\d\.\d%"):
        found = written(ds.assign(X=(ds.X.dims, COUNTS)), tmp_path)
    np.testing.assert_array_equal(found, COUNTS)
