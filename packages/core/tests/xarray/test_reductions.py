"""Reductions of a lazy matrix stream, and give what xarray gives on the dense one."""

import tracemalloc

import cellxr
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr._array.joined import placed
from cellxr._xarray.dataset import lazy_variable
from cellxr._xarray.lazy import tree_of
from cellxr.plugin import Content, as_array, concatenate
from support.toy import random_counts

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
NAMES = ["sum", "mean", "var", "std", "min", "max", "count"]
OPTIONS = {
    "sum": [{"skipna": False}, {"min_count": 9}],
    "mean": [{"skipna": False}],
    "var": [{"ddof": 1}, {"skipna": False, "ddof": 1}],
    "min": [{"skipna": False}],
    "max": [{"keepdims": True}],
}


def patchwork(dtype):
    """Three layouts, of which one lacks some genes, shuffled and repeated."""
    dense = (random_counts((24, 9)) - 3 * (random_counts((24, 9), seed=1) > 0)).astype(dtype)
    if dense.dtype.kind == "f":
        dense[2], dense[5, 3], dense[20, 1] = np.nan, np.nan, np.inf
    dense[8:16, [0, 4]] = 0
    genes = np.array([8, 1, 2, 3, 5, 6, 7])
    narrow = placed(as_array(sp.csc_array(dense[8:16, genes])), 1, genes, 9)
    tree = concatenate([as_array(sp.csr_array(dense[:8])), narrow, as_array(dense[16:])])
    rows = np.random.default_rng(0).permutation(30) % 24
    return lazy_variable(("cell", "gene"), tree.select(rows), {}, cache=True), dense[rows]


@pytest.mark.parametrize("dtype", ["bool", "uint8", "int32", "float32", "float64"])
@pytest.mark.parametrize("name", NAMES)
def test_equal_to_dense(name, dtype):
    lazy, dense = patchwork(dtype)
    for dim in ("cell", "gene", None):
        for options in [{}, *OPTIONS.get(name, [])]:
            with cellxr.set_options(memory_budget=8 * 100):
                found = getattr(lazy, name)(dim, **options)
            expected = getattr(xr.Variable(lazy.dims, dense), name)(dim, **options)
            assert (found.dims, found.dtype) == (expected.dims, expected.dtype)
            np.testing.assert_allclose(found, expected, 1e-5, 1e-6, err_msg=f"{dim} {options}")
    assert tree_of(lazy) is not None


@pytest.mark.parametrize("storage", [sp.csr_array, sp.csc_array, np.asarray])
def test_bounded_memory_also_by_group(open_given, storage):
    dense = random_counts((6000, 400), 0.9, dtype="float32") + 1
    obs = {"kind": np.arange(6000) // 3000}
    ds = open_given(Content(cells=6000, genes=400, X=storage(dense), obs=obs))
    ds.X[:1].load()
    tracemalloc.start()
    try:
        with cellxr.set_options(memory_budget=500_000):
            variances = ds.X.var("cell")
            means = ds.sel(cell=ds.kind >= 0).X.groupby(ds.kind).mean()
            sums = ds.groupby("kind").sum().X
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < dense.nbytes / 3
    halves = dense.reshape(2, 3000, 400).astype(float)
    np.testing.assert_allclose(variances, dense.astype(float).var(axis=0), rtol=1e-6)
    np.testing.assert_allclose(means.transpose("kind", "gene"), halves.mean(axis=1), rtol=1e-6)
    np.testing.assert_allclose(sums.transpose("kind", "gene"), halves.sum(axis=1), rtol=1e-6)
