"""Lazy selections give NumPy's answer, whatever the storage."""

import pickle
from concurrent.futures import ThreadPoolExecutor

import cellxr
import numpy as np
import pytest
import xarray as xr
from cellxr._array import compressed
from cellxr._storage import flat
from cellxr._xarray import lazy
from hypothesis import given
from hypothesis import strategies as st
from support.toy import random_counts, toy_bytes

pytestmark = pytest.mark.usefixtures("toy")
MATRIX = random_counts((13, 9))
MATRIX[4], MATRIX[:, 2] = 0, 0
layouts = pytest.mark.parametrize("layout", ["dense", "csr", "csc"])


def indexers(length):
    bound = st.none() | st.integers(-length - 2, length + 2)
    options = [
        st.builds(slice, bound, bound, st.sampled_from([None, 1, 2, -1, -3])),
        st.lists(st.booleans(), min_size=length, max_size=length).map(lambda v: np.array(v, bool)),
    ]
    if length:
        position = st.integers(-length, length - 1)
        options += [position, st.lists(position, max_size=8).map(lambda v: np.array(v, int))]
    return st.one_of(options)


@layouts
@pytest.mark.parametrize("sparse", [None, True, False])
@given(data=st.data())
def test_chains_of_selections_and_transpositions(layout, sparse, data):
    ours = cellxr.open_dataset(toy_bytes(MATRIX, layout=layout), sparse=sparse).X.variable
    theirs = xr.Variable(("cell", "gene"), MATRIX)
    for _ in range(data.draw(st.integers(1, 3))):
        key = {dim: data.draw(indexers(size)) for dim, size in theirs.sizes.items()}
        ours, theirs = ours.isel(key), theirs.isel(key)
        if data.draw(st.booleans()):
            ours, theirs = ours.T, theirs.T
    assert (ours.dims, ours.shape, ours.dtype) == (theirs.dims, theirs.shape, theirs.dtype)
    np.testing.assert_array_equal(ours.values, theirs.values, strict=True)
    if ours.ndim == 2:
        is_sparse = layout != "dense" if sparse is None else sparse
        assert isinstance(ours.data, cellxr.SparseArray) == is_sparse


@layouts
@given(seed=st.integers(0, 99), shape=st.sampled_from([(0,), (1,), (40,), (3, 4)]))
def test_pointwise_selections(layout, seed, shape, monkeypatch):
    monkeypatch.setattr(lazy, "POINTS_PER_BATCH", 2)
    rng, dims = np.random.default_rng(seed), ("p", "q")[: len(shape)]
    rows, columns = rng.integers(-13, 13, shape), rng.integers(-9, 9, shape)
    key = {"cell": xr.Variable(dims, rows), "gene": xr.Variable(dims, columns)}
    matrix = cellxr.open_dataset(toy_bytes(MATRIX, layout=layout)).X
    np.testing.assert_array_equal(matrix.isel(key).values, MATRIX[rows, columns], strict=True)
    np.testing.assert_array_equal(matrix.T.isel(key)[::-1].values, MATRIX[rows, columns][::-1])
    np.testing.assert_array_equal(matrix.isel(cell=key["cell"]).values, MATRIX[rows])


@layouts
@pytest.mark.parametrize("key", [{"cell": 13}, {"gene": [0, -10]}])
def test_out_of_bounds(layout, key):
    with pytest.raises(IndexError):
        cellxr.open_dataset(toy_bytes(MATRIX, layout=layout)).X.variable.isel(key)


