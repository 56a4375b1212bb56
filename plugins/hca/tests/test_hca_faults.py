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
    """Less the departures from the specification, which have their own test."""
    found = cellxr.validate(path).findings
    return [(f.severity, f.element) for f in found if "specification" not in f.message]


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


VERSION = "optimus_output_schema_version"


@pytest.mark.parametrize(
    ("arrays", "attrs", "severity", "element"),
    [
        (
            {"cell_metadata_float_name": text("a", "b", "a")},
            {},
            "warning",
            "cell_metadata_float_name",
        ),
        ({"expression": numbers(12, 7).astype("f8")}, {}, "error", "expression"),
        ({"cell_metadata_bool": np.eye(12, 2, dtype="u1")}, {}, "error", "cell_metadata_bool"),
        ({"cell_id": np.arange(12)}, {}, "error", "cell_id"),
        ({"gene_id": text(*"abcdefg", width=40)}, {}, "warning", "gene_id"),
        ({"gene_id": text(*"abcdefg")[None]}, {}, "warning", "gene_id"),
        (
            {"cell_metadata_bool": None, "cell_metadata_bool_name": None},
            {},
            "warning",
            "cell_metadata_bool",
        ),
        ({}, {"sample_id": None}, "error", "sample_id"),
        ({}, {VERSION: None}, "error", VERSION),
        ({}, {VERSION: "1.x"}, "error", VERSION),
        ({}, {VERSION: 1}, "error", VERSION),
        ({}, {VERSION: "1.0"}, "warning", VERSION),
        (optimus_arrays(12, 3), {}, "warning", "gene_metadata_numeric"),
    ],
)
def test_a_breach_of_the_specification(arrays, attrs, severity, element, tmp_path):
    attrs = {name: value for name, value in (V1_ATTRS | attrs).items() if value is not None}
    write_store(tmp_path, optimus_arrays() | arrays, attrs)
    (finding,) = cellxr.validate(tmp_path).findings
    assert (finding.severity, finding.element) == (severity, element)


def test_a_square_gene_table_of_an_unknown_writer_warns(tmp_path):
    with pytest.warns(CellxrWarning, match="gene_metadata_numeric: is square"):
        cellxr.open_dataset(write_store(tmp_path, optimus_arrays(12, 3)))


def test_opening_many_cells_reads_none_of_their_labels(tmp_path, http_server):
    count = 120_000
    arrays = core_arrays(np.zeros((count, 1))) | {
        "cell_metadata_bool": np.eye(count, 1, dtype=bool),
        "cell_metadata_bool_name": text("flag"),
    }
    chunks = {"cell_id": (10_000,), "cell_metadata_bool": (10_000, 1)}
    ds = cellxr.open_dataset(
        http_server.put(write_store(tmp_path, arrays, V1_ATTRS, chunks=chunks))
    )
    chunks_read = [r.path for r in http_server.log if "/cell_" in r.path and r.path[-1].isdigit()]
    assert {path.rpartition("/cell_")[2] for path in chunks_read} == {
        "metadata_bool/0.0",
        "metadata_bool_name/0",
    }
    assert ds.cell[-1].item() == "cell119999"
