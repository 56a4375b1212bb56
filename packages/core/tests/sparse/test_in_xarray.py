"""Ordinary xarray code gives the dense answer, and never builds the dense matrix."""

import copy
import pickle

import numpy as np
import pytest
import xarray as xr
from cellxr import SparseArray
from cellxr._xarray.lazy import LazyArray
from cellxr.plugin import Content
from scipy import sparse
from support.sparse_arrays import assert_same

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")


def labelled(data):
    cells, genes = map(np.arange, data.shape)
    coords = {"cell": cells, "gene": genes, "kind": ("cell", cells % 3)}
    return xr.DataArray(data, coords, ("cell", "gene"), name="X")


def per(x, dim):
    return x[dim] % 4 - 1.0


def normalised(x):
    return np.log1p(x / x.sum("gene") * 1e4)


def add_in_place(x):
    y = x.copy()
    y += 2
    return y - x


MATRICES = {
    "normalise": normalised,
    "normalise, then scale genes": lambda x: normalised(x) * per(x, "gene"),
    "vector first": lambda x: per(x, "gene") * x,
    "centre": lambda x: x - x.mean("cell"),
    "standardise": lambda x: (x - x.mean("cell")) / x.std("cell"),
    "compare": lambda x: (x > 1) & (x != 3),
    "layers": lambda x: x * x.roll(cell=1) + x / (x + 1),
    "where": lambda x: x.where(x > 1),
    "where by cell and gene": lambda x: x.where(x.kind == 1).where(per(x, "gene") > 0, -1),
    "xr.where": lambda x: xr.where(x > 2, 1, x),
    "fillna": lambda x: normalised(x).fillna(0),
    "isnull": lambda x: normalised(x).isnull() | x.isnull(),
    "clip": lambda x: x.clip(1, 3),
    "round": lambda x: (x / 3).round(1),
    "astype": lambda x: np.sqrt(x.astype("uint8")),
    "isin": lambda x: x.isin([1, 2]),
    "transpose": lambda x: x.T + x,
    "select": lambda x: x.isel(cell=[4, 0, 0], gene=[3, 1]),
    "mask": lambda x: x.sel(cell=x.kind == 1).isel(gene=slice(None, None, -2)),
    "drop empty cells": lambda x: normalised(x).dropna("cell"),
    "concat cells": lambda x: xr.concat([x, normalised(x)], "cell"),
    "concat genes": lambda x: xr.concat([normalised(x), x + 1], "gene"),
    "zeros_like": xr.zeros_like,
    "in place": add_in_place,
    "copy": copy.deepcopy,
    "pickle": lambda x: pickle.loads(pickle.dumps(normalised(x))),
}
# xarray itself makes a dense mask for these, of one byte for each entry.
REINDEXED = {
    "reindex": lambda x: x.reindex(gene=[3, 99, 0]),
    "reindex both": lambda x: x.reindex(cell=[99, 1, 2], gene=[3, 99, 0], fill_value=0),
    "align": lambda x: xr.align(x[:5, :4], x[2:, 2:], join="outer")[0],
    "outer concat": lambda x: xr.concat([x[:5, :4], x[5:, 2:]], "cell", join="outer"),
}
# Here xarray takes a lazy matrix as it is, without asking it for its values first.
UNREAD_OPERANDS = {
    "concat parts": lambda x: xr.concat([x[4:], x[:4]], "cell"),
    "concat twice the same": lambda x: xr.concat([x, x], "gene"),
    "concat transposed": lambda x: xr.concat([x[4:].T, x[:4]], "cell"),
    "concat with another type": lambda x: xr.concat([x[4:], x[:4].astype("float64")], "cell"),
    "concat datasets": lambda x: xr.concat([x[4:].to_dataset(), x[:4].to_dataset()], "cell").X,
}
SUMMARIES = {
    **{
        f"{name} {dim}": lambda x, name=name, dim=dim: getattr(x, name)(dim)
        for name in ("sum", "mean", "var", "std", "min", "max", "any", "all", "count")
        for dim in ("cell", "gene", None)
    },
    "skipna": lambda x: normalised(x).mean("cell"),
    "no skipna": lambda x: normalised(x).max("gene", skipna=False),
    "ddof": lambda x: normalised(x).var("cell", ddof=1),
    "keepdims": lambda x: x.sum("gene", keepdims=True),
    "min_count": lambda x: x.where(x > 0).sum("gene", min_count=2),
    "count": lambda x: normalised(x).count("cell"),
    "group sum": lambda x: x.groupby("kind").sum(),
    "group mean": lambda x: normalised(x).groupby("kind").mean(),
    "group var": lambda x: x.groupby("kind").var(),
    "weighted": lambda x: x.weighted(x.kind + 1).mean("cell"),
    "matmul": lambda x: x @ per(x, "gene"),
    "dot": lambda x: xr.dot(normalised(x), per(x, "gene") * xr.DataArray([1, 2], dims="k")),
    "dot of layers": lambda x: xr.dot(x, x + 0.5, dim="gene"),
    "points": lambda x: x.isel(cell=xr.Variable("p", [0, 3]), gene=xr.Variable("p", [2, 1])),
    "one gene": lambda x: x.sel(gene=2),
}
EVERYTHING = MATRICES | REINDEXED | SUMMARIES
DENSE_IN_DASK = {"isin", "zeros_like"}


