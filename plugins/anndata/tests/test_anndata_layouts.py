"""Layouts that the installed anndata may not write: earlier, later, and from other languages."""

import json
import sys

import awkward as ak
import cellxr
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
import zarr
from cellxr import CellxrWarning, FormatError, open_dataset
from support.anndata_samples import (
    assert_reads_as,
    put,
    put_column,
    read_reference,
    read_uns,
    values_of,
    write_h5ad,
    write_zarr,
)

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")

COUNTS = np.array([[0, 1], [2, 0], [3, 4]], np.float32)
R_NA = -(2**31)
R_LOGICAL = h5py.enum_dtype({"FALSE": 0, "TRUE": 1, "NA": 2}, np.uint8)


@pytest.fixture(params=["hdf5", "zarr2", "zarr3"])
def store(request, tmp_path):
    """An empty root, and its path."""
    path = tmp_path / "store"
    if request.param == "hdf5":
        with h5py.File(path, "w", locking=False) as file:
            yield file, path
    else:
        yield zarr.open_group(path, mode="w", zarr_format=int(request.param[-1])), path


def finish(root):
    if isinstance(root, h5py.File):
        root.close()


def put_frame(group, name, labels, columns, version="0.1.0"):
    attrs = {"_index": "_index", "column-order": list(columns)}
    return put(group, name, {"_index": labels, **columns}, "dataframe", version, **attrs)


def parts(dense):
    matrix = sp.csr_matrix(dense)
    return {"data": matrix.data, "indices": matrix.indices, "indptr": matrix.indptr}


def put_h5sparse(group, name, dense):
    put(group, name, parts(dense), h5sparse_format="csr", h5sparse_shape=dense.shape)


@pytest.mark.parametrize("text", ["S4", h5py.string_dtype()], ids=["fixed", "variable"])
def test_before_0_7(tmp_path, text):
    path = tmp_path / "old.h5ad"
    obs = [("a", 1, 0, 0.5), ("b", 0, 0, 1.5), ("c", -1, 0, 2.5)]
    with h5py.File(path, "w") as file:
        file["obs"] = np.array(obs, [("index", text), ("kind", "i1"), ("one", "i1"), ("x", "f4")])
        file["var"] = np.array([("g", 7), ("h", 0)], [("index", text), ("kind", "i8")])
        file["obsm"] = np.array([([n, -n],) for n in range(3)], [("X_pca", "f4", (2,))])
        file["raw.var"] = np.array([("g",), ("h",), ("i",)], [("index", text)])
        file["raw.varm"] = np.array([([n, 1],) for n in range(3)], [("PCs", "f8", (2,))])
        put_h5sparse(file, "X", COUNTS)
        put_h5sparse(file, "raw.X", np.eye(3))
        put_h5sparse(file, "uns/neighbors/distances", np.eye(3, k=1))
        file["uns/kind_categories"] = np.array([b"T", b"B"])
        file["uns/one_categories"] = "only"
        file["uns/unused_categories"] = np.array([b"u", b"v"])
        file["uns/neighbors/params/method"] = np.array([b"umap"])
        file["uns/neighbors/params/k"] = [10]
    ds = open_dataset(path)
    assert values_of(ds.kind) == ["B", "T", None]
    assert values_of(ds.one) == ["only"] * 3
    assert values_of(ds.var_kind) == [7, 0]
    assert ds.X_pca[[2, 0], 1].values.tolist() == [-2, 0]
    np.testing.assert_array_equal(ds.X.values, COUNTS)
    np.testing.assert_array_equal(ds.distances.values, np.eye(3, k=1))
    raw = open_dataset(path, group="raw")
    assert (values_of(raw.gene), values_of(raw.kind)) == (["g", "h", "i"], ["B", "T", None])
    assert raw.PCs.values.tolist() == [[0, 1], [1, 1], [2, 1]]
    expected = {"neighbors": {"params": {"method": "umap", "k": [10]}}}
    np.testing.assert_equal(read_uns(path), {**expected, "unused_categories": ["u", "v"]})


def test_0_7(store):
    root, path = store
    put(root, "X", parts(COUNTS), "csr_matrix", "0.1.0", shape=[3, 2])
    obs = put_frame(
        root, "obs", list("abc"), {"kind": np.int8([1, -1, 0]), "n": np.int32([1, 2, 3])}
    )
    put_frame(root, "var", list("gh"), {"m": [0.5, 1.5]})
    labels = put(obs.create_group("__categories"), "kind", ["lo", "hi"], ordered=True)
    obs["kind"].attrs["categories"] = getattr(labels, "ref", "__categories/kind")
    put(root, "uns", {"k": 3, "name": "x"})
    finish(root)
    assert_reads_as(path, read_reference(path))
    assert values_of(open_dataset(path).kind) == ["hi", None, "lo"]


