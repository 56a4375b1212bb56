"""Modalities, against the objects that they were written from, and SpatialData's tables."""

import json

import anndata as ad
import cellxr
import h5py
import numpy as np
import pytest
import xarray as xr
from cellxr import CellxrWarning, FormatError, open_dataset
from cellxr_anndata import _mudata
from support.anndata_samples import assert_reads_as, sample_anndata, values_of
from support.mudata_samples import put_mudata, sample_parts, write_mudata, write_spatialdata
from support.wild import WILD, needs_wild

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")


@pytest.fixture
def h5mu(tmp_path):
    return write_mudata(tmp_path / "sample.h5mu")


def check(source, **options):
    modalities, shared = sample_parts()
    for name, adata in modalities.items():
        ds = xr.open_dataset(source, engine="mudata", group=name, **options)
        rows = shared["obs"].index.get_indexer(adata.obs_names)
        genes = np.arange(7) if name == "rna" else [7, 8]
        assert values_of(ds.cell) == list(adata.obs_names)
        np.testing.assert_array_equal(ds.X.values, adata.to_df())
        np.testing.assert_array_equal(ds.X_joint[[4, 1]], shared["obsm"]["X_joint"][rows[[4, 1]]])
        assert values_of(ds.donor) == list(shared["obs"].donor.iloc[rows])
        np.testing.assert_array_equal(ds.scores, shared["obsm"]["scores"].iloc[rows])
        np.testing.assert_array_equal(ds.wnn.values, shared["obsp"]["wnn"][rows][:, rows].toarray())
        np.testing.assert_array_equal(ds["rank"], genes)
        np.testing.assert_array_equal(ds.loadings, shared["varm"]["loadings"][genes])
        depth = "global_depth" if name == "rna" else "depth"
        np.testing.assert_array_equal(ds[depth], shared["obs"].depth.iloc[rows])
        assert not {"rna", "prot"} & set(ds)


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("a.h5mu", {}),
        ("a.h5mu", {"is_early": True}),
        ("a.zarr", {}),
        ("a.zarr", {"zarr_format": 2, "is_early": True}),
    ],
)
def test_global_elements_reach_each_modality(tmp_path, name, options):
    path = write_mudata(tmp_path / name, **options)
    check(path)
    assert open_dataset(path, group="rna").encoding["format"] == "mudata"
    assert cellxr.validate(path).ok


@pytest.mark.parametrize("name", ["a.h5mu", "a.zarr"])
@pytest.mark.one_stack
def test_from_a_bucket(tmp_path, s3, name):
    check(s3.put(write_mudata(tmp_path / name)), storage_options=s3.storage_options)


def test_the_whole_as_a_tree(h5mu):
    tree = xr.open_datatree(h5mu, engine="mudata")
    assert list(tree.children) == ["rna", "prot"]
    assert values_of(open_dataset(h5mu, group="rna/raw").donor) == values_of(tree["rna"].donor)
    uns = open_dataset(h5mu, group="rna").cellxr.to_anndata().uns
    assert (uns["title"], uns["global_title"], uns["study"]) == ("synthetic", "joint", "synthetic")
    assert cellxr.validate(h5mu).findings == []
    with pytest.raises(ValueError, match="Choose one with group=: 'rna'"):
        open_dataset(h5mu)


def test_converting_a_modality(h5mu, tmp_path):
    ds = open_dataset(h5mu, group="prot")
    cellxr.convert(ds, tmp_path / "prot.h5ad")
    adata = ad.read_h5ad(tmp_path / "prot.h5ad")
    assert list(adata.obs.donor) == values_of(ds.donor)
    np.testing.assert_array_equal(adata.obsp["wnn"].toarray(), ds.wnn.values)


