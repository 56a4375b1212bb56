"""Sparse dask blocks, also from what xarray has chunked and concatenated."""

import pickle
import sys

import cellxr
import dask
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from support.compute import assert_aggregates, assert_metrics
from support.toy import random_counts, toy_bytes

pytestmark = pytest.mark.usefixtures("toy")

ROWS = np.random.default_rng(0).integers(0, 60, 70)
STEPS = {
    "nothing": lambda x: x,
    "slice": lambda x: x[5:50:3, ::-1],
    "mask": lambda x: x[np.arange(60) % 7 < 2],
    "shuffle": lambda x: x[ROWS][:, [8, 1, 1, 4]],
    "transpose twice": lambda x: x.T[2:].T,
}


def write(path, matrix, layout="csr"):
    path.write_bytes(toy_bytes(matrix, layout=layout))
    return path


def open_many(paths, dim="cell", **keywords):
    return xr.open_mfdataset(paths, engine="cellxr", combine="nested", concat_dim=dim, **keywords)


def assert_sparse_blocks(variable, dense):
    blocks = dask.compute(*variable.data.to_delayed().ravel())
    assert all(isinstance(block, cellxr.SparseArray) for block in blocks)
    assert {block.dtype for block in blocks} == {dense.dtype}
    np.testing.assert_array_equal(variable.values, dense, strict=True)


@pytest.mark.parametrize(("layout", "axis"), [("csr", 0), ("csc", 1)])
def test_blocks_are_sized_by_stored_bytes(tmp_path, layout, axis):
    dense = np.concatenate([random_counts((60, 40), 0.05), random_counts((20, 40), 0.9)])
    dense = dense.T if axis else dense
    ds = cellxr.open_dataset(write(tmp_path / "a", dense, layout)).cellxr.chunk(block_bytes=1000)
    assert_sparse_blocks(ds.X, dense)
    assert ds.X.chunks[1 - axis] == (40,)
    assert ds.X.chunks[axis][0] > 5 * ds.X.chunks[axis][-2]
    assert max(block.compute().nbytes for block in ds.X.data.blocks.ravel()) < 1400
    np.testing.assert_array_equal(ds.X.sum("gene"), dense.sum(axis=1))


def test_the_graph_carries_no_data(tmp_path):
    def graph_size(genes):
        path = write(tmp_path / str(genes), random_counts((50, genes), 0.9))
        return len(pickle.dumps(cellxr.open_dataset(path).cellxr.chunk(cell=10).X.data))

    assert graph_size(9000) < graph_size(10) + 200


@pytest.mark.parametrize(
    ("layouts", "step"),
    [
        *((("csr", "dense", "csc"), step) for step in STEPS),
        *(((layout,) * 3, "shuffle") for layout in ("csr", "csc")),
    ],
)
def test_many_files_give_sparse_results(tmp_path, layouts, step):
    dtypes = ("int32", "int16", "int32")
    parts = [random_counts((20, 9), seed=n, dtype=dtype) for n, dtype in enumerate(dtypes)]
    paths = [write(tmp_path / str(n), parts[n], layouts[n]) for n in range(3)]
    ds = STEPS[step](open_many(paths).X.chunk(cell=13, gene=5)).to_dataset()
    dense = STEPS[step](np.concatenate(parts))
    mito = np.arange(dense.shape[1]) < 2
    assert_metrics(ds.cellxr.qc(mito), dense, mito)
    assert_aggregates(ds, dense, np.arange(len(dense)) % 3)
    matrix = ds.cellxr.to_anndata().X
    np.testing.assert_array_equal(matrix.toarray(), dense, strict=True)
    assert_sparse_blocks(ds.cellxr.chunk(block_bytes=300).X, dense)
    assert_sparse_blocks(ds.cellxr.chunk(cell=25).cellxr.chunk(gene=3).X, dense)


def test_files_joined_along_both_axes(tmp_path):
    dense = random_counts((10, 8))
    paths = [
        [write(tmp_path / f"{i}{j}", dense[i : i + 5, j : j + 4]) for j in (0, 4)] for i in (0, 5)
    ]
    ds = open_many(paths, ["cell", "gene"], drop_variables=["cell", "gene"])
    assert_sparse_blocks(ds.isel(cell=[9, 0, 4]).cellxr.chunk().X, dense[[9, 0, 4]])


def test_what_is_computed_is_not_taken_for_what_is_stored(tmp_path):
    dense = random_counts((20, 9), dtype="float32") * 1.5
    ds = cellxr.open_dataset(write(tmp_path / "a", dense), chunks={})
    mito = np.arange(9) < 2
    for change in (lambda x: x * 2, lambda x: x.astype("int8"), lambda x: x.clip(0, 5)):
        changed = change(ds.X).to_dataset().cellxr.chunk(cell=6)
        assert_metrics(changed.cellxr.qc(mito), change(dense), mito)
        np.testing.assert_array_equal(changed.cellxr.to_anndata().X, change(dense), strict=True)


def test_files_with_different_genes(tmp_path):
    parts = [random_counts((4, 5)), random_counts((4, 3), seed=1)]
    paths = [write(tmp_path / str(n), part) for n, part in enumerate(parts)]
    common = open_many(paths, join="inner").cellxr.chunk()
    assert_sparse_blocks(common.X, np.concatenate([parts[0][:, :3], parts[1]]))
    padded = np.concatenate([parts[0], np.c_[parts[1], np.full((4, 2), np.nan)]])
    mito = np.arange(5) < 1
    assert_metrics(open_many(paths, join="outer").cellxr.qc(mito), padded, mito)


def test_a_loaded_matrix_stays_sparse():
    dense = random_counts((20, 9))
    ds = xr.Dataset({"X": (("cell", "gene"), cellxr.SparseArray(sp.csr_array(dense)))})
    chunked = ds.cellxr.chunk(block_bytes=200)
    assert chunked.X.data.npartitions > 1
    assert_sparse_blocks(chunked.X, dense)
    np.testing.assert_array_equal((chunked * 2).cellxr.to_anndata().X.toarray(), dense * 2)


@pytest.mark.parametrize(("method", "module"), [("chunk", "dask.array"), ("to_anndata", "anndata")])
def test_a_missing_package_gives_the_command(monkeypatch, method, module):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf'pip install "cellxr\[{module.split(".")[0]}\]"'):
        getattr(xr.Dataset().cellxr, method)()
