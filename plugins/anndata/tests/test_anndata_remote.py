"""What crosses the network, and servers that give no listings."""

import anndata as ad
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr import CellxrWarning, open_dataset
from support.anndata_samples import assert_reads_as, values_of, write_h5ad, write_zarr

CELLS, GENES, PER_CELL = 4000, 2000, 500


@pytest.fixture(scope="module")
def large():
    """16 MB of matrix, 20 columns, and 4 MB in `uns`."""
    rng = np.random.default_rng(0)
    indices = (np.arange(PER_CELL) * 4 + rng.integers(4, size=(CELLS, PER_CELL))).ravel()
    parts = rng.random(len(indices), np.float32), indices, np.arange(CELLS + 1) * PER_CELL
    adata = ad.AnnData(sp.csr_matrix(parts, (CELLS, GENES)), uns={"image": rng.random(500_000)})
    for number in range(10):
        adata.obs[f"score{number}"] = rng.random(CELLS)
        adata.obs[f"kind{number}"] = pd.Categorical(rng.choice(list("abc"), CELLS))
    return adata


@pytest.mark.parametrize(
    ("container", "opening", "reading"),
    [("h5ad", (30, 1_300_000), (12, 120_000)), ("zarr", (50, 120_000), (18, 1_500_000))],
)
def test_requests_and_bytes(tmp_path, http_server, large, container, opening, reading):
    if container == "h5ad":
        path = write_h5ad(tmp_path / "large.h5ad", large)
    else:
        path = write_zarr(tmp_path / "large.zarr", large, sharded=True)
    ds = xr.open_dataset(http_server.put(path), engine="anndata")
    assert http_server.requests <= opening[0]
    assert http_server.bytes_sent <= opening[1]
    assert not [request for request in http_server.log if "/X/" in request.path]
    assert not [request for request in http_server.log if "/uns/" in request.path]
    http_server.reset()
    cells = [3000, 1500, 1501]
    np.testing.assert_array_equal(ds.X[cells].values, large.X[cells].toarray())
    assert http_server.requests <= reading[0]
    assert http_server.bytes_sent <= reading[1]


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
def test_a_consolidated_store_needs_no_listing(tmp_path, http_server, adata, version):
    url = http_server.put(write_zarr(tmp_path / "s.zarr", adata, version=version))
    http_server.fail("no_listing")
    assert_reads_as(url, adata)


@pytest.mark.parametrize("version", [2, 3])
def test_any_other_store_opens_as_far_as_it_can(tmp_path, http_server, adata, version):
    url = http_server.put(
        write_zarr(tmp_path / "s.zarr", adata, version=version, consolidated=False)
    )
    http_server.fail("no_listing")
    with pytest.warns(CellxrWarning, match="cannot be listed.*consolidate_metadata") as caught:
        ds = open_dataset(url)
    assert any("obsm: skipped" in str(warning.message) for warning in caught)
    assert set(ds) == {"X", "cell_type", "depth", "gene_id"}
    assert values_of(ds.cell_type) == list(adata.obs.cell_type)
    np.testing.assert_array_equal(ds.X.values, adata.X.toarray())
    assert open_dataset(url, group="raw").X.shape == adata.raw.shape