def test_seuratdisk(tmp_path):
    path = tmp_path / "seurat.h5ad"
    columns = {"ident": [1, R_NA, 0], "n": [5, R_NA, 7], "whole": [1, 2, 3]}
    with h5py.File(path, "w") as file:
        file["X"] = COUNTS
        obs = put_frame(file, "obs", list("abc"), {k: np.int32(v) for k, v in columns.items()})
        put(obs, "__categories", {"ident": ["u", "v"]})
        put_frame(file, "var", list("gh"), {})
        put_frame(put(file, "raw", {"X": np.eye(3)}), "var", list("ghi"), {})
        put(file, "uns/neighbors/distances", parts(np.eye(3)), "csr_matrix", shape=np.int32([3, 3]))
        file["uns/neighbors/connectivities"] = np.eye(2)
    ds = open_dataset(path)
    assert (values_of(ds.ident), values_of(ds.n)) == (["v", None, "u"], [5, None, 7])
    assert ds.whole.dtype == np.int32
    assert ds.distances.dims == ("cell", "cell_2")
    assert list(read_uns(path)["neighbors"]) == ["connectivities"]
    assert open_dataset(path, group="raw").X.shape == (3, 3)


def test_anndata_r(h5ad, editing):
    with editing() as file:
        factor = {"codes": np.int32([0, 1] * 6), "categories": ["u", "v"]}
        put_column(file["obs"], "f", factor, "categorical", "0.2.0", ordered=np.uint8([1]))
        put_column(file["obs"], "flag", np.array([0, 1, 2] * 4, R_LOGICAL), "array", "0.2.0")
        flags = {"values": np.array([0, 1, 2] * 4, R_LOGICAL), "mask": np.zeros(12, R_LOGICAL)}
        put_column(file["obs"], "masked", flags, "nullable-boolean", "0.1.0")
        file["var"].attrs["column-order"] = "gene_id"
        uns = put(file, "uns", {}, "dict", "0.1.0")
        put(uns, "n", np.int32([3]), "numeric-scalar", "0.2.0")
        put(uns, "title", ["pbmc"], "string", "0.2.0")
        put(uns, "yes", np.array([1], R_LOGICAL), "numeric-scalar", "0.2.0")
        put(uns, "unknown", np.array([2], R_LOGICAL), "numeric-scalar", "0.2.0")
    ds = open_dataset(h5ad)
    assert ds.f.dtype == pd.CategoricalDtype(["u", "v"], ordered=True)
    assert values_of(ds.flag) == values_of(ds.masked) == [False, True, None] * 4
    assert "gene_id" in ds
    uns = read_uns(h5ad)
    assert uns == {"n": 3, "title": "pbmc", "yes": True, "unknown": None}
    assert uns["yes"] is True


@pytest.mark.parametrize("names_in_attributes", [True, False])
def test_numbered_children(store, names_in_attributes):
    def put_numbered(parent, name, kind, version, items, **attrs):
        prefix, attribute, array = {
            "dict": ("item", "dict:keys", "keys"),
            "dataframe": ("column", "df:columns", "columns"),
        }[kind]
        stored = {f"{prefix}_{number}": value for number, (_, value) in enumerate(items)}
        names = [key for key, _ in items]
        (attrs if names_in_attributes else stored)[attribute if names_in_attributes else array] = (
            names
        )
        return put(parent, name, stored, kind, version, **attrs)

    root, path = store
    columns = [("a/b", [1, 2, 3]), ("id", list("xyz")), ("id", [4, 5, 6]), ("_index", [7, 8, 9])]
    put_numbered(root, "obs", "dataframe", "0.3.0", columns, **{"df:index": 1, "df:shape": [3, 4]})
    put_numbered(root, "var", "dataframe", "0.3.0", [("m", [1, 2])], **{"df:shape": [2, 1]})
    put_numbered(root, "layers", "dict", "0.2.0", [(f"l/{n}", COUNTS * n) for n in range(11)])
    uns = put_numbered(root, "uns", "dict", "0.2.0", [("x/y", 1), ("use", "")])
    put(uns, "item_1", '["obs", "id"]', "accessor", "0.1.0", **{"accessor-project": "anndata"})
    finish(root)
    ds = open_dataset(path)
    assert (values_of(ds.cell), values_of(ds.gene)) == (["x", "y", "z"], ["0", "1"])
    assert [values_of(ds[name])[0] for name in ("a/b", "id", "_index")] == [1, 4, 7]
    assert [ds[f"l/{n}"].values[0, 1] for n in range(11)] == list(range(11))
    assert read_uns(path) == {"x/y": 1, "use": '["obs", "id"]'}


