"""`qc` and `aggregate` against NumPy, whatever holds the matrix."""

from itertools import cycle

import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr.plugin import Array, CompressedMatrix, Content
from support.compute import FUNCTIONS, HOLDERS, assert_aggregates, assert_metrics
from support.toy import random_counts, toy_bytes

COUNTS = random_counts((30, 11))
COUNTS[4] = COUNTS[:, 7] = 0
GENES = ["MT-CO1", "mt-Nd1", "MTOR", *"abcdefgh"]
MITO = np.arange(11) < 2
STORAGE = {
    "csr": sp.csr_array,
    "csc": sp.csc_array,
    "dense": np.asarray,
    "dense by gene": lambda values: Recorded(values.T).T,
}
SELECTIONS = {
    "all": (slice(None), slice(None)),
    "reversed": (slice(None, None, -2), slice(None, None, -1)),
    "shuffled": (np.random.default_rng(0).permutation(30), [9, 0, 3, 1]),
    "repeated": ([29, 0, 3] * 25, [1, 1, 8, 0, 8]),
    "no cells": ([], slice(None)),
    "no genes": (slice(None), slice(0)),
}


class Recorded(Array):
    def __init__(self, values):
        self.values, self.shape, self.dtype, self.rows = values, values.shape, values.dtype, []

    def read(self, selection):
        self.rows += selection[0].indices().tolist()
        return self.values[np.ix_(*(runs.indices() for runs in selection))]


def in_memory(values, **variables):
    return xr.Dataset({"X": (("cell", "gene"), values), **variables})


@pytest.mark.parametrize(
    ("storage", "holder"),
    [*((name, "lazy") for name in STORAGE), *zip(cycle(STORAGE), list(HOLDERS)[1:], strict=False)],
)
def test_any_storage_and_selection(open_given, storage, holder):
    whole = open_given(Content(cells=30, genes=GENES, X=STORAGE[storage](COUNTS)), cache=False)
    for cells, genes in SELECTIONS.values():
        ds, dense = HOLDERS[holder](whole.isel(cell=cells, gene=genes)), COUNTS[cells][:, genes]
        metrics = ds.cellxr.qc(MITO[genes])
        assert_metrics(metrics, dense, MITO[genes])
        assert metrics.indexes["cell"].equals(ds.indexes["cell"])
        assert_aggregates(ds, dense, np.arange(len(dense)) % 4)


