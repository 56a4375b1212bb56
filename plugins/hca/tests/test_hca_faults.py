"""The writers' defects, and copies that are incomplete or inconsistent."""

import shutil

import cellxr
import numpy as np
import pytest
from cellxr import CellxrWarning, FormatError
from numpy.testing import assert_array_equal
from support.hca_samples import (
    V1_ATTRS,
    core_arrays,
    numbers,
    optimus_arrays,
    text,
    write_sample,
    write_store,
)

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")


def findings(path):
    return [(finding.severity, finding.element) for finding in cellxr.validate(path).findings]


@pytest.mark.parametrize("name", ["optimus_output_schema_version", "ss2_output_schema_version"])
def test_schema_versions(name, tmp_path):
    arrays = core_arrays(numbers(2, 3))
    for version in ("1.0", "1.7.0"):
        assert (
            cellxr.open_dataset(write_store(tmp_path, arrays, {name: version})).attrs[name]
            == version
        )
    for version in ("2.0.0", "10.0", "new"):
        with pytest.raises(FormatError, match=f"schema version '{version}' is unknown"):
            cellxr.open_dataset(write_store(tmp_path, arrays, {name: version}))


def test_flags_that_are_all_true(tmp_path):
    arrays = optimus_arrays() | {"cell_metadata_bool": np.ones((12, 2), bool)}
    write_store(tmp_path, arrays, V1_ATTRS)
    with pytest.warns(CellxrWarning, match="every flag is True.*empty_drops_result.csv"):
        assert cellxr.open_dataset(tmp_path).emptydrops_IsCell.all()
    assert findings(tmp_path) == [("warning", "cell_metadata_bool")]


def test_missing_flags_that_were_stored_as_true(tmp_path):
    arrays = optimus_arrays()
    arrays["cell_metadata_float"][0, 2], arrays["cell_metadata_bool"][0] = np.nan, True
    assert findings(write_store(tmp_path, arrays)) == [("warning", "emptydrops_Limited")]
    arrays["cell_metadata_float"][0, 1] = np.nan
    assert ("warning", "emptydrops_IsCell") in findings(write_store(tmp_path, arrays))


@pytest.mark.parametrize("attrs", [{"ss2_output_schema_version": "1.0.0"}, None])
def test_counts_that_are_a_copy_of_the_tpm(attrs, tmp_path):
    arrays = core_arrays(numbers(3, 9)) | {"expected_count": numbers(3, 9)}
    write_store(
        tmp_path, arrays, attrs, chunks=dict.fromkeys(["expression", "expected_count"], (1, 9))
    )
    with pytest.warns(CellxrWarning, match="expected_count: is a copy of the TPM"):
        cellxr.open_dataset(tmp_path)
    assert findings(tmp_path) == [("warning", "expected_count")]
    write_store(tmp_path, arrays, attrs, chunks={"expression": (2, 2)})
    assert findings(tmp_path) == [("warning", "expected_count")]


def test_a_missing_chunk_warns_where_it_is_read(tmp_path):
    path = write_sample(tmp_path)
    (path / "expression" / "1.0").unlink()
    ds = cellxr.open_dataset(path)
    assert_array_equal(ds.X[:8], optimus_arrays()["expression"][:8])
    with pytest.warns(CellxrWarning, match="chunk 1.0 is missing.*incomplete"):
        ds.X[8].load()
    assert findings(path) == [("error", "expression")]


@pytest.mark.parametrize("chunk", ["cell_id/0", "cell_metadata_float/0.0"])
def test_other_missing_chunks(chunk, tmp_path):
    path = write_sample(tmp_path)
    (path / chunk).unlink()
    with pytest.warns(CellxrWarning, match="incomplete"):
        cellxr.open_dataset(path).load()
    assert findings(path)[0] == ("error", chunk.partition("/")[0])


@pytest.mark.parametrize("name", ["expression", "cell_id", "gene_id"])
def test_a_missing_array_that_is_needed(name, tmp_path):
    path = write_sample(tmp_path)
    shutil.rmtree(path / name)
    with pytest.raises(FormatError, match=f"{name}: is missing. The copy is incomplete"):
        cellxr.open_dataset(path)
    assert findings(path) == [("error", name)]


@pytest.mark.parametrize("name", [".zattrs", "s.zarr!.zattrs"])
def test_a_download_of_only_the_attributes(name, tmp_path):
    (tmp_path / name).write_text('{"sample_id": "s", "README": ""}')
    with pytest.raises(FormatError, match="The copy is incomplete"):
        cellxr.open_dataset(tmp_path)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"cell_metadata_float": None}, "is missing"),
        ({"cell_metadata_float_name": None}, "is missing"),
        ({"cell_metadata_float": numbers(11, 3)}, "does not fit 3 fields of 12 values"),
        ({"cell_metadata_float_name": text("a", "b")}, "does not fit 2 fields"),
    ],
)
def test_a_broken_table_is_skipped(change, message, tmp_path):
    write_store(tmp_path, optimus_arrays() | change, V1_ATTRS)
    with pytest.warns(CellxrWarning, match=f"cell_metadata_float: skipped.*{message}"):
        ds = cellxr.open_dataset(tmp_path)
    assert ("emptydrops_Total" in ds, "emptydrops_IsCell" in ds) == (False, True)
    assert findings(tmp_path) == [("error", "cell_metadata_float")]


def test_too_few_ids(tmp_path):
    write_store(tmp_path, optimus_arrays() | {"cell_id": text(*"abcde")}, V1_ATTRS)
    with pytest.raises(FormatError, match="cell_id: has 5 labels, but expression has 12 cells"):
        cellxr.open_dataset(tmp_path)


def test_repeated_ids(tmp_path):
    write_store(tmp_path, core_arrays(numbers(2, 2), ["a", "a"]))
    assert findings(tmp_path) == [("warning", "cell_id")]