@pytest.mark.parametrize("subgroup", ["", "container/"])
def test_awkward_arrays(h5ad, editing, subgroup):
    array = ak.Array([[{"locus": "TRA", "n": k} for k in range(n % 3)] for n in range(12)])
    form, length, buffers = ak.to_buffers(array)
    stored = {subgroup + name: buffer for name, buffer in buffers.items()}
    with editing() as file:
        for path in ("obsm/airr", "uns/airr"):
            put(file, path, stored, "awkward-array", "0.1.0", form=form.to_json(), length=length)
    airr = open_dataset(h5ad).airr
    assert airr.dims == ("cell",)
    assert [item.to_list() for item in airr[[5, 1]].values] == array[[5, 1]].to_list()
    assert ak.forms.from_json(airr.encoding["awkward_form"]) == form
    assert ak.array_equal(read_uns(h5ad)["airr"], array)
    assert xr.open_datatree(h5ad, engine="anndata").load().airr.shape == (12,)


def test_without_the_awkward_package(h5ad, editing, monkeypatch):
    with editing() as file:
        put(file, "obsm/airr", {}, "awkward-array", "0.1.0", form="{}", length=12)
    monkeypatch.setitem(sys.modules, "awkward", None)
    with pytest.warns(cellxr.CellxrWarning, match="obsm/airr.*pip install awkward"):
        assert "X_pca" in open_dataset(h5ad)


@pytest.mark.parametrize("name", ["lzf", "Blosc", "Zstd"])
def test_filters(h5ad, editing, adata, name):
    hdf5plugin = pytest.importorskip("hdf5plugin")
    options = {"compression": name} if name == "lzf" else getattr(hdf5plugin, name)()
    with editing() as file:
        del file["X"]
        file.create_dataset("X", data=adata.X.toarray(), **options)
    np.testing.assert_array_equal(open_dataset(h5ad).X.values, adata.X.toarray())


def test_struct_dtype_that_older_zarr_cannot_parse(tmp_path, adata):
    path = write_zarr(tmp_path / "s.zarr", adata)
    text = {"name": "fixed_length_utf32", "configuration": {"length_bytes": 8}}
    document = {
        "zarr_format": 3,
        "node_type": "array",
        "shape": [2],
        "data_type": {
            "name": "struct",
            "configuration": {"fields": [{"name": "T/NK", "data_type": text}]},
        },
        "chunk_grid": {"name": "regular", "configuration": {"chunk_shape": [2]}},
        "chunk_key_encoding": {"name": "default"},
        "fill_value": {"T/NK": ""},
        "codecs": [{"name": "bytes", "configuration": {"endian": "little"}}],
        "attributes": {"encoding-type": "rec-array", "encoding-version": "0.2.0"},
    }
    (path / "uns/names/c").mkdir(parents=True)
    (path / "uns/names/zarr.json").write_text(json.dumps(document))
    (path / "uns/names/c/0").write_bytes(np.array(["ab", "é"], "<U2").tobytes())
    assert read_uns(path)["names"]["T/NK"].tolist() == ["ab", "é"]
    assert "raw" in xr.open_datatree(path, engine="anndata").children


def test_missing_text_keeps_its_flavour(tmp_path, adata):
    for name, na_value in [("na", pd.NA), ("nan", np.nan)]:
        adata.uns[name] = pd.array(["a", None], pd.StringDtype(na_value=na_value))
    path = write_h5ad(tmp_path / "s.h5ad", adata)
    with h5py.File(path, "r+") as file:
        file["uns/na"].attrs.pop("na-value", None)
        file["uns/nan"].attrs["na-value"] = "NaN"
    uns = read_uns(path)
    assert uns["na"][1] is pd.NA
    assert np.isnan(uns["nan"][1])


def write_old(path, obs, var, **uns):
    """Before 0.7, with the column `kind` on each axis for which values are given."""
    with h5py.File(path, "w") as file:
        file["X"] = COUNTS
        for name, labels, kind in (("obs", "abc", obs), ("var", "gh", var), ("raw.var", "gh", var)):
            fields = {"index": np.array(list(labels), "S")} | (
                {} if kind is None else {"kind": kind}
            )
            file[name] = np.rec.fromarrays(list(fields.values()), names=list(fields))
        file["raw.X"] = COUNTS
        file.update({f"uns/{name}": np.array(values, "S") for name, values in uns.items()})
    return path


