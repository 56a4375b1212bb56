"""Folders, flat bundles, archives and servers."""

import json
import pickle
import shutil
import warnings
import zipfile

import cellxr
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from support.hca_samples import (
    V1_ATTRS,
    core_arrays,
    flatten,
    numbers,
    optimus_arrays,
    write_hca,
    write_sample,
    write_store,
)

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")


@pytest.fixture(scope="module", params=[False, True], ids=["root", "nested"])
def store(request, tmp_path_factory):
    path = tmp_path_factory.mktemp("hca") / "s.zarr"
    return write_store(path, optimus_arrays(), V1_ATTRS, nested=request.param)


def assert_same(source, store, **keywords):
    ds = xr.open_dataset(source, engine="hca-zarr", **keywords)
    xr.testing.assert_identical(pickle.loads(pickle.dumps(ds)), cellxr.open_dataset(store))


def test_flat_bundle(store, tmp_path):
    flatten(store, tmp_path, "output_zarr")
    (tmp_path / "empty_drops_result.csv").write_text("CellId\n")
    (tmp_path / "wow!.txt").touch()
    assert_same(tmp_path, store)
    assert_same(tmp_path, store, group="output_zarr")
    assert_same(tmp_path / "output_zarr!.zattrs", store)


def test_by_its_attributes_file(store):
    assert_same(store / ".zattrs", store)


def test_several_flat_stores_are_groups(tmp_path):
    for number, name in enumerate(["cell_A.zarr", "cell_B.zarr"]):
        bundle = flatten(write_hca(tmp_path / name, [[number]]), tmp_path / "bundle")
    with pytest.raises(cellxr.CellxrError, match=r"'cell_A\.zarr', 'cell_B\.zarr'"):
        cellxr.open_dataset(bundle)
    assert cellxr.open_dataset(bundle, group="cell_B.zarr").X.values.tolist() == [[1]]
    (bundle / "cell_A.zarr!expression!0.0").unlink()
    errors = [f.element for f in cellxr.validate(bundle).findings if f.severity == "error"]
    assert errors == ["cell_A.zarr/expression"]


@pytest.mark.parametrize("kind", ["zip", "gztar"])
def test_archives(kind, store, tmp_path):
    assert_same(shutil.make_archive(tmp_path / "top", kind, store), store)
    assert_same(shutil.make_archive(tmp_path / "below", kind, store.parent), store)


def test_the_last_attributes_in_a_zip_count(store, tmp_path):
    path = shutil.make_archive(tmp_path / "s", "zip", store)
    with zipfile.ZipFile(path, "a") as archive, pytest.warns(UserWarning, match="Duplicate"):
        archive.writestr(".zattrs", json.dumps({"sample_id": "last"}))
    assert cellxr.open_dataset(path).attrs == {"sample_id": "last"}


def test_over_http_without_listings(store, tmp_path, http_server):
    http_server.fail("no_listing")
    assert_same(http_server.put(store), store)
    assert_same(http_server.put(flatten(store, tmp_path)) + "/s.zarr!.zattrs", store)


def test_over_s3(store, tmp_path, s3):
    for folder in (store, flatten(store, tmp_path)):
        assert_same(s3.put(folder), store, storage_options=s3.storage_options)


def test_opening_reads_no_matrix_and_a_table_is_fetched_once(tmp_path, http_server):
    url = http_server.s3_url(write_sample(tmp_path))
    ds = cellxr.open_dataset(url, storage_options=http_server.storage_options)
    ds.drop_vars("X").load()
    paths = [request.path for request in http_server.log]
    assert not [path for path in paths if "expression/0" in path]
    assert sum(path.endswith("cell_metadata_float/0.0") for path in paths) == 1


def test_one_cell_of_a_large_chunk_moves_little_of_it(tmp_path, http_server):
    counts = numbers(2500, 4000)
    url = http_server.put(write_store(tmp_path / "s.zarr", core_arrays(counts), V1_ATTRS))
    ds = cellxr.open_dataset(url)
    http_server.reset()
    assert_array_equal(ds.X[1234], counts[1234])
    assert http_server.bytes_sent < 0.05 * (tmp_path / "s.zarr/expression/0.0").stat().st_size


def test_as_a_sparse_matrix(tmp_path):
    matrix = cellxr.open_dataset(write_sample(tmp_path), sparse=True).X.data.to_scipy()
    assert_array_equal(matrix.toarray(), optimus_arrays()["expression"])


def test_other_sources_are_declined(tmp_path):
    path = write_store(tmp_path / "s.zarr", {"expression": numbers(2, 2)})
    with pytest.raises(cellxr.FormatError, match="holds no dataset"):
        xr.open_dataset(path, engine="hca-zarr")
    with pytest.raises(cellxr.FormatError, match="is not an HCA Zarr store"):
        xr.open_dataset(path / ".zgroup", engine="hca-zarr")


def test_columns_of_the_real_writers_match_their_inputs(corpus):
    checked = 0
    for listing in sorted(corpus.glob("hca/optimus*.expected.json")):
        facts = json.loads(listing.read_text())
        with warnings.catch_warnings(record=True, action="always") as caught:
            ds = cellxr.open_dataset(listing.with_name(facts["file"]))
        assert any(w.category is cellxr.CellxrWarning for w in caught) == ("u40" in listing.name)
        if "gene_names" in facts:
            assert ds.gene_symbol.values.tolist() == facts["gene_names"]
        for slot, key in [("obs", "cell_columns"), ("var", "gene_columns")]:
            own = (v for v in ds.data_vars.values() if v.encoding.get("slot") == slot)
            columns = {variable.encoding["stored_name"]: variable for variable in own}
            for name, values in facts[key].items():
                if not name.endswith(("_first5", "_last5")):
                    cut = name[:40] + "_2" * name.endswith("_variance")
                    found = columns[name if name in columns else cut]
                    assert_array_equal(found, np.array(values, np.float32), name)
                    checked += 1
    assert checked > 50
