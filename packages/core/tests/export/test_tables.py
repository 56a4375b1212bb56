"""`obs` and `var` give the data frames that anndata reads."""

import cellxr
import numpy as np
import pandas as pd
import pytest
from cellxr.plugin import UsageError
from support.anndata_samples import read_reference, sample_anndata, write_h5ad

pytestmark = pytest.mark.filterwarnings("ignore:.*names are not unique")


def assert_same_frame(found, expected):
    pd.testing.assert_frame_equal(
        found, expected, check_names=False, check_index_type=False, check_column_type=False
    )


@pytest.fixture
def path(tmp_path):
    adata = sample_anndata()
    adata.obs["count"] = pd.arrays.IntegerArray(np.arange(12), np.arange(12) % 5 == 0)
    adata.obs["note"] = pd.array(["007", None, "a"] * 4, "string")
    adata.var_names = list("aabacde")
    return write_h5ad(tmp_path / "sample.h5ad", adata)


@pytest.mark.parametrize("hold", [lambda ds: ds, lambda ds: ds.load(), lambda ds: ds.chunk(cell=5)])
def test_all_columns_keep_their_dtypes(path, hold):
    ds, expected = hold(cellxr.open_dataset(path)), read_reference(path)
    assert_same_frame(ds.cellxr.obs(), expected.obs)
    assert_same_frame(ds.cellxr.var(), expected.var)
    assert_same_frame(ds.isel(cell=[7, 0]).cellxr.obs(), expected.obs.iloc[[7, 0]])


def test_named_columns(path):
    ds, expected = cellxr.open_dataset(path), read_reference(path).obs[["note", "cell_type"]]
    assert_same_frame(ds.cellxr.obs("note", "cell_type"), expected)
    assert_same_frame(ds.cellxr.obs(["note", "cell_type"]), expected)
    assert_same_frame(ds[["note", "cell_type"]].cellxr.obs(), expected)
    assert_same_frame(ds.isel(cell=2).cellxr.obs("note", "cell_type"), expected.iloc[[2]])
    with pytest.raises(UsageError, match=r"'celltype' is not a per-cell.*mean 'cell_type'"):
        ds.cellxr.obs("celltype")
    with pytest.raises(UsageError, match="'X_pca' is not a per-cell"):
        ds.cellxr.obs("X_pca")


def test_unique_names(path):
    found = cellxr.open_dataset(path).cellxr.var(unique_names=True)
    assert list(found.index) == ["a", "a-1", "b", "a-2", "c", "d", "e"]
    assert list(found["gene_original"]) == list("aabacde")
