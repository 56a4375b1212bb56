"""The writer against one that follows the specification, and against the reference's files."""

import cellxr
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from support.anndata_samples import write_h5ad
from support.korg_samples import korg_bytes, random_counts, write_korg

pytestmark = pytest.mark.filterwarnings("ignore::cellxr.CellxrWarning")
MTX = "%%MatrixMarket matrix coordinate integer general\n3 2 3\n3 1 4\n1 1 0\n2 2 7\n"


def dataset_of(values, **variables):
    cells, genes = values.shape
    labels = {
        "cell": [f"cell{n}" for n in range(cells)],
        "gene": [f"gene{n}" for n in range(genes)],
    }
    data = cellxr.SparseArray(values) if sp.issparse(values) else values
    return xr.Dataset({"X": (("cell", "gene"), data), **variables}, labels)


def write_mtx(folder, prefix=""):
    folder.mkdir(exist_ok=True)
    (folder / f"{prefix}matrix.mtx").write_text(MTX)
    (folder / f"{prefix}barcodes.tsv").write_text("A\nB\n")
    features = "a\t cafe\u0301 \nb\tENSG07.12\nc\t\n"
    (folder / f"{prefix}features.tsv").write_text(features, "utf-8")
    return folder


@pytest.mark.parametrize("stored", [np.asarray, sp.csr_array, sp.csc_array])
@pytest.mark.parametrize("dtype", ["bool", "int8", "uint64", "float32"])
def test_the_bytes_depend_on_the_counts_alone(tmp_path, stored, dtype):
    counts = random_counts(40, 9).astype(dtype)
    expected = write_korg(tmp_path / "expected", counts).read_bytes()
    for budget in (1000, 1 << 20):
        with cellxr.set_options(memory_budget=budget):
            report = cellxr.convert(dataset_of(stored(counts)), tmp_path / f"{budget}.korg")
        assert (tmp_path / f"{budget}.korg").read_bytes() == expected
        assert report.findings == []


@pytest.mark.parametrize(
    "parts",
    [
        {"genes": ("", " é\0", ""), "barcodes": ("C", "C"), "values": (0, 2**32 - 1, 7)},
        {"col_ptr": (0, 0, 0), "row_idx": (), "values": ()},
        {"barcodes": (), "col_ptr": (0,), "row_idx": (), "values": ()},
        {"genes": (), "col_ptr": (0, 0, 0), "row_idx": (), "values": ()},
    ],
)
def test_a_round_trip_is_exact(tmp_path, parts):
    assert cellxr.convert(korg_bytes(**parts), tmp_path / "x.bin").findings == []
    assert (tmp_path / "x.bin").read_bytes() == korg_bytes(**parts)


@pytest.mark.parametrize("name", ["minimal", "random", "prefixed", "zero_nnz", "zero_cells"])
def test_the_reference_writers_files(corpus, tmp_path, name):
    (file,) = (corpus / "korg" / name).glob("*.bin")
    cellxr.convert(file, tmp_path / file.name)
    assert (tmp_path / file.name).read_bytes() == file.read_bytes()


def test_from_mtx_only_the_references_rounding_differs(corpus, tmp_path):
    folder, name = corpus / "korg" / "prefixed", "GSM123.kira-organelle.bin"
    cellxr.convert(folder, tmp_path, format="mtx")
    expected = np.fromfile(folder / name, "<u4")
    assert expected[-5] == 2**24
    expected[-5] = 2**24 + 1
    assert (tmp_path / name).read_bytes() == expected.tobytes()


def test_mtx_labels_are_normalised_as_kira_does(tmp_path):
    report = cellxr.convert(write_mtx(tmp_path / "in"), tmp_path / "x.bin")
    genes = ("café", "ENSG07", "gene_00000003")
    expected = korg_bytes(genes, ("A", "B"), (0, 1, 2), (2, 1), (4, 7))
    assert (tmp_path / "x.bin").read_bytes() == expected
    assert "labels were normalised" in str(report)


@pytest.mark.parametrize(
    ("value", "dtype", "fault"),
    [
        (0.5, "float32", "fractional"),
        (-1, "int32", "negative"),
        (-1, "float64", "negative"),
        (2**32, "float32", "too large"),
        (2**32 + 1, "int64", "too large"),
        (2**64 - 1, "uint64", "too large"),
        (np.inf, "float64", "too large"),
        (np.nan, "float32", "not a number"),
    ],
)
def test_what_is_no_count_is_refused(tmp_path, value, dtype, fault):
    values = random_counts(40, 9).astype(dtype)
    values[30], values[31, 0] = 0, value
    message = rf"x\.bin: X: the value .* of cell 'cell31' and gene 'gene0' is {fault}"
    with cellxr.set_options(memory_budget=2000), pytest.raises(ValueError, match=message):
        cellxr.convert(dataset_of(values), tmp_path / "x.bin")
    assert not list(tmp_path.iterdir())


def test_a_dataset_without_a_matrix_is_refused(tmp_path):
    with pytest.raises(ValueError, match="needs counts"):
        cellxr.convert(dataset_of(np.ones((2, 2))).drop_vars("X"), tmp_path / "x.bin")


def test_what_is_left_out_is_reported(tmp_path):
    report = cellxr.convert(write_h5ad(tmp_path / "x.h5ad"), tmp_path / "x.bin")
    lost = {f.element: f.message.removeprefix("KORG cannot hold ") for f in report.findings}
    assert set(lost.pop("uns").split(", ")) == {"pca", "title"}
    assert lost == {
        "obs": "cell_type, depth",
        "var": "gene_id",
        "layers": "dense",
        "obsm": "X_pca",
        "varm": "PCs",
        "obsp": "distances",
        "groups": "raw",
    }


def test_ids_where_there_are_symbols_get_advice(tmp_path):
    dataset = dataset_of(np.ones((1, 1)), feature_name=("gene", ["CD19"]))
    report = cellxr.convert(dataset.assign_coords(gene=["ENSG00000177455"]), tmp_path / "x.bin")
    assert "gene_index='feature_name'" in str(report)


@pytest.mark.parametrize(
    ("prefix", "name"),
    [("", ""), ("GSM1_a_b_", "GSM1_a_b."), ("GSM1.", "GSM1.")],
)
def test_a_folder_follows_the_naming_rule(tmp_path, prefix, name):
    folder = write_mtx(tmp_path / "in", prefix)
    name += "kira-organelle.bin"
    assert cellxr.convert(folder, f"{tmp_path}/new/").source == f"{tmp_path}/new/{name}"
    assert cellxr.convert(folder, folder, to="korg").source == f"{folder}/{name}"
    assert cellxr.convert(folder, folder, format="mtx", overwrite=True).source == f"{folder}/{name}"
    other = dataset_of(np.ones((1, 1)))
    assert cellxr.convert(other, folder, overwrite=True).source == f"{folder}/{name}"


def test_a_folder_named_like_a_10x_file(tmp_path):
    folder = write_mtx(tmp_path / "sample.h5", "")
    assert cellxr.convert(folder, folder, format="mtx").source == f"{folder}/kira-organelle.bin"


def test_a_folder_with_several_prefixes(tmp_path):
    write_mtx(write_mtx(tmp_path, "A_"), "B_")
    assert cellxr.convert(tmp_path, tmp_path, group="B").source.endswith("/B.kira-organelle.bin")
    with pytest.raises(ValueError, match="several prefixes: A, B"):
        cellxr.convert(dataset_of(np.ones((1, 1))), tmp_path)
