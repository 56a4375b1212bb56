"""Damaged and foreign files give an error or a warning that names the element, never a value."""

import awkward as ak
import cellxr
import h5py
import numpy as np
import pytest
import xarray as xr
from cellxr import CellxrWarning, FormatError, open_dataset
from cellxr.plugin import Source
from cellxr_anndata._format import AnnDataFormat
from support.anndata_samples import put, put_column, read_uns, values_of


def findings(path, severity="error"):
    found = cellxr.validate(path, "anndata").findings
    return {finding.element: finding.message for finding in found if finding.severity == severity}


def changed(position, value):
    def change(values):
        values[position] = value
        return values

    return change


@pytest.mark.parametrize(
    ("part", "change"),
    [
        ("indptr", changed(3, 0)),
        ("indptr", changed(0, 1)),
        ("indptr", changed(-1, 10_000)),
        ("indptr", changed(-1, -(2**31) + 5)),
        ("indptr", lambda values: values[:-1]),
        ("indices", changed(2, 7)),
        ("indices", changed(2, -1)),
        ("indices", lambda values: values[:-1]),
        ("indices", lambda values: values + 0.5),
        ("data", lambda values: values[:-1]),
    ],
)
@pytest.mark.filterwarnings("ignore::cellxr.CellxrWarning")
def test_sparse_structure(h5ad, editing, adata, part, change):
    with editing() as file:
        put(file["X"], part, change(file["X"][part][:]))
    ds = open_dataset(h5ad)
    assert values_of(ds.depth) == list(adata.obs.depth)
    with pytest.raises(FormatError, match=r"sample\.h5ad: X: .*(ind|data)"):
        ds.X.load()
    assert list(findings(h5ad)) == ["X"]


@pytest.mark.parametrize("code", [3, -2, 256])
def test_a_code_without_a_category(h5ad, editing, code):
    with editing() as file:
        put(file["obs/cell_type"], "codes", np.array([0] * 11 + [code]))
    with pytest.raises(FormatError, match=rf"sample\.h5ad: obs/cell_type: has the code {code},"):
        open_dataset(h5ad).cell_type.load()
    assert list(findings(h5ad)) == ["obs/cell_type"]


@pytest.mark.parametrize(
    ("element", "stored", "reason"),
    [
        ("obs/bad", (np.ones(12), "quaternion", "1.0"), "unknown encoding 'quaternion'"),
        ("obs/bad", (np.ones(12), "array", "0.9.0"), "'array', version 0.9.0"),
        ("obs/bad", (np.ones(11),), "12 cells"),
        ("obs/bad", (np.ones(12), "categorical", "0.2.0"), "is an array"),
        ("obs/bad", ({"codes": [0] * 12}, "categorical", "0.2.0"), "categories: is missing"),
        ("obs/bad", ({"codes": [0.5] * 12, "categories": [1]}, "categorical"), "codes cannot"),
        ("obs/bad", ({"values": [1] * 12}, "nullable-integer"), "mask: is missing"),
        ("obs/bad", ({"values": [1] * 12, "mask": [True]}, "nullable-integer"), "mask of length 1"),
        (
            "obs/bad",
            ({"values": [0.5] * 12, "mask": [0] * 12}, "nullable-integer"),
            "values cannot",
        ),
        ("obs/bad", ({"x": [1] * 12},), "is a dict"),
        ("layers/bad", (np.ones((7, 12)),), "12 cells by 7 genes"),
        ("layers/bad", ({}, "coo_matrix", "0.1.0"), "unknown encoding 'coo_matrix'"),
        ("layers/bad", ({}, "csr_matrix", "0.1.0"), "lacks the attribute shape"),
        ("obsp/bad", (np.ones((12, 3)),), "12 cells by 12 cells"),
        ("varp", (np.ones(3),), "a mapping is needed"),
    ],
)
def test_a_bad_element_is_skipped(h5ad, editing, element, stored, reason):
    names = set(open_dataset(h5ad))
    with editing() as file:
        if element.startswith("obs/"):
            put_column(file["obs"], "bad", *stored)
        else:
            put(file, element, *stored)
    with pytest.warns(CellxrWarning, match=f"{element}: skipped: .*{reason}"):
        assert set(open_dataset(h5ad)) == names
    errors = [f for f in cellxr.validate(h5ad).findings if f.severity == "error"]
    assert any(f.element == element and reason in f.message for f in errors)


