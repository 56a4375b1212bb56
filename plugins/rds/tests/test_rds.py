import bz2
import gzip
import lzma
import pickle
import struct

import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from cellxr import CellxrError, CellxrWarning, FormatError
from support import rds_samples as r
from support.rds_samples import NA

COUNTS = np.array([[1, 0, 2], [0, 0, 3], [4, 5, 0], [0, 6, 0]], np.int32)  # genes by cells
SPARSE = scipy.sparse.csc_array(COUNTS)
DIM = r.integers(COUNTS.shape)
pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")


def sce(assays=None, **parts):
    return r.experiment({"counts": SPARSE} if assays is None else assays, COUNTS.shape, **parts)


def opened(item, **keywords):
    return xr.open_dataset(r.serialise(item), engine="rds", **keywords)


def listed(variable):
    return [None if pd.isna(value) else value for value in variable.to_series().tolist()]


@pytest.mark.parametrize("compress", [bytes, gzip.compress, bz2.compress, lzma.compress])
def test_opens_by_content_and_pickles(tmp_path, compress):
    path = tmp_path / "sample"
    path.write_bytes(compress(r.serialise(sce(genes="abcd", cells="xyz"))))
    with cellxr.open_dataset(path) as ds:
        pickled = pickle.dumps(ds)
    ds = pickle.loads(pickled)
    assert isinstance(ds.X.data, cellxr.SparseArray)
    np.testing.assert_array_equal(ds.X.sel(cell="z", gene=["b", "a"]), [3, 2])
    assert cellxr.validate(path).findings == []


@pytest.mark.parametrize(("names", "main"), [(["log", "counts"], 1), (["tpm", "log"], 0)])
def test_counts_or_else_the_first_assay_is_x(names, main):
    ds = opened(sce({name: COUNTS * (n + 1) for n, name in enumerate(names)}))
    np.testing.assert_array_equal(ds.X, COUNTS.T * (main + 1))
    np.testing.assert_array_equal(ds[names[1 - main]], COUNTS.T * (2 - main))
    assert (ds.attrs["assays"], ds.attrs["main_assay"]) == (names, names[main])


def test_assays_without_names_or_in_a_reference_class():
    data = r.simple_list([r.encode(COUNTS), r.encode(COUNTS * 2)])
    holder = r.s4("ShallowSimpleListAssays", **{".xData": r.environment({".->data": data})})
    slots = {"colData": r.frame(3), "elementMetadata": r.frame(4), "assays": holder}
    ds = opened(r.s4("SummarizedExperiment", **slots))
    np.testing.assert_array_equal(ds.X, COUNTS.T)
    np.testing.assert_array_equal(ds.assay2, COUNTS.T * 2)


def test_other_matrix_classes():
    csr, coo = SPARSE.tocsr(), SPARSE.tocoo()
    by_column = {"i": r.integers(SPARSE.indices), "p": r.integers(SPARSE.indptr), "Dim": DIM}
    by_row = {"j": r.integers(csr.indices), "p": r.integers(csr.indptr), "Dim": DIM}
    triplets = {"i": r.integers(coo.row), "j": r.integers(coo.col), "Dim": DIM}
    assays = {
        "counts": r.s4("dgRMatrix", **by_row, x=r.doubles(csr.data)),
        "triplets": r.s4("dgTMatrix", **triplets, x=r.doubles(coo.data)),
        "dense": r.s4("dgeMatrix", Dim=DIM, x=r.doubles(COUNTS.ravel("F"))),
        "pattern": r.s4("ngCMatrix", **by_column),
        "logical": r.s4("lgCMatrix", **by_column, x=r.logicals([1] * 6)),
    }
    ds = opened(sce(assays))
    for name in ("X", "triplets", "dense"):
        np.testing.assert_array_equal(ds[name], COUNTS.T)
    for name in ("pattern", "logical"):
        np.testing.assert_array_equal(ds[name], COUNTS.T > 0)


@pytest.mark.parametrize("vector", [r.integers, r.logicals])
def test_na_in_an_assay_is_nan(vector):
    ds = opened(sce({"counts": vector([NA, 1, *[0] * 10], dim=DIM)}))
    np.testing.assert_array_equal(ds.X[0], [np.nan, 1, 0, 0])


