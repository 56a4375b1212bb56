"""Loom files of both versions, from each kind of producer."""

import json
import pickle
import warnings

import anndata
import cellxr
import h5py
import numpy as np
import pytest
import xarray as xr
from cellxr import CellxrWarning, FormatError
from cellxr_loom import _graphs
from numpy.testing import assert_array_equal
from support.loom_samples import add_graph, write_loom, write_sample

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
COUNTS = np.array([[1, 0], [0, 2], [3, 4]], np.float32)
CELLS, SYMBOLS, IDS = ["a", "b", "c"], ["A", "B"], ["ENSG00000000001.1", "ENSMUSG00000000002"]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "x.loom"


@pytest.mark.parametrize("version", [2, 3])
def test_matrices_are_turned_and_keep_their_types(version, path):
    rng = np.random.default_rng(0)
    spliced = rng.poisson(0.5, (150, 70)).astype(np.uint16)
    matrix = spliced + np.float32(0.5) * (spliced > 1)
    write_loom(path, matrix, layers={"spliced": spliced, "a/b": spliced}, version=version)
    cells, genes = rng.integers(150, size=20), rng.integers(70, size=9)
    for sparse in (None, True):
        ds = xr.open_dataset(path, engine="loom", sparse=sparse)
        for name, expected in [("X", matrix), ("spliced", spliced), ("a/b", spliced)]:
            assert_array_equal(ds[name][cells, genes].values, expected[np.ix_(cells, genes)])
            assert_array_equal(ds[name].values, expected, strict=True)
    assert cellxr.validate(path).findings == []


@pytest.mark.parametrize("shape", [(0, 3), (3, 0)])
def test_no_cells_or_no_genes(shape, path):
    labels = [
        {name: np.array(CELLS[:n], "U1")} for name, n in [("CellID", shape[0]), ("Gene", shape[1])]
    ]
    assert cellxr.open_dataset(write_loom(path, np.ones(shape), *labels)).X.values.shape == shape


@pytest.mark.parametrize("version", [2, 3])
def test_text_comes_back_as_it_was_given(version, path):
    labels = ["TNF-\u03b1 🧬", "a&lt;b R&amp", "&#55296; &#9999999; &#;"]
    columns = {"CellID": labels, "pairs": np.array([labels, labels]).T}
    write_loom(path, COUNTS, columns, version=version, attrs={"title": "β", "all": labels})
    ds = cellxr.open_dataset(path)
    assert ds.cell.values.tolist() == ds.pairs.values[:, 1].tolist() == labels
    assert (ds.attrs["title"], list(ds.attrs["all"])) == ("β", labels)


@pytest.mark.parametrize(("version", "expected"), [(2, "éé"), (3, "&#233;&#xE9;")])
def test_only_version_2_has_references(version, expected, path):
    labels = np.array([b"&#233;&#xE9;", b"b", b"c"], h5py.string_dtype("ascii"))
    ds = cellxr.open_dataset(write_loom(path, COUNTS, {"CellID": labels}, version=version))
    assert ds.cell.values[0] == expected


@pytest.mark.parametrize(
    ("columns", "expected"),
    [
        ({"CellID": CELLS}, CELLS),
        ({"cell_names": CELLS, "CellID": ["x", "x", "y"]}, CELLS),
        ({"obs_names": CELLS, "CellID": ["x", "y", "z"]}, CELLS),
        ({"Cell": [7, 8, 9]}, ["7", "8", "9"]),
        ({"c_id": [7, 8, 9]}, ["7", "8", "9"]),
        ({"Age": CELLS}, ["0", "1", "2"]),
    ],
)
def test_cell_labels(columns, expected, path):
    warnings.filterwarnings("ignore", ".*the cells are numbered")
    ds = cellxr.open_dataset(write_loom(path, COUNTS, columns))
    assert ds.cell.values.tolist() == expected
    assert {name: ds[name].values.tolist() for name in columns} == columns


@pytest.mark.parametrize(
    ("columns", "index", "ids", "symbols"),
    [
        ({"Gene": ["A", "A"], "Accession": IDS}, ["A", "A-1"], IDS, ["A", "A"]),
        ({"gene_names": SYMBOLS, "ensembl_ids": IDS}, SYMBOLS, IDS, SYMBOLS),
        ({"gene_names": IDS, "ensembl_ids": IDS}, IDS, IDS, None),
        ({"Gene": IDS}, IDS, IDS, None),
        ({"Gene": ["A", IDS[0]]}, ["A", IDS[0]], None, ["A", IDS[0]]),
        ({"Accession": IDS}, IDS, IDS, None),
        ({"var_names": ["p", "q"], "Gene": SYMBOLS}, ["p", "q"], None, SYMBOLS),
        ({"gene_id": ["p", "q"], "Accession": IDS}, IDS, ["p", "q"], None),
        ({"g_id": [5, 6]}, ["5", "6"], None, None),
    ],
)
def test_gene_labels(columns, index, ids, symbols, path):
    ds = cellxr.open_dataset(write_loom(path, COUNTS, row_attrs=columns))
    found = {name: ds[name].values.tolist() for name in ds.variables}
    assert (found["gene"], found.get("gene_id"), found.get("gene_symbol")) == (index, ids, symbols)
    assert {name: found[name] for name in columns} == columns