def test_a_listed_column_is_absent(h5ad, editing):
    with editing() as file:
        del file["obs/depth"]
    with pytest.warns(CellxrWarning, match="obs/depth: skipped: is missing"):
        assert "cell_type" in open_dataset(h5ad)


@pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
def test_uns_is_read_only_when_asked_for(h5ad, editing):
    with editing() as file:
        put(file, "uns/odd", 1, "quaternion", "1.0")
    open_dataset(h5ad).load()
    with pytest.warns(CellxrWarning, match="uns/odd: skipped.*quaternion"):
        assert xr.open_datatree(h5ad, engine="anndata")["uns"].attrs == {"title": "synthetic"}


def test_groups_that_contain_themselves(h5ad, editing):
    with editing() as file:
        for slot in ("layers", "uns"):
            file[f"{slot}/a"] = file[f"{slot}/b"] = file[slot]
    with pytest.warns(CellxrWarning):
        assert "dense" in xr.open_datatree(h5ad, engine="anndata")
    assert not cellxr.validate(h5ad).ok


def test_awkward_text_is_checked(h5ad, editing):
    form, length, buffers = ak.to_buffers(ak.Array([[{"call": "TRBC2"}, None]] * 12))
    for name in (name for name, buffer in buffers.items() if buffer.dtype == np.uint8):
        buffers[name] = np.where(buffers[name] == ord("C"), 0xEC, buffers[name])
    with editing() as file:
        put(
            file, "obsm/airr", buffers, "awkward-array", "0.1.0", form=form.to_json(), length=length
        )
    with pytest.raises(FormatError, match="obsm/airr: has text that is not UTF-8"):
        open_dataset(h5ad).airr.load()


def test_awkward_offsets_are_checked(h5ad, editing):
    form, length, buffers = ak.to_buffers(ak.Array([[1, 2]] * 12))
    buffers["node0-offsets"] = changed(3, 1 << 40)(buffers["node0-offsets"].copy())
    with editing() as file:
        put(
            file, "obsm/airr", buffers, "awkward-array", "0.1.0", form=form.to_json(), length=length
        )
    with pytest.raises(FormatError, match="obsm/airr: is not a valid awkward array"):
        open_dataset(h5ad).airr.load()


def test_a_missing_index(h5ad, editing):
    with editing() as file:
        del file["obs/_index"]
    with pytest.raises(FormatError, match=r"sample\.h5ad: obs/_index: is missing"):
        open_dataset(h5ad)


def test_a_missing_frame(h5ad, editing):
    with editing() as file:
        del file["var"]
    with pytest.warns(CellxrWarning, match="var: is missing, so the genes are numbered"):
        assert values_of(open_dataset(h5ad).gene) == list("0123456")


def test_a_later_version_of_the_root(h5ad, editing):
    with editing() as file:
        file.attrs["encoding-version"] = "0.2.0"
    with pytest.warns(CellxrWarning, match="unknown version 0.2.0"):
        assert "X" in open_dataset(h5ad)