@pytest.mark.parametrize("name", ["DelayedMatrix", "dsCMatrix"])
def test_an_assay_that_cannot_be_decoded(name):
    with pytest.warns(CellxrWarning, match=f"layers/log.*{name}"):
        assert "log" not in opened(sce({"counts": SPARSE, "log": r.s4(name)}))
    with pytest.warns(CellxrWarning, match=name):
        ds = opened(sce({"log": SPARSE, "counts": r.s4(name)}))
    with pytest.raises(CellxrError, match="dgCMatrix"):
        ds.X.load()


def test_sparse_structure_is_checked():
    parts = {"i": r.integers([9]), "p": r.integers([0, 1, 1, 1]), "x": r.doubles([1])}
    with pytest.raises(FormatError, match="ind"):
        opened(sce({"counts": r.s4("dgCMatrix", Dim=DIM, **parts)})).X.load()


INT64 = np.array([2**40, -(2**63), 1]).view(float)
COLUMNS = {
    "integer": (r.integers([1, NA, 3]), [1, None, 3]),
    "logical": (r.logicals([1, NA, 0]), [True, None, False]),
    "double": (r.doubles([0.5, np.nan, 2]), [0.5, None, 2]),
    "text": (r.strings(["é", None, "NA"]), ["é", None, "NA"]),
    "latin1": (r.strings([b"\xe9", b"a", b""], r.LATIN1), ["é", "a", ""]),
    "factor": (r.factor([2, NA, 1], ["b", "a"]), ["a", None, "b"]),
    "na_level": (r.factor([2, 3, 1], ["b", None, "a"]), [None, "a", "b"]),
    "no_levels": (r.factor([NA] * 3, []), [None] * 3),
    "raw": (r.raw([0, 7, 255]), [0, 7, 255]),
    "integer64": (r.doubles(INT64, cls=r.strings(["integer64"])), [2**40, None, 1]),
    "date": (
        r.doubles([0, np.nan, 1], cls=r.strings(["Date"])),
        [pd.Timestamp("1970-01-01"), None, pd.Timestamp("1970-01-02")],
    ),
    "rle": (r.s4("Rle", values=r.integers([NA, 5]), lengths=r.integers([1, 2])), [None, 5, 5]),
    "falling": (r.altrep("compact_intseq", r.doubles([3, 9, -1])), [9, 8, 7]),
    "wrapped": (r.altrep("wrap_integer", r.pair(r.integers([1, NA, 2]), r.NULL)), [1, None, 2]),
    "deferred": (
        r.altrep("deferred_string", r.pair(r.integers([100000, NA, 2]), r.integers([0]))),
        ["100000", None, "2"],
    ),
    "long": (struct.pack(">7i", 13, -1, 0, 3, 4, 5, 6), [4, 5, 6]),
}


@pytest.mark.parametrize("name", COLUMNS)
def test_columns(name):
    stored, expected = COLUMNS[name]
    assert listed(opened(sce(col_data={name: stored}))[name]) == expected


def test_a_factor_keeps_its_levels_and_their_order():
    ds = opened(sce(row_data={"f": r.factor([1, 1, 3, 3], ["z", "unused", "a"], ordered=True)}))
    assert ds.f.dtype == pd.CategoricalDtype(["z", "unused", "a"], ordered=True)


def test_unmarked_strings_are_in_the_writers_encoding():
    item = sce(col_data={"text": r.strings([b"\x80"] * 3, 0)})
    assert cellxr.open_dataset(r.serialise(item, "CP1252")).text.values[0] == "€"
    with pytest.warns(CellxrWarning, match="not valid in their encoding"):
        assert opened(item).text.values[0] == "\\x80"


@pytest.mark.parametrize(
    "stored",
    [
        r.r_list([r.NULL] * 3),
        r.factor([0, 1, 2], ["a", "b"]),
        r.integers([1, 2]),
        r.altrep("compact_intseq", r.doubles([1e12, 1, 1])),
        r.altrep("compact_realseq", r.doubles([3, 1, np.inf])),
        r.altrep("arrow::array", r.NULL),
        r.s4("Rle", values=r.integers([1]), lengths=r.integers([2**31 - 1])),
    ],
    ids=range(7),
)
def test_an_odd_column_is_skipped(stored):
    with pytest.warns(CellxrWarning, match="obs/odd: skipped"):
        ds = opened(sce(col_data={"odd": stored, "fine": [1, 2, 3]}))
    assert list(ds) == ["X", "fine"]


