"""Files that are odd, and must open all the same."""

import subprocess
import sys

import anndata as ad
import cellxr
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from cellxr import open_dataset
from support.anndata_samples import (
    assert_reads_as,
    put,
    put_column,
    read_uns,
    values_of,
    write,
    write_zarr,
)

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")


def test_empty_arrays_in_uns(h5ad, editing):
    with editing() as file:
        put(file, "uns/numbers", np.empty((0, 3)), "array", "0.2.0")
        put(file, "uns/words", np.empty(0, "U1"), "string-array", "0.2.0")
        file["uns/nothing"] = h5py.Empty("f4")
    uns = xr.open_datatree(h5ad, engine="anndata")["uns"]
    assert (uns.numbers.shape, uns.words.shape, uns.attrs["nothing"]) == ((0, 3), (0,), None)


@pytest.mark.parametrize("container", ["hdf5", "zarr"])
def test_slashes_that_became_groups(h5ad, tmp_path, adata, container):
    path = h5ad if container == "hdf5" else write_zarr(tmp_path / "s.zarr", version=2)
    is_zarr = container == "zarr"
    root = zarr.open_group(path, use_consolidated=False) if is_zarr else h5py.File(path, "r+")
    put(root, "layers/spliced/a/b", np.ones((12, 7)), "array", "0.2.0")
    put(root, "obsm/umap/2d", np.ones((12, 2)), "array", "0.2.0")
    put_column(root["obs"], "CD4/CD8", np.arange(12), "array", "0.2.0")
    if not is_zarr:
        root.close()
    ds = open_dataset(path)
    assert ds["spliced/a/b"].values.sum() == 12 * 7
    assert ds["umap/2d"].shape == (12, 2)
    assert values_of(ds["CD4/CD8"]) == list(range(12))
    assert cellxr.validate(path).ok
    assert len(xr.open_datatree(path, engine="anndata").data_vars) == len(ds.data_vars)


def test_strangers_at_the_root(h5ad, editing, adata):
    with editing() as file:
        file["__DATA_TYPES__/Enum_Boolean"] = np.dtype("i1")
        file["a type"] = file["obsm/a type"] = np.dtype("f4")
        file["dangling"] = h5py.SoftLink("/nowhere")
        put(file, "notes", {"x": 1}, "from-the-future", "9")
    assert_reads_as(h5ad, adata)
    report = cellxr.validate(h5ad)
    assert report.ok
    assert "notes" in [finding.element for finding in report.findings]


@pytest.mark.parametrize("index", ["_index", "barcode"])
def test_the_index_is_also_a_column(h5ad, editing, adata, index):
    with editing() as file:
        file["obs"].move("_index", index)
        file["obs"].attrs.update({"_index": index, "column-order": ["depth", index]})
    ds = open_dataset(h5ad)
    assert values_of(ds[index]) == values_of(ds.cell) == list(adata.obs_names)


def test_a_column_called_index_beside_a_named_index(h5ad, editing, adata):
    with editing() as file:
        file["obs"].move("_index", "barcode")
        file["obs"].attrs["_index"] = "barcode"
        put_column(file["obs"], "_index", np.arange(12))
    ds = open_dataset(h5ad)
    assert (values_of(ds.cell), values_of(ds["_index"])) == (list(adata.obs_names), list(range(12)))


@pytest.mark.parametrize("ordered", [True, False])
def test_ordered_as_a_child(h5ad, editing, ordered):
    with editing() as file:
        del file["obs/cell_type"].attrs["ordered"]
        file["obs/cell_type/ordered"] = [ordered]
    assert open_dataset(h5ad).cell_type.dtype.ordered == ordered


def test_columns_with_reserved_names(h5ad, editing, adata):
    with editing() as file:
        for name in ("X", "cell", "gene"):
            put_column(file["obs"], name, np.arange(12))
            put_column(file["var"], name, np.arange(7))
    ds = open_dataset(h5ad)
    np.testing.assert_array_equal(ds.X.values, adata.X.toarray())
    for name in ("X", "cell", "gene"):
        assert values_of(ds[f"obs_{name}"]) == list(range(12))
        assert values_of(ds[f"var_{name}"]) == list(range(7))