def test_validate_knows_what_reading_forgives(h5ad, editing):
    assert cellxr.validate(h5ad).findings == []
    with editing() as file:
        put(file["obs"], "unlisted", np.ones(12))
        put(file["obs/cell_type"], "categories", ["a", "a", "b"])
        put(file, "uns/unmarked", 1)
        put(file, "uns/mistyped", [1, 2], "string-array", "0.2.0")
        table = {"_index": list("abcdefg"), "x": np.ones(7)}
        put(file, "varm/table", table, "dataframe", "0.2.0", **{"column-order": ["x"]})
    assert set(findings(h5ad, "warning")) >= {"obs/unlisted", "obs/cell_type", "uns/unmarked"}
    assert set(findings(h5ad)) == {"uns/mistyped", "varm/table"}
    assert read_uns(h5ad)["unmarked"] == 1


@pytest.mark.parametrize(
    ("element", "attribute", "severity"),
    [
        ("", "encoding-type", "warning"),
        ("", "encoding-version", "warning"),
        ("obs", "column-order", "error"),
        ("obs", "_index", "error"),
        ("obs", "encoding-type", "warning"),
        ("obs/cell_type", "ordered", "error"),
        ("obs/cell_type/codes", "encoding-type", "warning"),
        ("obs/cell_type/categories", "encoding-version", "warning"),
        ("raw/var", "column-order", "error"),
    ],
)
def test_validate_misses_an_attribute(h5ad, editing, element, attribute, severity):
    with editing() as file:
        del file[element or "/"].attrs[attribute]
    (finding,) = cellxr.validate(h5ad).findings
    assert (finding.severity, finding.element) == (severity, element)
    assert attribute in finding.message


def test_validate_checks_types_and_shapes(h5ad, editing):
    with editing() as file:
        flags = put_column(file["obs"], "flags", {}, "nullable-boolean", "0.1.0")
        for name in ("values", "mask"):
            put(flags, name, np.zeros(12, np.int8), "array", "0.2.0")
        file["obs/cell_type"].attrs["ordered"] = "false"
        file["var"].attrs["column-order"] = ["gene_id", "gene_id"]
        put(file, "uns/boxed", [1], "numeric-scalar", "0.2.0")
        put(file, "uns/text", ["a", "b"], "array", "0.2.0")
    odd = {"obs/flags/mask", "obs/flags/values", "obs/cell_type", "uns/boxed", "uns/text"}
    assert (set(findings(h5ad, "warning")), set(findings(h5ad))) == (odd, {"var"})


@pytest.mark.parametrize("fraction", [0.001, 0.1, 0.5, 0.999])
def test_truncation(h5ad, fraction):
    data = h5ad.read_bytes()
    h5ad.write_bytes(data[: int(len(data) * fraction)])
    with pytest.raises(FormatError, match=r"sample\.h5ad.*incomplete"):
        xr.open_dataset(h5ad, engine="anndata")


@pytest.mark.parametrize(
    ("data", "reason"),
    [
        (b"", "empty"),
        (b"<!DOCTYPE html><html></html>", "HTML"),
        (b"version https://git-lfs.github.com/spec/v1\n", "LFS"),
        (b"gene,cell\n1,2\n", "neither HDF5 nor a Zarr store"),
    ],
)
def test_other_bytes(h5ad, data, reason):
    h5ad.write_bytes(data)
    with pytest.raises(FormatError, match=reason):
        xr.open_dataset(h5ad, engine="anndata")


@pytest.mark.parametrize(
    ("members", "kind"),
    [
        (["matrix/data", "matrix/barcodes"], None),
        (["matrix", "row_attrs/Gene", "col_attrs/CellID", "layers/spliced"], None),
        (["obs/_index", "var/_index", "mod/rna/X"], "MuData"),
    ],
)
def test_other_hdf5_files_are_not_claimed(tmp_path, members, kind):
    path = tmp_path / "other.h5"
    with h5py.File(path, "w") as file:
        file.update({name: [1] for name in members})
        file.attrs.update({"encoding-type": kind} if kind else {})
    assert not AnnDataFormat().recognise(Source.at(path))
    with pytest.raises(FormatError, match=r"is not AnnData|format, not anndata"):
        xr.open_dataset(path, engine="anndata")
