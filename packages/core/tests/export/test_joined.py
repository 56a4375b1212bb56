"""Samples joined by `cellxr.concat` are handed on as anndata's own concatenation is."""

import pickle

import anndata as ad
import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from support.anndata_samples import read_reference, write_h5ad
from support.compute import computed, synthetic_sample

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")


@pytest.fixture
def joined(tmp_path):
    """Three layouts, with different genes and a category that no cell has."""
    parts, paths = {}, {}
    for seed, layout in enumerate([sp.csr_matrix, sp.csc_matrix, np.asarray]):
        adata = synthetic_sample(seed, layout=layout)[0][:, seed : seed + 9].copy()
        adata.obs["cell_type"] = adata.obs["cell_type"].cat.add_categories("unused")
        adata.uns["seed"] = seed
        paths[f"s{seed}"] = write_h5ad(tmp_path / f"{seed}.h5ad", adata)
        parts[f"s{seed}"], adata.X = adata, sp.csr_matrix(adata.X)
    with pytest.warns(cellxr.CellxrWarning, match="left out.*uns"):
        ds = cellxr.concat(paths, label="batch")
    return ds, ad.concat(parts, join="outer", label="batch", index_unique="-")[:, ds.gene.values]


@pytest.mark.parametrize("cells", [slice(None), slice(40, 80), [100, 3]])
@pytest.mark.parametrize("hold", [lambda ds: ds, lambda ds: ds.load(), lambda d: d.cellxr.chunk()])
def test_to_anndata_convert_and_obs(joined, tmp_path, cells, hold):
    ds, expected = hold(joined[0]).isel(cell=cells), joined[1][cells]
    cellxr.convert(ds, tmp_path / "out.h5ad")
    converted, lazy = read_reference(tmp_path / "out.h5ad"), ds.cellxr.to_anndata(lazy=True)
    for found in (ds.cellxr.to_anndata(), converted, computed(lazy)):
        np.testing.assert_array_equal(found.X.toarray(), expected.X.toarray())
        assert list(found.obs["batch"].cat.categories) == sorted(set(expected.obs["batch"]))
        assert ("unused" in found.obs["cell_type"].cat.categories) == (cells == slice(None))
    table = ds.cellxr.obs()
    assert list(table.index) == list(ds.cell.values)
    assert table.to_dict("list") == expected.obs.to_dict("list")


def test_batches_of_normalised_samples(joined):
    counts = joined[1].X.toarray()
    expected = np.log1p(counts / counts.sum(axis=1, keepdims=True).clip(1) * 1e4)
    with cellxr.set_options(memory_budget=3000):
        batches = joined[0].cellxr.normalize().cellxr.batches(16, seed=0, columns=["batch"])
    found = pd.concat(
        pd.DataFrame(batch["X"].toarray(), batch["position"]).assign(batch=batch["batch"])
        for batch in pickle.loads(pickle.dumps(batches))
    ).sort_index()
    np.testing.assert_array_equal(found.pop("batch"), np.arange(120) // 40)
    np.testing.assert_allclose(found, expected, rtol=1e-6)
