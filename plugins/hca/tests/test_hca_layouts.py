"""Each generation of store, as specified and as really written."""

import cellxr
import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_array_equal
from support.hca_samples import V1_ATTRS, core_arrays, numbers, optimus_arrays, text, write_store

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")


@pytest.fixture
def opened(tmp_path):
    def write_and_open(arrays, attrs=V1_ATTRS, **options):
        path = write_store(tmp_path / "s.zarr", arrays, attrs, **options)
        assert [
            f
            for f in cellxr.validate(path).findings
            if "specification" not in f.message and "should be unique" not in f.message
        ] == []
        return xr.open_dataset(path, engine="hca-zarr")

    return write_and_open


@pytest.mark.parametrize("shape", [(12, 7), (3, 3), (2, 1)], ids=str)
@pytest.mark.parametrize("nested", [False, True])
def test_optimus_with_square_tables_too(shape, nested, opened):
    arrays = optimus_arrays(*shape)
    ds = opened(arrays, nested=nested, chunks={"cell_metadata_float": (2, 2)})
    assert ds.attrs == V1_ATTRS
    assert ds.X.dtype == np.float32
    assert ds.emptydrops_IsCell.dtype == bool
    for name, expected in {
        "X": arrays["expression"],
        "cell": arrays["cell_id"],
        "gene": arrays["gene_id"],
        "gene_id": arrays["gene_id"],
        "gene_symbol": arrays["gene_metadata_string"][0],
        "gene_name": arrays["gene_metadata_string"][0],
        "n_reads": arrays["cell_metadata_float"][:, 0],
        "emptydrops_PValue": arrays["cell_metadata_float"][:, 2],
        "emptydrops_IsCell": arrays["cell_metadata_bool"][:, 1],
        "var_n_reads": arrays["gene_metadata_numeric"][:, 0],
    }.items():
        assert_array_equal(ds[name].values, expected, name)


def test_the_eleven_arrays_as_specified(opened):
    arrays = core_arrays(numbers(5, 4)) | {
        "cell_metadata_numeric": numbers(5, 2, seed=1),
        "cell_metadata_numeric_name": text("a", "Aligned >1 times"),
        "cell_metadata_string": text(*"abcdefghij").reshape(5, 2),
        "cell_metadata_string_name": text("c", "d"),
        "gene_metadata_numeric": numbers(2, 4, seed=2),
        "gene_metadata_numeric_name": text("e", "f"),
        "gene_metadata_string": text(*"abcdefgh").reshape(2, 4),
        "gene_metadata_string_name": text("g", "h")[:, None],
    }
    ds = opened(arrays, None)
    assert ds.attrs == {}
    assert_array_equal(ds["Aligned >1 times"], arrays["cell_metadata_numeric"][:, 1])
    assert_array_equal(ds.f, arrays["gene_metadata_numeric"][1])
    assert ("".join(ds.d.values), "".join(ds.h.values)) == ("bdfhj", "efgh")


def test_a_square_table_of_gene_strings_has_fields_first(opened):
    table = {"gene_metadata_string": [["a", "b"], ["c", "d"]]}
    ds = opened(core_arrays(numbers(3, 2)) | table | {"gene_metadata_string_name": text("p", "q")})
    assert ds.p.values.tolist() == ["a", "b"]


def test_repeated_field_names_stay_apart(opened):
    table, names = numbers(5, 5, seed=1), text("q", "q", "q_2", "q", "X")
    ds = opened(
        core_arrays(numbers(5, 4)) | {"cell_metadata_uint": table, "cell_metadata_uint_name": names}
    )
    assert_array_equal([ds[name] for name in ("q", "q_3", "q_2", "q_4", "obs_X")], table.T)


def test_nan_and_empty_or_repeated_names_are_data(tmp_path):
    arrays = optimus_arrays(4, 3) | {"gene_metadata_string": text("A", "", "A")[None]}
    arrays["gene_metadata_numeric"][1] = np.nan
    path = write_store(tmp_path / "s.zarr", arrays, V1_ATTRS)
    ds = cellxr.open_dataset(path, gene_index="gene_symbol")
    assert ds.gene.values.tolist() == ["A", "", "A-1"]
    assert_array_equal(ds.gene_id, arrays["gene_id"])
    assert_array_equal(ds.n_molecules, arrays["gene_metadata_numeric"][:, 1])


def test_smartseq2_of_2018(opened):
    arrays = {
        "expression": numbers(1, 3),
        "cell_id": text("c")[None],
        "gene_id": text("g", "h", "i")[None],
        "qc_metric": text("rate", "PAIR_ORIENTATION")[None],
        "qc_values": text("33.66%", "FR")[None],
    }
    ds = opened(arrays, {"README": "", "sample_id": "c"}, nested=True)
    assert (ds.cell.item(), ds.rate.item(), ds.PAIR_ORIENTATION.item()) == ("c", "33.66%", "FR")
    assert ds.gene.values.tolist() == ["g", "h", "i"]


@pytest.mark.parametrize("name", ["expected_count", "estimated_count"])
def test_smartseq2_counts_are_a_layer(name, opened):
    counts = numbers(3, 4, seed=1)
    ds = opened(core_arrays(numbers(3, 4)) | {name: counts}, {"ss2_output_schema_version": "1.0.0"})
    assert ds[name].dims == ("cell", "gene")
    assert_array_equal(ds[name], counts)


def test_a_cell_without_reads_is_no_copy(opened):
    zeros = np.zeros((1, 4), np.float32)
    assert not opened(core_arrays(zeros) | {"expected_count": zeros}, None).expected_count.any()


def test_arrays_that_optimus_leaves_out(opened):
    ds = opened(optimus_arrays(0, 4) | {"cell_id": None, "gene_metadata_numeric": None})
    assert ds.X.values.shape == (0, 4)
    assert "n_molecules" not in ds


def test_unknown_arrays_are_kept(tmp_path):
    extras = {"scaled": numbers(3, 4, seed=1), "note": np.arange(5)}
    path = write_store(tmp_path / "s.zarr", core_arrays(numbers(3, 4)) | extras)
    tree = xr.open_datatree(path, engine="hca-zarr")
    assert_array_equal(tree["scaled"], extras["scaled"])
    assert_array_equal(tree["uns/note"], extras["note"])