@pytest.mark.parametrize(("codes", "labels"), [([2, 0], ["u", "v", "w"]), ([0, 0], ["u"])])
def test_the_genes_categories_never_label_the_cells(tmp_path, codes, labels):
    path = write_old(
        tmp_path / "a.h5ad", np.int8([1, 0, 1]), np.int8(codes), kind_categories=labels
    )
    with pytest.warns(CellxrWarning, match="obs/kind: is left as codes"):
        ds, raw = open_dataset(path), open_dataset(path, group="raw")
    assert values_of(ds.kind) == [1, 0, 1]
    assert values_of(ds.var_kind) == values_of(raw.var_kind) == [labels[code] for code in codes]


def test_the_cells_categories_never_label_the_genes(tmp_path):
    path = write_old(
        tmp_path / "a.h5ad", np.int8([1, 0, 1]), np.int64([0, 1]), kind_categories=["u", "v"]
    )
    for ds in (open_dataset(path), open_dataset(path, group="raw")):
        assert (values_of(ds.kind), values_of(ds.var_kind)) == (["v", "u", "v"], [0, 1])


def test_a_list_of_one_stays_a_list(tmp_path):
    uns = read_uns(write_old(tmp_path / "a.h5ad", None, None, kind_colors=["#1f77b4"]))
    assert uns["kind_colors"].tolist() == ["#1f77b4"]


@pytest.mark.parametrize("generation", ["records", "0.7", "seuratdisk"])
def test_opening_reads_no_long_column_of_an_old_file(tmp_path, http_server, generation):
    count, path = 400_000, tmp_path / "old.h5ad"
    labels, numbers = np.arange(count).astype("S8"), np.arange(count, dtype=np.int32)
    kinds = (numbers % 2).astype(np.int8)
    numbers[-1] = R_NA if generation == "seuratdisk" else 7
    with h5py.File(path, "w") as file:
        put_frame(file, "var", list("gh"), {})
        if generation == "records":
            file["obs"] = np.rec.fromarrays([labels, kinds, numbers], names="index,kind,n")
            file["uns/kind_categories"] = np.array([b"T", b"B"])
        else:
            extra = {"orig.ident": kinds} if generation == "seuratdisk" else {}
            obs = put_frame(file, "obs", labels, {"kind": kinds, "n": numbers, **extra})
            put(obs, "__categories", {"kind": ["T", "B"]})
    ds = open_dataset(http_server.put(path))
    assert http_server.bytes_sent < 1_500_000
    last = ds.isel(cell=[-2, -1])
    assert values_of(last.kind) == ["T", "B"]
    assert values_of(last.n) == [count - 2, None if generation == "seuratdisk" else 7]
    assert ds.n.dtype == ("Int32" if generation == "seuratdisk" else np.int32)


GENOME = 3_088_286_401


def put_fragments(file, starts):
    """One fragment in the first cell, and two in the last."""
    matrix = {"data": np.int32([50, 60, 70]), "indices": starts, "indptr": [0, *[1] * 11, 3]}
    put(file, "obsm/fragment_paired", matrix, "csr_matrix", "0.1.0", shape=[12, GENOME])


def test_snapatac2_fragments_span_a_genome(h5ad, editing, tmp_path):
    with editing() as file:
        put_fragments(file, [GENOME - 1, 5, 1 << 31])
    ds = open_dataset(h5ad)
    expected = read_reference(h5ad).obsm["fragment_paired"]
    assert ds.fragment_paired[[11, 0], [1 << 31, 4, GENOME - 1]].values.tolist() == [
        [70, 0, 0],
        [0, 0, 50],
    ]
    cellxr.convert(ds, tmp_path / "copy.h5ad")
    for adata in (ds.cellxr.to_anndata(), read_reference(tmp_path / "copy.h5ad")):
        found = adata.obsm["fragment_paired"]
        assert (found.shape, found.indices.tolist()) == (expected.shape, expected.indices.tolist())
    assert cellxr.validate(h5ad).findings == []


def test_fragments_with_one_start_are_not_merged_in_silence(h5ad, editing):
    with editing() as file:
        put_fragments(file, [9, 5, 5])
    with pytest.warns(CellxrWarning, match="their lengths are added up"):
        open_dataset(h5ad).fragment_paired.load()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_positions_stored_as_floats(h5ad, editing, adata, dtype):
    with editing() as file:
        for name in ("X/indices", "X/indptr"):
            put(file, name, file[name][:].astype(dtype))
    ds = open_dataset(h5ad)
    np.testing.assert_array_equal(ds.X[:, [1, 4]].values, adata.X[:, [1, 4]].toarray())
    np.testing.assert_array_equal(ds.X.values, adata.X.toarray())
    assert [f.severity for f in cellxr.validate(h5ad).findings] == ["warning"] * 2
    for wrong in (0.5, np.nan, 2.0**60):
        with editing() as file:
            file["X/indices"][0] = wrong
        with pytest.raises(FormatError, match=r"indices holds .* no exact position"):
            open_dataset(h5ad).X.load()