def test_attributes_of_every_shape(path):
    warnings.filterwarnings("ignore", ".*the cells are numbered")
    table = np.array([(1.5, b"&#233;")] * 3, [("_X", "f4"), ("note", "S6")])
    columns = {"n_reads": [1, 2, 3], "Valid": [True, False, True], "umap": COUNTS, "E": table}
    rows = {"n_reads": [np.nan, 1], "PCs": COUNTS.T}
    write_loom(
        path, COUNTS, columns | {"input_id": CELLS}, rows, attrs={"input_id": "s"}, version=2
    )
    ds = cellxr.open_dataset(path)
    assert (ds.umap.dims, ds.PCs.dims) == (("cell", "umap_dim"), ("gene", "PCs_dim"))
    assert_array_equal(ds.PCs, COUNTS.T)
    assert_array_equal(ds.var_n_reads, [np.nan, 1])
    assert_array_equal(ds.Valid.values, np.array([1, 0, 1], np.uint8), strict=True)
    assert (ds.E__X.values[0], ds.E_note.values[0]) == (1.5, "é")
    assert (ds.attrs["input_id"], ds.input_id.values.tolist()) == ("s", CELLS)


@pytest.mark.parametrize(("version", "stated"), [(2, "2.0.1"), (3, "3.0.0")])
def test_global_attributes(version, stated, path):
    attrs = {"LOOM_SPEC_VERSION": [stated], "from_r": ["x"], "n": 3}
    ds = cellxr.open_dataset(write_loom(path, COUNTS, attrs=attrs, version=version))
    assert ds.attrs == {"LOOM_SPEC_VERSION": stated, "from_r": "x", "n": 3}


def test_a_later_version_is_refused(path):
    with pytest.raises(FormatError, match=r"version 4\.0\.0 is unknown"):
        cellxr.open_dataset(write_loom(path, COUNTS, attrs={"LOOM_SPEC_VERSION": "4.0.0"}))