def test_mudata_inside_mudata(tmp_path):
    modalities, shared = sample_parts()
    outer = shared["obs"].iloc[::-1].assign(site=np.arange(12))[["site"]]
    settings = ad.settings.override(allow_write_nullable_strings=True)
    with h5py.File(tmp_path / "a.h5mu", "w") as file, settings:
        put_mudata(file.create_group("mod/cite"), modalities, shared)
        ad.io.write_elem(file, "obs", outer)
    ds = open_dataset(tmp_path / "a.h5mu", group="cite/prot")
    assert values_of(ds.site) == list(outer.site[modalities["prot"].obs_names])
    assert "donor" in ds


@pytest.mark.parametrize("number", [0, 2, 99])
def test_a_bad_map_costs_only_the_global_elements(h5mu, number):
    with h5py.File(h5mu, "r+") as file:
        file["obsmap/prot"][np.argmax(file["obsmap/prot"][:] == 1)] = number
    with pytest.warns(CellxrWarning, match="obsmap/prot: does not map 12 global rows"):
        ds = open_dataset(h5mu, group="prot").load()
    assert set(ds) == {"X", "rank", "loadings"}
    assert not cellxr.validate(h5mu).ok


def test_validate_compares_the_labels_that_a_map_joins(h5mu):
    with h5py.File(h5mu, "r+") as file:
        file["obsmap/rna"][:] = file["obsmap/rna"][:][::-1]
    assert [finding.element for finding in cellxr.validate(h5mu).findings] == ["obsmap/rna"]


def test_a_long_map_is_not_read_when_opening(h5mu, monkeypatch):
    monkeypatch.setattr(_mudata, "SHORT_AXIS", 1)
    check(h5mu)
    with h5py.File(h5mu, "r+") as file:
        file["obsmap/prot"][:] = 0
    with pytest.raises(FormatError, match="obsmap/prot: does not map"):
        open_dataset(h5mu, group="prot").X_joint.load()


def test_early_mudata_is_not_anndata(tmp_path):
    with pytest.raises(FormatError, match='engine="mudata"'):
        open_dataset(write_mudata(tmp_path / "a.h5mu", is_early=True), "anndata")


def test_scdior_is_not_anndata(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file.update({name: [1] for name in ("data/X/values", "obs/colnames", "var/X/index")})
    for format in (None, "anndata"):
        with pytest.raises(FormatError, match="is a scDIOR file"):
            open_dataset(tmp_path / "a.h5", format)


@pytest.mark.parametrize(
    ("zarr_format", "parent", "document"),
    [(3, "tables", None), (2, "table", None), (2, "tables", "zmetadata")],
)
def test_spatialdata_with_no_listings(tmp_path, http_server, zarr_format, parent, document):
    tables = {"spots": sample_anndata(), "nuclei": sample_anndata(5, 3)}
    path = write_spatialdata(tmp_path / "a.zarr", tables, zarr_format=zarr_format, parent=parent)
    if document:
        (path / ".zmetadata").rename(path / document)
    url = http_server.put(path)
    http_server.fail("no_listing")
    assert_reads_as(f"{url}/{parent}/spots", tables["spots"])
    ds = open_dataset(url, group="nuclei")
    xr.testing.assert_equal(ds.load(), open_dataset(path, group="nuclei").load())


@needs_wild
@pytest.mark.one_stack
def test_global_columns_as_mudata_reads_them():
    for entry in json.loads((WILD / "mudata/details.json").read_text()):
        if "obsmap" in entry:
            ds = open_dataset(WILD / entry["path"], group=entry["group"].removeprefix("mod/"))
            for name, first in entry["global_obs"]["columns"].items():
                if ":" in name:  # mudata copies these from the modalities when it reads
                    continue
                pairs = zip(first, entry["obsmap"], strict=False)
                expected = {row - 1: value for value, row in pairs if row}
                assert {row: values_of(ds[name])[row] for row in expected} == pytest.approx(
                    expected
                )


def test_a_modality_of_a_store_opens_by_its_path_too(tmp_path):
    store = write_mudata(tmp_path / "a.zarr")
    by_path, by_name = (cellxr.open_dataset(store, group=name) for name in ("mod/rna", "rna"))
    assert by_path.identical(by_name)
    with pytest.raises(ValueError, match="no single group"):
        cellxr.open_dataset(store, group="other/rna")