def test_nested_frames_embeddings_and_graphs():
    points = np.arange(6.0).reshape(3, 2)
    ends = {"from": r.integers([1]), "to": r.integers([3]), "nLnode": r.integers([3])}
    hits = r.s4("SelfHits", **ends, elementMetadata=r.frame(1, {"x": [0.5]}))
    inner = {
        "reducedDims": r.frame(3, {"PCA": points}),
        "colPairs": r.frame(3, {"knn": r.s4("DualSubset", hits=hits)}),
    }
    columns = {"qc": r.frame(3, {"sum": [1, 2, 3]}), "wide": points * 2}
    ds = opened(sce(col_data=columns, int_colData=r.frame(3, inner)))
    assert listed(ds["qc.sum"]) == [1, 2, 3]
    np.testing.assert_array_equal(ds.PCA, points)
    np.testing.assert_array_equal(ds.wide, points * 2)
    np.testing.assert_array_equal(ds.knn, [[0, 0, 0.5], [0, 0, 0], [0, 0, 0]])


def test_row_ranges():
    names = r.strings(list("abcd"))
    spans = r.s4("IRanges", start=r.integers([1, 5, 9, 20]), width=r.integers([2] * 4), NAMES=names)
    runs = r.s4("Rle", values=r.factor([1], ["+"]), lengths=r.integers([4]))
    table = r.frame(4, {"symbol": list("ABCD")})
    ranges = r.s4("GRanges", ranges=spans, seqnames=runs, strand=runs, elementMetadata=table)
    gene = opened(sce(rowRanges=ranges)).sel(gene="b")
    assert [gene[name].values.item() for name in ("symbol", "start", "end")] == ["B", 5, 6]
    listing = r.s4("CompressedGRangesList", partitioning=r.s4("PartitioningByEnd", NAMES=names))
    assert list(opened(sce(rowRanges=listing)).gene.values) == list("abcd")


def test_alternative_experiments_are_groups():
    tags = r.experiment({"counts": COUNTS[:2]}, (2, 3), genes="pq", name="SummarizedExperiment")
    item = sce(alternatives={"ADT": tags}, main_name="gene")
    assert opened(item).attrs["main_experiment"] == "gene"
    np.testing.assert_array_equal(opened(item, group="ADT").X.sel(gene="q"), COUNTS[1])


def test_metadata():
    metadata = {
        "title": r.strings(["t"]),
        "none": r.integers([NA]),
        "inner": r.r_list({"values": r.doubles([1, 2])}),
        "table": r.frame(2, {"n": [3, 4]}, "ab"),
        "model": r.s4("Fit"),
    }
    with pytest.warns(CellxrWarning, match="uns/model.*Fit"):
        tree = xr.open_datatree(r.serialise(sce(metadata=r.r_list(metadata))), engine="rds")
    assert tree["uns"].attrs["title"] == "t"
    assert np.isnan(tree["uns"].attrs["none"])
    assert listed(tree["uns/inner/values"]) == [1, 2]
    assert tree["uns/table/n"].sel(row="b") == 4


def test_no_cells():
    ds = opened(r.experiment({"counts": SPARSE[:, :0]}, (4, 0)))
    assert ds.X.values.shape == (0, 4)


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (r.serialise(r.s4("Seurat", assays=r.r_list([]))), "class Seurat"),
        (r.serialise(r.r_list([r.s4("Fit"), r.strings(["a"])])), "class list .with Fit, character"),
        (r.serialise(r.r_list([], cls=r.strings(["data.frame"]))), "class data.frame"),
        (gzip.compress(r.workspace({})), "R workspace"),
        (r.serialise(struct.pack(">2i", 14, 2**31 - 1)), "truncated"),
        (r.serialise(struct.pack(">2i", 19, 2**31 - 1)), "truncated"),
        (r.serialise(struct.pack(">2i", 14, -5)), "length -5"),
        (r.serialise(struct.pack(">2i", 19, 1) * 5000 + r.NULL), "too deeply"),
        (r.serialise(struct.pack(">i", 5 << 8 | 255)), "refers to R object 5"),
        (r.serialise(sce()) + b"more", "more bytes"),
        (b"A\n2\n1\n1\n14\n2000000000\n", "truncated"),
    ],
    ids=range(11),
)
def test_errors_say_what_the_file_is(data, message):
    with pytest.raises(FormatError, match=message):
        cellxr.open_dataset(data)


def test_truncation_anywhere_is_an_error():
    data = r.serialise(sce(genes="abcd"))
    for size in range(1, len(data), 13):
        with pytest.raises(FormatError, match="truncated"):
            xr.open_dataset(data[:size], engine="rds")