def test_an_old_file_with_members_of_its_own(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("matrix", data=COUNTS.T, chunks=(2, 1))
        file["col_attrs/CellID"], file["extra/n"] = np.array([b"&#233;", b"b", b"c"]), [1, 2]
    add_graph(path, "row_edges/G", [0], [1], [2.0])
    tree = xr.open_datatree(path, engine="loom")
    assert_array_equal(tree["X"], COUNTS)
    assert tree["cell"].values[0] == "é"
    assert tree["G"].values.tolist() == [[0, 2], [0, 0]]
    assert tree["uns/extra/n"].values.tolist() == [1, 2]


@pytest.mark.parametrize("dtype", [np.int32, np.uint64, np.float64])
def test_graphs(dtype, path):
    write_loom(path, COUNTS)
    add_graph(path, "col_graphs/KNN", *np.array([[1, 0, 1], [0, 1, 0]], dtype), [1.0, 2.0, 4.0])
    add_graph(path, "row_graphs/none", *np.zeros((3, 0), dtype))
    ds = cellxr.open_dataset(path)
    assert (ds.KNN.dims, ds.none.dims) == (("cell", "cell_2"), ("gene", "gene_2"))
    assert ds.KNN.data.to_scipy().toarray().tolist() == [[0, 2, 0], [5, 0, 0], [0, 0, 0]]
    assert ds.none.data.nnz == 0


@pytest.mark.parametrize("node", [3, -1, 0.5, np.nan, 2**32])
def test_an_edge_to_no_node_costs_only_its_graph(node, path, monkeypatch):
    add_graph(write_loom(path, COUNTS), "col_graphs/KNN", [0, 1], [1, node], [1.0, 1.0])
    with pytest.warns(CellxrWarning, match="skipped: col_graphs/KNN/b: edge 1 has node"):
        assert set(cellxr.open_dataset(path).load()) == {"X"}
    monkeypatch.setattr(_graphs, "CHECKED_EDGES", 1)
    ds = cellxr.open_dataset(path)
    with pytest.raises(FormatError, match=r"KNN/b: edge 1 has node.*drop_variables"):
        ds.KNN.load()
    assert not cellxr.validate(path).ok


def test_graphs_that_are_numbered_from_one(path):
    add_graph(write_loom(path, COUNTS), "col_graphs/KNN", [1, 3], [2, 1], [1.0, 2.0])
    add_graph(path, "col_graphs/inner", [1], [2], [5.0])
    with pytest.warns(CellxrWarning, match="numbered from 1"):
        ds = cellxr.open_dataset(path)
    assert ds.KNN.values.tolist() == [[0, 1, 0], [0, 0, 0], [2, 0, 0]]
    assert ds.inner.values.tolist() == [[0, 5, 0], [0, 0, 0], [0, 0, 0]]
    assert cellxr.validate(path).ok


def test_the_labels_of_kb(path):
    genes = [f"t{n}" for n in range(COUNTS.shape[1])]
    ds = cellxr.open_dataset(write_loom(path, COUNTS, {"barcode": CELLS}, {"target_name": genes}))
    assert (ds.cell.values.tolist(), ds.gene.values.tolist()) == (list(CELLS), genes)


def test_text_that_is_not_taken_for_labels_is_named(path):
    with pytest.warns(CellxrWarning, match="the cells are numbered.*variables: well"):
        cellxr.open_dataset(write_loom(path, COUNTS, {"well": CELLS}))


def test_opening_many_cells_reads_no_label_and_no_graph(path, http_server):
    nodes = np.arange(300_000)
    write_loom(path, np.zeros((len(nodes), 0)), {"CellID": nodes.astype("U8")}, version=2)
    add_graph(path, "col_graphs/KNN", nodes, nodes[::-1], nodes / 2)
    ds = cellxr.open_dataset(http_server.put(path))
    assert http_server.bytes_sent < 1_200_000
    assert ds.CellID[-1].item() == ds.cell[-1].item() == "299999"


def test_broken_elements_are_skipped(path):
    write_loom(path, COUNTS, {"CellID": ["a"], "Cell": CELLS}, layers={"turned": COUNTS.T})
    add_graph(path, "col_graphs/KNN", [0, 1], [1], [1.0])
    with pytest.warns(CellxrWarning, match="skipped") as caught:
        ds = cellxr.open_dataset(path)
    assert (len(caught), list(ds.data_vars)) == (3, ["X", "Cell"])
    assert len(cellxr.validate(path).findings) == 3


def test_groups_that_link_to_each_other_are_refused(path):
    with h5py.File(write_loom(path, COUNTS), "a") as file:
        group = file["col_attrs"]
        for _ in range(40):
            group["b"] = group.create_group("a")
            group = group["a"]
    with pytest.raises((FormatError, CellxrWarning), match=r"col_attrs.* over 1.*(paths|groups)"):
        cellxr.open_dataset(path)


def test_validate_notes_the_cell_that_optimus_loses(path):
    attrs = {"optimus_output_schema_version": "1.0.0"}
    assert cellxr.validate(write_loom(path, COUNTS, attrs=attrs)).findings == []
    (finding,) = cellxr.validate(write_loom(path, COUNTS * [[1], [1], [0]], attrs=attrs)).findings
    assert "the last cell has no counts" in finding.message
    assert finding.severity == "warning"


def test_other_files_are_refused(path):
    with h5py.File(path, "w") as file:
        file["x"] = 1
    with pytest.raises(FormatError, match="matrix: is missing"):
        xr.open_dataset(path, engine="loom")
    anndata.AnnData(COUNTS).write_h5ad(path)
    with pytest.raises(FormatError, match='engine="anndata"'):
        xr.open_dataset(path, engine="loom")
    path.write_text("not HDF5")
    with pytest.raises(FormatError, match="HDF5"):
        xr.open_dataset(path, engine="loom")


def test_remote_and_pickled(tmp_path, http_server):
    path = write_sample(tmp_path)
    ds = pickle.loads(pickle.dumps(cellxr.open_dataset(http_server.put(path))))
    xr.testing.assert_identical(ds.load(), cellxr.open_dataset(path).load())


def test_files_of_the_real_writers(corpus):
    listings = sorted(corpus.glob("loom/*.expected.json"))
    assert listings
    for listing in listings:
        facts = json.loads(listing.read_text())
        path = listing.with_name(facts["file"])
        ds = cellxr.open_dataset(path, gene_index="gene_id")
        assert cellxr.validate(path).ok
        assert ds.gene.values.tolist() == facts["gene_ids"]
        assert ds.gene_symbol.values.tolist() == facts["gene_names"]
        assert facts.get("global_attrs", {}).items() <= ds.attrs.items()
        for name, sums in facts.get("layer_cell_sums", {}).items():
            assert ds[name].values.sum(1).tolist() == sums
        for name, edges in facts.get("col_graphs", {}).items():
            assert ds[name].values[edges["a"], edges["b"]].tolist() == edges["w"]
        for name, count in facts.get("col_graph_edge_counts", {}).items():
            assert ds[name].data.nnz == count
