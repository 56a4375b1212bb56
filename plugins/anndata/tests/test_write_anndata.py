"""anndata reads what we write, and finds what was there."""

import json

import anndata as ad
import awkward as ak
import cellxr
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr_anndata._write import matrices, store, zarr
from support.anndata_samples import (
    assert_reads_as,
    assert_same,
    read_reference,
    sample_anndata,
    write_h5ad,
)
from support.korg_samples import korg_bytes

pytestmark = pytest.mark.filterwarnings("ignore:.*[Aa]wkward")


@pytest.fixture(params=["h5ad", "zarr"])
def target(request, tmp_path):
    return tmp_path / f"out.{request.param}"


@pytest.fixture
def small_chunks(monkeypatch):
    monkeypatch.setattr(store, "CHUNK_BYTES", 128)
    monkeypatch.setattr(store, "DENSE_CHUNK_BYTES", 256)
    monkeypatch.setattr(zarr, "CHUNKS_PER_SHARD", 3)
    monkeypatch.setattr(zarr, "TEXT_PER_CHUNK", 16)
    with cellxr.set_options(memory_budget=6000):
        yield


def assert_equal_anndata(found, expected):
    for slot in ("X", "obs", "var"):
        assert_same(getattr(found, slot), getattr(expected, slot), slot)
    for slot in ("layers", "obsm", "varm", "obsp", "varp"):
        one, other = ({k: v for k, v in getattr(a, slot).items() if k} for a in (found, expected))
        assert_same(one, other, slot)
    assert_same(plain(found.uns), expected.uns, "uns")
    for slot in ("X", "var") if expected.raw is not None else ():
        assert_same(getattr(found.raw, slot), getattr(expected.raw, slot), f"raw/{slot}")


def plain(value):
    """What anndata gives for one element differs between HDF5 and Zarr."""
    if isinstance(value, dict):
        return {name: plain(inner) for name, inner in value.items()}
    if isinstance(value, np.ndarray) and value.dtype.names:
        return value.astype(
            [(n, "O" if value[n].dtype.kind == "U" else value[n].dtype) for n in value.dtype.names]
        )
    if isinstance(value, np.ndarray) and value.dtype.kind == "T":
        return value.astype(object)
    return value.item() if isinstance(value, np.generic) else value


def dataset_of(**variables):
    labels = {"cell": ["a", "b", "c"], "gene": ["g", "h"]}
    return xr.Dataset({"X": (("cell", "gene"), np.eye(3, 2)), **variables}, labels)


def test_every_kind_of_element(tmp_path, target):
    adata = sample_anndata(3, 4)
    adata.obs.index.name = "barcode"
    adata.obs["stage"] = pd.Categorical([2, None, 1], [2, 1, 5], ordered=True)
    adata.obs["reads"] = pd.array([1, None, 3], "UInt16")
    adata.obs["kept"] = pd.array([True, None, False], "boolean")
    adata.obs["note"] = pd.array(["é", None, ""], "string")
    adata.obs["X"] = [True, False, True]
    adata.var["depth"] = np.arange(4, dtype=np.float16)
    adata.layers["by gene"] = adata.X.tocsc().astype(np.int16)
    adata.obsm["mixed"] = pd.DataFrame({"n": [1, 2, 3], "t": list("xyz")}, adata.obs_names)
    adata.obsm["uniform"] = pd.DataFrame(np.eye(3, 2), adata.obs_names, ["p", "q"])
    adata.obsm["cube"] = np.arange(12).reshape(3, 2, 2)
    adata.obsm["ragged"] = ak.Array([[{"n": 1, "s": "a"}], [], [{"n": 2, "s": "bc"}] * 2])
    adata.varp["links"] = np.eye(4, dtype=bool)
    adata.uns |= {
        "none": None,
        "scalars": {"n": 3, "x": 0.5, "flag": True, "empty": ""},
        "empty": np.zeros((0, 2)),
        "text": np.array([["a", "b"], ["c", ""]], object),
        "frame": pd.DataFrame({"c": pd.Categorical(["u", "v"])}, index=[7, 8]),
        "graph": sp.csc_matrix(np.eye(2)),
        "markers": np.rec.fromarrays([["CD19", "é"], [1.5, 2]], names=["B/T", "score"]),
    }
    source = write_h5ad(tmp_path / "in.h5ad", adata)
    assert cellxr.convert(source, target).findings == []
    found, expected = read_reference(target), read_reference(source)
    assert found.obsm.pop("ragged").to_list() == expected.obsm.pop("ragged").to_list()
    assert_equal_anndata(found, expected)
    assert_reads_as(target, read_reference(source))
    assert cellxr.validate(target).findings == []