@pytest.fixture(params=[("csr", "float32"), ("csc", "uint8")], ids=str)
def pair(request, rng):
    layout, dtype = request.param
    dense = (rng.integers(1, 250, (9, 7)) * (rng.random((9, 7)) < 0.4)).astype(dtype)
    dense[2], dense[:, 5] = 0, 0
    dense[0, :4] = [1, 2, 3, 4]
    return labelled(SparseArray(sparse.coo_array(dense).asformat(layout))), labelled(dense)


@pytest.fixture(scope="module")
def huge():
    """80 GB if dense, with most cells empty."""
    rng, shape = np.random.default_rng(0), (200_000, 100_000)
    positions = tuple(rng.integers(length, size=500) for length in shape)
    entries = rng.integers(1, 5, 500).astype("float32")
    return labelled(SparseArray(sparse.csr_array((entries, positions), shape)))


def assert_matches(actual, expected):
    assert actual.dims == expected.dims
    assert_same(actual.values, expected.values, exact=False)


@pytest.mark.parametrize("name", EVERYTHING)
def test_equals_dense(pair, name):
    actual, expected = map(EVERYTHING[name], pair)
    assert_matches(actual, expected)
    assert isinstance(actual.data, np.ndarray if name in SUMMARIES else SparseArray)


@pytest.mark.parametrize("name", MATRICES | SUMMARIES)
def test_never_dense(huge, name):
    assert EVERYTHING[name](huge).nbytes < 20e6


@pytest.fixture(params=[True, False], ids=["cached", "uncached"])
def unread(request, open_given):
    """Gives the same matrix as a backend holds it, not loaded yet."""

    def open_(x):
        content = Content(cells=x.shape[0], genes=x.shape[1], X=x.data.to_scipy())
        return open_given(content, cache=request.param).X.assign_coords(x.coords)

    return open_


@pytest.mark.parametrize("name", EVERYTHING | UNREAD_OPERANDS)
def test_a_lazy_matrix_stays_sparse_too(pair, unread, name):
    operation = (EVERYTHING | UNREAD_OPERANDS)[name]
    actual = operation(unread(pair[0]))
    assert isinstance(actual.data, np.ndarray if name in SUMMARIES else SparseArray)
    assert_matches(actual, operation(pair[1]))


@pytest.mark.parametrize("name", [*UNREAD_OPERANDS, "sum gene", "group sum", "weighted", "matmul"])
def test_a_lazy_matrix_is_never_dense(huge, unread, name):
    with xr.set_options(use_flox=False):
        assert (SUMMARIES | UNREAD_OPERANDS)[name](unread(huge)).data.nbytes < 20e6


def test_a_repr_neither_reads_nor_makes_dense(huge, unread, monkeypatch):
    x = unread(huge)
    xr.concat([x, x], "cell")
    monkeypatch.setattr(LazyArray, "get_duck_array", None)
    for shown in (x, x.T, x.to_dataset()):
        assert "float32" in repr(shown)
        assert "float32" in shown._repr_html_()