@pytest.mark.parametrize("selection", ["reversed", "shuffled", "repeated"])
@pytest.mark.parametrize("chunked", [False, True])
def test_each_stored_row_is_read_once(open_given, selection, chunked):
    ds = open_given(Content(cells=30, genes=GENES, X=(stored := Recorded(COUNTS))))
    cells = SELECTIONS[selection][0]
    (ds.chunk(cell=4) if chunked else ds).isel(cell=cells).cellxr.qc()
    wanted = set(np.arange(30)[cells])
    if chunked:  # dask reads whole blocks
        wanted = {row for row in range(30) if row // 4 in {cell // 4 for cell in wanted}}
    assert sorted(stored.rows) == sorted(wanted)


@pytest.mark.parametrize(
    ("dtype", "value", "total"),
    [
        ("bool", True, 300),
        ("uint8", 255, 76_500),
        ("int32", 2**31 - 1, 300 * (2**31 - 1)),
        ("uint64", 2**55 + 1, 300 * (2**55 + 1)),
        ("float16", 2047, 614_100),
        ("float32", 2**24 - 1, 300 * (2**24 - 1)),
    ],
)
def test_sums_have_64_bits(dtype, value, total):
    ds = in_memory(np.full((300, 1), value, dtype))
    assert ds.cellxr.qc([False]).gene_total_counts.item() == total
    assert ds.cellxr.aggregate([0] * 300).item() == total


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_stored_zeros_nan_and_negative_values(open_given, layout):
    parts = ([0.0, np.nan, -2.0, 0.0, np.inf, 5.0], [0, 1, 2, 0, 2, 3], [0, 2, 3, 5, 6])
    matrix = CompressedMatrix(*map(np.array, parts), (4, 4), layout)
    ds, dense = open_given(Content(cells=4, genes=4, X=matrix)), matrix.load().toarray()
    with pytest.warns(cellxr.CellxrWarning, match="holds NaN"):
        assert_metrics(ds.cellxr.qc(MITO[:4]), dense, MITO[:4])
    with pytest.warns(cellxr.CellxrWarning, match="holds NaN"):
        assert_aggregates(ds, dense, np.array([0, 0, 1, 1]))


@pytest.mark.parametrize("holder", ["loaded", "xarray's blocks"])
@pytest.mark.parametrize("func", ["qc", *FUNCTIONS])
def test_nan_gets_a_warning_with_the_remedies(holder, func):
    values = COUNTS.astype(float)
    values[20, 3] = np.nan
    ds = HOLDERS[holder](in_memory(values))
    with pytest.warns(cellxr.CellxrWarning, match=r"X: holds NaN.*cellxr\.concat.*normalize"):
        ds.cellxr.qc(MITO) if func == "qc" else ds.cellxr.aggregate([0, 1] * 15, func)


def test_normalised_matrix_with_an_empty_cell():
    ds = in_memory(cellxr.SparseArray(sp.csr_array(COUNTS)))
    with np.errstate(invalid="ignore"):
        dense = COUNTS / COUNTS.sum(axis=1, keepdims=True)
    ds["share"], ds["shifted"] = ds.X / ds.X.sum("gene"), ds.X + 1
    with pytest.warns(cellxr.CellxrWarning, match="share: holds NaN"):
        assert_metrics(ds.cellxr.qc(MITO, layer="share"), dense, MITO)
    assert_aggregates(ds, COUNTS + 1, np.arange(30) % 3, layer="shifted")


@pytest.mark.parametrize("chunks", [None, {"cell": 3}])
def test_variance_far_from_zero(chunks):
    ds = in_memory(COUNTS + 1e9)
    found = (ds.chunk(chunks) if chunks else ds).cellxr.aggregate([0] * 30, "var")
    np.testing.assert_allclose(found[0], COUNTS.var(axis=0, ddof=1), rtol=1e-7)


@pytest.mark.parametrize("load", [False, True])
def test_groups_keep_their_order_and_lose_missing_labels(open_given, load):
    codes = np.array([3, -1, 0] * 10)
    obs = {
        "kind": pd.Categorical.from_codes(codes, ["z", "unused", "too", "a"]),
        "text": np.array(["z", None, "a"] * 10, object),
        "number": pd.array([2, None, 1] * 10, "Int8"),
    }
    ds = open_given(Content(cells=30, genes=GENES, X=sp.csr_array(COUNTS), obs=obs))
    ds = ds.load() if load else ds
    expected = [COUNTS[codes == 0].sum(axis=0), COUNTS[codes == 3].sum(axis=0)]
    for name, groups in {"kind": ["z", "a"], "text": ["a", "z"], "number": [1, 2]}.items():
        for by in (name, ds[name], ds[name][::-1]):
            found = ds.cellxr.aggregate(by)
            assert (found.dims, found[name].values.tolist()) == ((name, "gene"), groups)
            np.testing.assert_array_equal(found, expected)
    assert ds.cellxr.aggregate([None] * 30, "var").shape == (0, 11)


@pytest.mark.parametrize("dtype", ["int64", "bool", "category", "object", "Int8"])
def test_a_shuffled_series_that_labels_some_cells(open_given, dtype):
    ds = open_given(Content(cells=30, genes=GENES, X=sp.csr_array(COUNTS)))
    labels = pd.Series([1, 0, 1, 1], ["29", "3", "elsewhere", "11"], name="kind").astype(dtype)
    found = ds.cellxr.aggregate(labels)
    np.testing.assert_array_equal(found, [COUNTS[3], COUNTS[29] + COUNTS[11]])
    assert list(map(repr, found.kind.values.tolist())) == list(map(repr, labels.tolist()[1::-1]))
    assert found.n_cells.values.tolist() == [1, 2]


def test_a_series_with_the_labels_as_stored(open_given):
    obs = {"kind": np.array([0, 1, 2])}
    ds = open_given(Content(cells=["a", "b", "a"], genes=GENES, X=COUNTS[:3], obs=obs))
    np.testing.assert_array_equal(ds.cellxr.aggregate(ds.cellxr.obs().kind), COUNTS[:3])
    shuffled = ds.cellxr.obs(unique_names=True).kind.iloc[[2, 0]]
    np.testing.assert_array_equal(ds.cellxr.aggregate(shuffled), COUNTS[[0, 2]])
    with pytest.warns(cellxr.CellxrWarning, match="repeats 'a', and this is not taken to mean"):
        ds.cellxr.aggregate(ds.cellxr.obs().kind.iloc[1:])


def test_group_sizes_of_combinations():
    ds = in_memory(COUNTS, a=("cell", np.arange(30) % 2), n_cells=("cell", np.arange(30) < 3))
    assert ds.cellxr.aggregate(["a", "n_cells"]).n_cells_2.values.tolist() == [13, 2, 14, 1]


@pytest.mark.parametrize("column", [None, "gene_symbol", "feature_name", "Gene", "gene_symbols"])
def test_mitochondrial_symbols_are_found(open_given, column):
    var = {column: pd.Categorical([*GENES[:-1], None])} if column else {}
    ds = open_given(Content(cells=30, genes=11 if column else GENES, X=COUNTS, var=var))
    assert_metrics(ds.cellxr.qc(), COUNTS, MITO)


def test_without_mitochondrial_symbols():
    ds = in_memory(COUNTS, flagged=("gene", MITO))
    with pytest.warns(cellxr.CellxrWarning, match="no gene symbol starts with 'MT-'"):
        assert ds.cellxr.qc().pct_counts_mt.isnull().all()
    assert_metrics(ds.cellxr.qc("flagged"), COUNTS, MITO)


def test_a_single_cell(open_given):
    ds = open_given(Content(cells=30, genes=GENES, X=sp.csr_array(COUNTS)))
    assert_metrics(ds.sel(cell="3").cellxr.qc(), COUNTS[3:4], MITO)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda ds: ds.cellxr.qc(layer="depth"), "Choose layer= from: X"),
        (lambda ds: ds.cellxr.qc([True]), "there are 11 genes"),
        (lambda ds: ds.cellxr.qc(np.arange(11)), "must be boolean"),
        (lambda ds: ds.astype(complex).cellxr.qc(), "real numbers"),
        (lambda ds: ds.rename(cell="row").cellxr.qc(), "no dimension 'cell'"),
        (lambda ds: ds.cellxr.aggregate("type"), "Choose from: depth"),
        (lambda ds: ds.cellxr.aggregate("depth", "median"), "Use sum, mean, var"),
        (lambda ds: ds.cellxr.aggregate(pd.Series(1, list("ab") * 15)), "do not match"),
        (lambda ds: ds.cellxr.aggregate(pd.Series(1, ["a", "b"])), "Index it by the labels"),
        (lambda ds: ds.cellxr.qc(pd.Series(True, [3, 1])), "it has no"),
        (lambda ds: ds.cellxr.chunk(cells=3), "no dimension 'cells'"),
        (lambda ds: ds.cellxr.chunk(cell=0), "cannot cut cell"),
        (lambda ds: ds.cellxr.chunk(block_bytes="much"), "or a size such as"),
    ],
)
def test_wrong_arguments(call, message):
    with pytest.raises(cellxr.CellxrError, match=message):
        call(in_memory(COUNTS, depth=("cell", np.arange(30))))


@pytest.mark.parametrize("holder", ["lazy", "sparse blocks", "xarray's blocks"])
def test_damage_names_the_file(toy, tmp_path, holder):
    path = tmp_path / "damaged.toy"
    path.write_bytes(toy_bytes(shape=(2, 3), data=[1, 1], indices=[0, 9], indptr=[0, 1, 2]))
    with pytest.raises(cellxr.FormatError, match=r"damaged\.toy: X: indices holds 9"):
        HOLDERS[holder](cellxr.open_dataset(path)).cellxr.qc([False] * 3)
