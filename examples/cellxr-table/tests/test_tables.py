import bz2
import gzip
import io
import tracemalloc

import cellxr
import cellxr_table
import numpy as np
import pandas as pd
import pytest
from cellxr.plugin import Source, register_plugin, unregister_plugin
from cellxr_table.format import TableFormat

CSV = "gene,007,Zürich,NA\nNA,0,12,3\n1e5,7,0,0\nSEPT2,0,0,1\n"
R = '"007" "Zürich" "NA"\n"NA" 0 12 3\n"1e5" 7 0 0\n"SEPT2" 0 0 1\n'
BARCODES = "".join(f"AAACCTGAGAAACC{base}T-1,1,0,{n}\n" for n, base in enumerate("ACGT"))


@pytest.fixture(autouse=True)
def _plugin():
    register_plugin(cellxr_table)
    yield
    unregister_plugin(cellxr_table)


def read(content, **options):
    data = content.encode() if isinstance(content, str) else content
    return cellxr.open_dataset(io.BytesIO(data), **options)


SPELLINGS = {
    "commas": CSV,
    "tabs": CSV.replace(",", "\t"),
    "semicolons": CSV.replace(",", ";"),
    "spaces": CSV.replace(",", " "),
    "Excel's hint": "sep=|\n" + CSV.replace(",", "|"),
    "write.table": R,
    "write.table with tabs": R.replace(" ", "\t").replace('"', ""),
    "write.csv": '"",' + R.replace(" ", ","),
    "padded": CSV.replace(",", ", "),
    "trailing separators": CSV.replace("\n", ",\n"),
    "R with trailing separators": R.replace(" ", ",").replace("\n", ",\n"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "no last line end": CSV.strip(),
    "blank lines": "\n" + CSV.replace("\n", "\n\n") + ",,,\n",
    "a comment": "# raw counts\n" + CSV,
    "whole floats": CSV.replace(",0,", ",0.0,").replace("12", "1.2e+01"),
    "a byte-order mark": R.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_of_one_table(content):
    ds = read(content)
    assert list(ds.cell.values) == ["007", "Zürich", "NA"]
    assert list(ds.gene.values) == ["NA", "1e5", "SEPT2"]
    assert ds.X.dtype == np.int32
    assert ds.X.values.tolist() == [[0, 7, 0], [12, 0, 0], [3, 0, 1]]


def test_agrees_with_pandas_on_fractions_and_large_numbers():
    values = np.random.default_rng(0).exponential(size=(5, 4)) ** 9
    values[0], values[1] = [1, 0, 2, 3], [2**31, 2**53, 0, -4]
    text = pd.DataFrame(values, list("abcde")).to_csv()
    np.testing.assert_array_equal(read(text, format="table").X.values, values.T, strict=True)


def test_cells_in_rows():
    text = "cell,A,B,C\n" + BARCODES
    ds = read(text, format="table", cells_in_rows=True)
    assert ds.X.sel(gene="C").values.tolist() == [0, 1, 2, 3]
    with pytest.warns(cellxr.CellxrWarning, match="cells_in_rows"):
        assert read(text, format="table").sizes["cell"] == 3


def test_a_row_of_totals_is_pointed_out():
    with pytest.warns(cellxr.CellxrWarning, match="'Total'"):
        read(CSV + "Total,7,12,4\n")


def test_further_label_columns():
    ds = read('id,symbol,a,b\nE1,"x,\ny",1,2\nE2,z,3,4\n', format="table", label_columns=2)
    assert ds.symbol.values.tolist() == ["x,\ny", "z"]
    assert ds.X.values.tolist() == [[1, 3], [2, 4]]


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        (b"g;a;b\nx;1,5;0\ny;0;2\n", {"decimal": ","}, 1.5),
        (b"g;a;b\nx;1.234;0\ny;0;25.000\n", {"decimal": "."}, 1.234),
        (b"g,a,b\nx\xe9,4,0\ny,0,2\n", {"encoding": "cp1252"}, 4),
    ],
)
def test_what_is_ambiguous_takes_an_option(content, option, value):
    with pytest.raises(cellxr.FormatError, match=f"line 2 .*{next(iter(option))}="):
        read(content)
    assert read(content, **option).X.values[0, 0] == value


@pytest.mark.parametrize("other", ["0.125", "1.25", "1234.567", ".125"])
def test_one_plain_fraction_settles_what_a_point_is(other):
    ds = read(f"g,a,b\nx,1.234,0\ny,{other},0\nz,0,2.000\n")
    assert ds.X.values.tolist() == [[1.234, float(other), 0], [0, 0, 2]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV + "\nG,1,2\n", "line 6 has 3 fields"),
        (CSV + "G,1,2,3,4\n", "line 5 has 5 fields"),
        (CSV + 'G,"1,2,3\n', "line 5 has a quote"),
        *(
            (CSV + f"G,1,{value},3\n", f"line 5 has '{value}'")
            for value in ("", "NA", "nan", "inf", "1e999", "1_0", "1 000", "1-2")
        ),
        ("gene,a,b\n", "is not a table"),
        ("A,0,3,0\nB,1,0,0\n", "line 1 holds numbers"),
        ("a,b,c\n0,1,2\n0,3,4\n", "holds no labels"),
    ],
)
def test_errors_name_the_file_and_the_line(tmp_path, text, message):
    (path := tmp_path / "counts.csv").write_text(text, "utf-8")
    with pytest.raises(cellxr.FormatError, match=f"counts.csv: .*{message}"):
        cellxr.open_dataset(path, "table")


@pytest.mark.parametrize(
    "option",
    [
        {"cells_in_rows": "no"},
        {"decimal": ";"},
        {"label_columns": 0},
        {"separator": "ab"},
        {"encoding": "hex"},
    ],
)
def test_wrong_options(option):
    with pytest.raises(cellxr.CellxrError, match=next(iter(option))):
        read(CSV, **option)


@pytest.mark.parametrize(
    "text",
    [
        "%%MatrixMarket matrix coordinate integer general\n%\n3 3 2\n1 1 4\n2 2 5\n",
        "barcode,in_tissue,array_row,array_col\n" + BARCODES,
        BARCODES,
        "cell,PC-1,PC-2\na,-1.5,2\nb,0.5,1\n",
        "Barcode,Cluster\na,1\nb,2\n",
        "Cells,Reads,Genes\n1222,54104,1919\n",
    ],
)
def test_leaves_the_neighbours_of_a_matrix_alone(text):
    assert not TableFormat().recognise(Source.at(text.encode()))


def test_recognises_a_very_wide_table():
    header = "\t".join(f'"AAACCTGAGAAACCAT-{n}"' for n in range(20_000))
    text = header + "".join(f'\n"g{n}"' + "\t0\t1" * 10_000 for n in range(8))
    assert dict(read(text).sizes) == {"cell": 20_000, "gene": 8}


def test_a_large_table_is_never_held_whole(tmp_path):
    path, padding = tmp_path / "large.csv.gz", " " * 100  # long lines of few fields parse quickly
    with gzip.open(path, "wt", compresslevel=1) as file:
        file.write("gene" + "".join(f",c{n}" for n in range(20)) + "\n")
        file.writelines(f"g{n}{padding * 300},1{',0' * 19}\n" for n in range(3000))
    tracemalloc.start()
    try:
        ds = cellxr.open_dataset(path, "table")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert ds.X.sum() == 3000
    assert peak < 45e6  # half of the text