@pytest.mark.parametrize("name", [name for name in EVERYTHING if name not in DENSE_IN_DASK])
def test_as_dask_blocks(pair, name):
    pytest.importorskip("dask.array")
    x, dense = pair
    lazy = x.copy(data=x.chunk(cell=4, gene=5).data)
    actual, expected = EVERYTHING[name](lazy).compute(), EVERYTHING[name](dense)
    assert_matches(actual, expected)
    assert isinstance(actual.data, np.ndarray if name in SUMMARIES else SparseArray)


def test_dask_blocks_are_never_dense(huge):
    pytest.importorskip("dask.array")
    lazy = huge.chunk(cell=100_000)
    assert normalised(lazy).compute().data.nnz == huge.data.nnz
    for name in ("sum", "mean", "var", "max", "count"):
        assert_matches(*(getattr(normalised(x), name)("cell") for x in (lazy, huge)))


@pytest.mark.parametrize("order", [np.asarray, np.sort])
@pytest.mark.parametrize("name", ["sum", "mean", "var", "max", "count"])
def test_grouping_with_flox(pair, name, order):
    pytest.importorskip("flox")
    x, dense = (part.assign_coords(kind=("cell", order(part.kind.values))) for part in pair)
    for ours, theirs in ((x, dense), [y.copy(data=y.chunk(cell=4).data) for y in (x, dense)]):
        actual, expected = (getattr(y.groupby("kind"), name)() for y in (ours, theirs))
        xr.testing.assert_allclose(actual, expected)


def test_mixing_with_dask_stays_lazy(pair):
    pytest.importorskip("dask.array")
    x, dense = pair
    for func in (lambda a, b: a + b, lambda a, b: b * a, lambda a, b: a.where(b > 1)):
        result = func(x, x.chunk(cell=4))
        assert result.chunks
        assert_matches(result, func(dense, dense))
        assert isinstance(result.compute().data, SparseArray)


def test_a_million_mostly_empty_cells_store_nothing_new():
    matrix = sparse.csr_array(([1.0, 3.0], ([7, 7], [0, 99_999])), (10**6, 10**5))
    result = normalised(xr.DataArray(SparseArray(matrix), dims=("cell", "gene")))
    assert result.data.nnz == 2
    assert result[8].isnull().all()
    assert_same(result[7, [0, 1, -1]], np.log1p([2500, 0, 7500]))
    assert result.fillna(0).data.to_scipy().nnz == 2


def test_comparing_whole_arrays(huge):
    result = normalised(huge)
    assert result.identical(result.copy())
    assert not result.equals(huge)
    xr.testing.assert_allclose(result, result * (1 + 1e-7))


def test_comparing_with_dense(pair):
    x, dense = pair
    xr.testing.assert_identical(x, dense)
    xr.testing.assert_allclose(dense, x)
    for compare in (xr.testing.assert_equal, xr.testing.assert_allclose):
        with pytest.raises(AssertionError):
            compare(x, x + 1)


def test_concat_fills_in_a_missing_layer(pair):
    actual, expected = (
        xr.concat([xr.Dataset({"X": x, "layer": x}), xr.Dataset({"X": x})], "cell").layer
        for x in pair
    )
    assert_matches(actual, expected)
    assert isinstance(actual.data, SparseArray)


def test_other_methods_fall_back_to_dense(pair):
    for func in (
        lambda x: x.cumsum("gene"),
        lambda x: x.median("cell"),
        lambda x: x.idxmax("gene"),
        lambda x: x.quantile(0.9, "gene"),
        lambda x: x.shift(cell=1),
        lambda x: x.rolling(cell=2).mean(),
        lambda x: x.expand_dims(sample=2),
        lambda x: x.stack(entry=("cell", "gene")),
        lambda x: xr.DataArray(x.to_pandas()),
        lambda x: x.groupby("kind") - x.groupby("kind").mean(),
    ):
        assert_matches(*map(func, pair))


def test_repr_shows_structure_and_corners(huge):
    text = repr(normalised(huge))
    assert "<SparseArray 200,000 x 100,000 float32, CSR, 500 stored" in text
    assert "fill by row" in text
    assert "[[nan nan nan ... nan nan nan]" in text
    assert "500 stored" in repr(huge.to_dataset())
    assert "500 stored" in huge.to_dataset()._repr_html_()