@pytest.mark.parametrize(
    ("categories", "codes", "expected", "distinct"),
    [
        (np.empty(0), [-1, -1, -1], [None] * 3, []),
        (np.empty(0, "U1"), [-1, -1, -1], [None] * 3, []),
        (["b", "a", "b"], [2, 1, -1], ["b", "a", None], ["b", "a"]),
        ([np.nan, 2.0], [0, 1, -1], [None, 2.0, None], [2.0]),
        ("only", [0, -1, 0], ["only", None, "only"], ["only"]),
        ([30, 10], np.uint8([1, 0, 0]), [10, 30, 30], [30, 10]),
    ],
)
def test_odd_categories(h5ad, editing, categories, codes, expected, distinct):
    with editing() as file:
        put(file["obs/cell_type"], "categories", categories)
        put(file["obs/cell_type"], "codes", np.tile(codes, 4))
    column = open_dataset(h5ad).cell_type
    assert (values_of(column), list(column.dtype.categories)) == (expected * 4, distinct)


@pytest.mark.parametrize(
    ("container", "shape"),
    [("h5ad", (0, 3)), ("h5ad", (3, 0)), ("h5ad", (0, 0)), ("zarr2", (0, 3)), ("zarr3", (3, 0))],
)
def test_no_cells_or_no_genes(tmp_path, container, shape):
    adata = ad.AnnData(sp.csr_matrix(shape, dtype=np.float32), layers={"dense": np.zeros(shape)})
    adata.obs["kind"] = pd.Categorical(["a"] * shape[0])
    adata.var["n"] = pd.array([1] * shape[1], "Int32")
    path, expected = write(tmp_path, container, adata)
    assert_reads_as(path, expected)
    assert cellxr.validate(path).findings == []


def test_repeated_labels(h5ad, editing):
    with editing() as file:
        put(file["var"], "_index", list("aabbcde"))
    ds = open_dataset(h5ad)
    assert values_of(ds.gene)[:4] == ["a", "a-1", "b", "b-1"]
    assert values_of(ds.gene_original) == list("aabbcde")


@pytest.mark.parametrize("indices", ["uint8", "uint16", "uint64", "int64"])
def test_unsorted_and_repeated_indices_of_any_width(h5ad, editing, indices):
    with editing() as file:
        put(file["X"], "data", np.float32([1, 2, 0, 4]))
        put(file["X"], "indices", np.array([5, 1, 3, 5], indices))
        put(file["X"], "indptr", np.int32([0] + [4] * 12))
    assert open_dataset(h5ad).X[0].values.tolist() == [0, 2, 0, 0, 0, 5, 0]


def test_a_file_that_another_process_holds(h5ad, adata):
    script = "import sys, h5py; f = h5py.File(sys.argv[1]); print(flush=True); sys.stdin.read()"
    command = [sys.executable, "-c", script, h5ad]
    with subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE) as holder:
        assert holder.stdout.readline()
        assert_reads_as(h5ad, adata)


def test_a_read_only_folder_is_left_as_it_was(h5ad, adata):
    before = h5ad.read_bytes()
    h5ad.chmod(0o444)
    h5ad.parent.chmod(0o555)
    try:
        assert_reads_as(h5ad, adata)
    finally:
        h5ad.parent.chmod(0o755)
    assert (list(h5ad.parent.iterdir()), h5ad.read_bytes()) == ([h5ad], before)


def test_variables_outlive_close(h5ad, adata):
    with open_dataset(h5ad) as ds:
        matrix, column = ds.X, ds.cell_type
    np.testing.assert_array_equal(matrix.values, adata.X.toarray())
    assert values_of(column) == list(adata.obs.cell_type)


@pytest.mark.parametrize("container", ["h5ad", "zarr3"])
def test_awkward_paths(tmp_path, adata, http_server, container):
    path, _ = write(tmp_path, container, adata)
    for name in ("a b", "a#b", "a?b=c", "a[1]", "~a", "données 细胞", "100%20"):
        (tmp_path / name).mkdir()
        path = path.rename(tmp_path / name / f"{name}{path.suffix}")
        for source in (path, str(path), http_server.put(path)):
            ds = xr.open_dataset(source, engine="anndata")
            np.testing.assert_array_equal(ds.X.values, adata.X.toarray())


def test_graphs_of_a_current_file_stay_in_uns(h5ad, editing):
    with editing() as file:
        put(file, "uns/neighbors/connectivities", np.eye(12))
    assert "connectivities" not in open_dataset(h5ad)
    assert "connectivities" in read_uns(h5ad)["neighbors"]


def test_anndata_is_not_imported(h5ad):
    script = (
        "import sys, xarray; xarray.open_datatree(sys.argv[1], engine='anndata').load();"
        "assert 'anndata' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", script, h5ad], check=True)
