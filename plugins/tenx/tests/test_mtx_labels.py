"""Barcode and feature files."""

import cellxr
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr import CellxrWarning, FormatError
from numpy.testing import assert_array_equal
from support.tenx_samples import (
    BARCODES,
    COUNTS,
    IDS,
    SYMBOLS,
    TYPES,
    matrix_text,
    mtx_texts,
    table_text,
    write_files,
)

CLEAN = mtx_texts()
FEATURES = pd.DataFrame({"gene_ids": IDS, "name": SYMBOLS, "feature_types": TYPES})


@pytest.fixture
def open_with(tmp_path_factory):
    def open_with(changes, **keywords):
        folder = write_files(tmp_path_factory.mktemp("mtx"), CLEAN | changes)
        return xr.open_dataset(folder, engine="mtx", **keywords)

    return open_with


def lists(ds):
    return {name: ds[name].values.tolist() for name in ds.variables if ds[name].dims == ("gene",)}


def test_every_label_is_text(open_with):
    ds = open_with({})
    assert ds.cell.values.tolist() == BARCODES
    assert lists(ds) == {
        "gene": SYMBOLS,
        "gene_id": IDS,
        "gene_symbol": SYMBOLS,
        "feature_type": TYPES,
    }
    assert ds.feature_type.dtype == "category"


@pytest.mark.parametrize(
    "save",
    [
        lambda text: text.encode("utf-8-sig"),
        lambda text: text.replace("\n", "\r\n").encode("utf-16"),
        lambda text: text.rstrip(),
        lambda text: text + "\n\n\t\n",
        lambda text: "\n" + text.replace("\n", "\r\r\n"),
        lambda text: text.replace("\n", " \t\n"),
        lambda text: text.replace("\t", ","),
        lambda text: '"' + text.replace("\t", '"\t"').replace("\n", '"\n"')[:-1],
    ],
)
def test_however_they_were_saved(open_with, save):
    saved = {name: save(CLEAN[name]) for name in ("features.tsv", "barcodes.tsv")}
    xr.testing.assert_identical(open_with(saved), open_with({}))


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("barcodes.tsv", "barcode\n" + CLEAN["barcodes.tsv"]),
        ("barcodes.tsv", "My cells of 2024\n" + CLEAN["barcodes.tsv"]),
        ("barcodes.tsv", pd.Series(BARCODES).to_csv()),
        ("barcodes.tsv", pd.Series(BARCODES).to_csv(index=False)),
        ("barcodes.tsv", '"x"\n' + "".join(f'"{n}" "{b}"\n' for n, b in enumerate(BARCODES, 1))),
        ("features.tsv", "V1\tV2\tV3\n" + CLEAN["features.tsv"]),
        ("features.tsv", "Exported today\n\n" + FEATURES.to_csv(sep="\t", index=False)),
        ("features.tsv", FEATURES.to_csv()),
        ("features.tsv", FEATURES.iloc[:, ::-1].to_csv(sep="\t", index=False)),
    ],
    ids=range(9),
)
def test_header_rows(open_with, name, text):
    xr.testing.assert_identical(open_with({name: text}), open_with({}))


def test_further_columns(open_with):
    table = pd.DataFrame({"batch": list("aabbcc"), "barcode": BARCODES}).to_csv(index=False)
    ds = open_with({"barcodes.tsv": table, "features.tsv": table_text(IDS, SYMBOLS, TYPES, "wxyz")})
    assert (ds.cell.values.tolist(), ds.batch.values.tolist()) == (BARCODES, list("aabbcc"))
    assert ds.column_4.values.tolist() == list("wxyz")


def test_few_columns_claim_only_what_is_known(open_with):
    def features(*columns):
        return lists(open_with({"features.tsv": table_text(*columns)}))

    ensembl = [f"ENSMUSG0000002603{n}.1" for n in range(4)]
    assert features(SYMBOLS) == {"gene": SYMBOLS}
    assert features(ensembl) == {"gene": ensembl, "gene_id": ensembl}
    assert features(SYMBOLS, ensembl) == features(ensembl, SYMBOLS)
    assert features(TYPES, SYMBOLS, ensembl) == features(ensembl, SYMBOLS, TYPES)
    assert features(IDS, SYMBOLS) == {"gene": SYMBOLS, "gene_id": IDS, "gene_symbol": SYMBOLS}
    assert features(IDS, ["A", "A", "", "B"])["gene"] == ["A", "A-1", IDS[2], "B"]


def test_peaks_junctions_and_multiome(open_with):
    place = ["chr1"] * 4, [1, 20, 300, 4000], [9, 29, 399, 4999]
    names = ["chr1:1-9", "chr1:20-29", "chr1:300-399", "chr1:4000-4999"]
    peaks = lists(open_with({"features.tsv": None, "peaks.bed": "# id=x\n" + table_text(*place)}))
    assert (peaks["gene"], peaks["start"], peaks["feature_type"]) == (
        names,
        place[1],
        ["Peaks"] * 4,
    )
    junctions = lists(open_with({"features.tsv": table_text(*place, *[[0, 1, 2, 1]] * 6)}))
    assert (junctions["gene"], junctions["strand"]) == (names, [0, 1, 2, 1])
    multiome = lists(open_with({"features.tsv": table_text(IDS, SYMBOLS, TYPES, *place)}))
    assert (multiome["gene"], multiome["interval"], multiome["end"]) == (SYMBOLS, names, place[2])


def test_counts_reveal_a_transposed_matrix(open_with):
    assert_array_equal(open_with({"matrix.mtx": matrix_text(sp.coo_array(COUNTS))}).X, COUNTS)


def test_a_square_matrix_is_genes_by_cells_unless_told(open_with):
    square = mtx_texts(COUNTS[:4], BARCODES[:4])
    assert_array_equal(open_with(square).X, COUNTS[:4])
    assert_array_equal(open_with(square, cells_in_rows=True).X, COUNTS[:4].T)
    with pytest.raises(cellxr.CellxrError, match="cells_in_rows"):
        open_with(square, cells_in_rows="no")


@pytest.mark.parametrize(
    ("barcodes", "count"),
    [(BARCODES[:5], 5), ([*BARCODES, "AAAAAAAACC-1"], 7), (["barcode", *BARCODES[:5]], 5), ([], 0)],
)
def test_a_count_that_fits_no_axis(open_with, barcodes, count):
    message = f"barcodes.tsv: lists {count} labels, but matrix.mtx has 4 rows and 6 columns"
    with pytest.raises(FormatError, match=message):
        open_with({"barcodes.tsv": table_text(barcodes)})


def test_one_label_too_many_is_not_taken_for_a_header(open_with):
    for column in (["TP53", *SYMBOLS], range(5)):
        with pytest.raises(FormatError, match="lists 5 labels"):
            open_with({"features.tsv": table_text(column)})


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"barcodes.tsv": None}, "no barcodes.tsv, so the cells are numbered"),
        ({"features.tsv": None}, "genes are numbered"),
        ({"features.tsv": CLEAN["features.tsv"][:-20]}, "rows have 2 to 3 fields"),
        ({"features.tsv": "a\n\nc\nd\n"}, "counted as empty labels"),
        ({"barcodes.tsv": None, "old_barcodes.tsv": CLEAN["barcodes.tsv"]}, "names differ"),
    ],
)
def test_warnings(open_with, changes, message):
    with pytest.warns(CellxrWarning, match=message):
        assert_array_equal(open_with(changes).X, COUNTS)