@pytest.mark.parametrize(
    ("name", "compression"),
    [("x.h5ad", c) for c in ("gzip", "none")]
    + [("x.zarr", c) for c in ("blosc", "zstd", "gzip", "none")],
)
def test_many_chunks_and_shards(tmp_path, small_chunks, name, compression):
    source = write_h5ad(tmp_path / "in.h5ad", sample_anndata(40, 9))
    cellxr.convert(source, tmp_path / name, compression=compression)
    assert_equal_anndata(read_reference(tmp_path / name), read_reference(source))
    assert_reads_as(tmp_path / name, read_reference(source))


@pytest.mark.parametrize(("layout", "kind"), [("gene", "csc"), ("cell", "csr")])
def test_layout_of_a_selection(tmp_path, target, small_chunks, layout, kind):
    adata = sample_anndata(40, 9)
    adata.layers["by gene"] = adata.X.tocsc()
    cells, genes = np.random.default_rng(0).permutation(40)[:30], [8, 0, 1, 5]
    with cellxr.open_dataset(write_h5ad(tmp_path / "in.h5ad", adata)) as dataset:
        cellxr.convert(dataset.isel(cell=cells, gene=genes), target, layout=layout)
    found, expected = read_reference(target), adata[cells, genes].copy()
    assert list(found.obs_names) == list(expected.obs_names)
    assert_same(found.X, expected.X.asformat(kind))
    assert_same(found.raw.X, expected.raw.X.asformat(kind))
    assert_same(found.obsp["distances"], expected.obsp["distances"])
    for name in ("dense", "by gene"):
        assert_same(found.layers[name], sp.csr_matrix(expected.layers[name]).asformat(kind))


@pytest.mark.parametrize("empty", ["cell", "gene"])
def test_an_empty_axis(tmp_path, target, empty):
    with cellxr.open_dataset(write_h5ad(tmp_path / "in.h5ad")) as dataset:
        cellxr.convert(dataset.isel({empty: []}), target)
    shape = (0, 7) if empty == "cell" else (12, 0)
    found = read_reference(target)
    assert found.X.shape == found.layers["dense"].shape == shape


def test_index_types_widen_past_2_to_the_31():
    assert matrices.pointers(np.array([0, 2**30, 2**30 - 1], np.int32), 9).dtype == np.int32
    wide = matrices.pointers(np.array([0, 2**30, 2**30, 2**30], np.int32), 9)
    np.testing.assert_array_equal(wide, np.arange(4) * 2**30, strict=True)
    assert (matrices.index_type(2**31 - 1), matrices.index_type(2**31)) == (np.int32, np.int64)


def test_anndata_reads_a_wide_indptr_beside_narrow_indices(tmp_path, monkeypatch):
    monkeypatch.setattr(matrices, "LARGEST_INT32", 20)
    cellxr.convert(write_h5ad(tmp_path / "in.h5ad"), target := tmp_path / "out.h5ad")
    with h5py.File(target) as file:
        assert (file["X/indptr"].dtype, file["X/indices"].dtype) == (np.int64, np.int32)
    assert_same(ad.read_h5ad(target).X, sample_anndata().X)


