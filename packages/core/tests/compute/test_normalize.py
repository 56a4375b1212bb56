"""`normalize` equals scanpy's `normalize_total` and `log1p`, and stays lazy."""

import pickle

import anndata as ad
import cellxr
import numpy as np
import pytest
import scanpy as sc
import scipy.sparse as sp
from cellxr.plugin import Array, Content
from support import compute
from support.toy import random_counts, toy_bytes

pytestmark = pytest.mark.filterwarnings("ignore:Some cells have zero counts")
COUNTS = random_counts((30, 11))
COUNTS[4] = 0
CELLS, GENES = [29, 4, 3, 3, *range(10, 20)], [9, 0, 3, 1, 5]
# Narrow blocks, so that a cell's total spans several even among few genes.
HOLDERS = compute.HOLDERS | {"sparse blocks": lambda ds: ds.cellxr.chunk(cell=7, gene=2)}


def by_scanpy(counts, target_sum=1e4, log1p=True):
    adata = ad.AnnData(sp.csr_matrix(counts))
    sc.pp.normalize_total(adata, target_sum=target_sum)
    if log1p:
        sc.pp.log1p(adata)
    return adata.X.toarray()


@pytest.mark.parametrize("holder", HOLDERS)
@pytest.mark.parametrize("layout", ["csr", "csc", "dense"])
def test_equal_to_scanpy(toy, layout, holder):
    ds = cellxr.open_dataset(toy_bytes(COUNTS, layout=layout)).isel(cell=CELLS, gene=GENES)
    found, expected = HOLDERS[holder](ds).cellxr.normalize(), by_scanpy(COUNTS[CELLS][:, GENES])
    part = found.X.isel(cell=[5, 1, 0], gene=[3, 1])
    np.testing.assert_allclose(part, expected[[5, 1, 0]][:, [3, 1]], rtol=1e-6)
    means = found.cellxr.aggregate([0] * len(CELLS), "mean")
    np.testing.assert_allclose(means[0], expected.mean(axis=0), rtol=1e-5)
    np.testing.assert_allclose(pickle.loads(pickle.dumps(found)).X, expected, rtol=1e-6)
    assert found.X.dtype == expected.dtype
    assert isinstance(found.X.compute().data, np.ndarray) == (layout == "dense")
    np.testing.assert_array_equal(ds.X, COUNTS[CELLS][:, GENES])


def test_a_layer_another_total_and_no_logarithm(open_given):
    layers = {"counts": sp.csr_array(COUNTS.astype(float))}
    ds = open_given(Content(cells=30, genes=11, layers=layers))
    found = ds.cellxr.normalize(1, log1p=False, layer="counts")
    np.testing.assert_allclose(found.X, by_scanpy(COUNTS.astype(float), 1, False), strict=True)
    np.testing.assert_array_equal(found.counts, COUNTS)


def test_only_the_wanted_cells_are_read(open_given):
    class Recorded(Array):
        shape, dtype, rows = COUNTS.shape, COUNTS.dtype, []

        def read(self, selection):
            self.rows.extend(selection[0].indices().tolist())
            return COUNTS[np.ix_(*(runs.indices() for runs in selection))]

    normalized = open_given(Content(cells=30, genes=11, X=Recorded())).cellxr.normalize()
    assert Recorded.rows == []
    normalized.X.isel(cell=[20, 3], gene=[1]).load()
    assert Recorded.rows == [3, 20]


@pytest.mark.parametrize("target_sum", [None, 0, -1, np.nan, "1e4", True])
def test_a_wrong_total(open_given, target_sum):
    with pytest.raises(ValueError, match="target_sum must be a positive number"):
        open_given(Content(cells=30, genes=11, X=COUNTS)).cellxr.normalize(target_sum)