@layouts
def test_the_paths_for_large_matrices(layout, monkeypatch):
    monkeypatch.setattr(compressed, "WHOLE_POINTERS", 4)
    monkeypatch.setattr(compressed, "KERNEL_ENTRIES", 0)
    monkeypatch.setattr(flat, "MAX_PIECES", 7)
    matrix = random_counts((300, 200))
    matrix[:, 77] = 0
    matrix[150, 77] = 5
    ds = cellxr.open_dataset(toy_bytes(matrix, layout=layout), sparse=True, cache=False)
    with cellxr.set_options(memory_budget=4000):
        for rows, columns in [
            (range(300), [3, 199, 50]),
            ([7, 298, 8], range(200)),
            ([0, 2, 5, 9, 297, 299], range(200)),
            (range(300), [77]),
        ]:
            ours = ds.X.isel(cell=list(rows), gene=list(columns)).values
            np.testing.assert_array_equal(ours, matrix[np.ix_(rows, columns)])


def test_a_rare_gene_spares_the_values(http_server, tmp_path):
    matrix = random_counts((2000, 300), density=0.9)
    matrix[1:, 5] = 0
    (tmp_path / "a").write_bytes(content := toy_bytes(matrix))
    ds = cellxr.open_dataset(http_server.put(tmp_path / "a"))
    np.testing.assert_array_equal(ds.X[:, 5].values, matrix[:, 5])
    assert http_server.bytes_sent < 0.55 * len(content)


@layouts
@pytest.mark.parametrize("shape", [(0, 4), (4, 0), (0, 0), (3, 3)])
def test_matrices_without_entries(layout, shape):
    ds = cellxr.open_dataset(toy_bytes(np.zeros(shape, "f4"), layout=layout))
    np.testing.assert_array_equal(ds.X.values, np.zeros(shape, "f4"), strict=True)


@layouts
@pytest.mark.parametrize("chunks", [{}, "auto", {"cell": 13, "gene": 9}, -1])
def test_chunks(layout, chunks, tmp_path):
    (tmp_path / "a").write_bytes(toy_bytes(MATRIX, layout=layout))
    ds = cellxr.open_dataset(tmp_path / "a", chunks=chunks)
    assert ds.X.chunks is not None
    np.testing.assert_array_equal(ds.X.sum("gene").values, MATRIX.sum(1))


def test_preferred_chunks_are_at_most_128_megabytes_dense():
    indptr, none = np.zeros(50_001, "i4"), np.zeros(0, "i4")
    content = toy_bytes(shape=(50_000, 20_000), data=none, indices=none, indptr=indptr)
    assert cellxr.open_dataset(content).X.encoding["preferred_chunks"] == {
        "cell": 1600,
        "gene": 20_000,
    }


@layouts
def test_pickles_without_data_and_reads_after_closing(layout, tmp_path):
    matrix = random_counts((400, 300))
    (tmp_path / "a").write_bytes(toy_bytes(matrix, layout=layout))
    with cellxr.open_dataset(tmp_path / "a") as ds:
        pickled = pickle.dumps(ds.X.variable[10:20])
    assert len(pickled) < 3000
    np.testing.assert_array_equal(ds.X[3].values, matrix[3])
    del ds
    np.testing.assert_array_equal(pickle.loads(pickled).values, matrix[10:20])


@pytest.mark.parametrize("wrap", [xr.DataArray, lambda x: xr.Variable(x.dims, x)])
def test_a_new_array_around_the_matrix_loads_as_it_does(wrap, tmp_path):
    (tmp_path / "a").write_bytes(toy_bytes(MATRIX, layout="csr"))
    ds = xr.open_dataset(tmp_path / "a", engine="cellxr", cache=False)
    assert isinstance(wrap(ds.X).data, cellxr.SparseArray)
    loaded = wrap(ds.X).load()
    (tmp_path / "a").unlink()
    np.testing.assert_array_equal(loaded.values, MATRIX)


@layouts
def test_threads_share_a_dataset(layout, tmp_path):
    matrix = random_counts((64, 30))
    (tmp_path / "a").write_bytes(toy_bytes(matrix, layout=layout))
    ds = cellxr.open_dataset(tmp_path / "a")

    def row(number):
        if number % 5 == 0:
            ds.close()
        return ds.X[number].values

    with ThreadPoolExecutor(8) as pool:
        np.testing.assert_array_equal(list(pool.map(row, range(64))), matrix)