def test_repeated_labels_are_put_back(target):
    cellxr.convert(korg_bytes(genes=("A", "A", "")), target)
    found = read_reference(target)
    assert (list(found.var_names), found.var_names.name) == (["A", "A", ""], "gene_symbol")
    assert list(found.var["gene_symbol"]) == ["A", "A", ""]


def test_names_that_cannot_be_stored_are_changed_and_reported(target):
    names = ["CD4/CD8", "CD4_CD8", "_index", "..", "../../escape"]
    dataset = dataset_of(**{name: ("cell", [n] * 3) for n, name in enumerate(names)})
    with pytest.warns(cellxr.CellxrWarning, match="cannot have this name"):
        report = cellxr.convert(dataset, target)
    assert len(report.findings) == 4
    columns = read_reference(target).obs.iloc[0].to_dict()
    assert columns == {"CD4_CD8_": 0, "CD4_CD8": 1, "_index_": 2, "_": 3, ".._.._escape": 4}
    assert list(target.parent.iterdir()) == [target]


def test_columns_of_objects(target):
    dataset = dataset_of(
        text=("cell", np.array(["a", None, np.nan], object)),
        flag=("cell", np.array([True, np.nan, False], object)),
        day=("cell", np.array(["2020-01-02", "NaT", "2021-03-04"], "datetime64[s]")),
        things=("cell", np.array([{1}, "a", 2], object)),
    )
    with pytest.warns(cellxr.CellxrWarning):
        report = cellxr.convert(dataset, target)
    assert [finding.element for finding in report.findings] == ["obs/day", "obs/things"]
    obs = read_reference(target).obs
    assert {name: obs[name].dropna().to_dict() for name in obs} == {
        "text": {"a": "a"},
        "flag": {"a": True, "c": False},
        "day": {"a": "2020-01-02T00:00:00", "c": "2021-03-04T00:00:00"},
    }


def test_attrs_go_to_uns(target):
    attrs = {"genome": "GRCh38", "steps": [{"k": 1}, "done"], "ids": ["a", "b"], "odd": object()}
    with pytest.warns(cellxr.CellxrWarning):
        report = cellxr.convert(dataset_of().assign_attrs(attrs), target)
    assert [finding.element for finding in report.findings] == ["uns/steps", "uns/odd"]
    expected = {"genome": "GRCh38", "steps": {"0": {"k": 1}, "1": "done"}}
    expected["ids"] = np.array(["a", "b"], object)
    assert_same(plain(read_reference(target).uns), expected)


def test_hdf5_cannot_hold_a_nul(tmp_path):
    with pytest.warns(cellxr.CellxrWarning, match="FFFD"):
        cellxr.convert(korg_bytes(barcodes=("a\0b", "c")), tmp_path / "x.h5ad")
    assert list(read_reference(tmp_path / "x.h5ad").obs_names) == ["a\ufffdb", "c"]


def test_a_frame_too_wide_for_an_old_attribute(tmp_path):
    from cellxr_anndata._write.hdf5 import hdf5_store

    names = [str(number) for number in range(5000)]
    with hdf5_store(tmp_path / "x.h5", "none") as file:
        file.group("obs", {"column-order": names})
    with h5py.File(tmp_path / "x.h5") as file:
        assert list(file["obs"].attrs["column-order"]) == names


def test_zarr_metadata_is_consolidated(tmp_path):
    cellxr.convert(write_h5ad(tmp_path / "in.h5ad"), root := tmp_path / "x.zarr")
    nodes = {
        file.parent.relative_to(root).as_posix(): json.loads(file.read_text())
        for file in root.rglob("zarr.json")
    }
    assert nodes.pop(".")["consolidated_metadata"]["metadata"] == nodes


def test_a_damaged_source_leaves_no_target(tmp_path, target):
    with h5py.File(source := write_h5ad(tmp_path / "in.h5ad"), "r+") as file:
        file["X/indices"][3] = 99
    with pytest.raises(cellxr.FormatError, match=r"in\.h5ad: X: indices holds 99"):
        cellxr.convert(source, target)
    assert list(tmp_path.iterdir()) == [source]
