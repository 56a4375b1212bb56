"""Tables in every spelling, and what is wrong with those that are refused."""

import bz2
import gzip
import io
import os
import subprocess
import sys
import tracemalloc
from pathlib import Path

import cellxr
import numpy as np
import pandas as pd
import pytest
from support import csv_fuzz
from support.csv_samples import barcodes, counts, write_table

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")

CSV = "gene,007,Zürich,NA\nCD3E,0,12,3\n1e5,7,0,0\nACTB,0,0,1\n"
R = '"007" "Zürich" "NA"\n"CD3E" 0 12 3\n"1e5" 7 0 0\n"ACTB" 0 0 1\n'
VALUES = [[0, 7, 0], [12, 0, 0], [3, 0, 1]]


def read(content, format="csv", **options):
    data = content.encode() if isinstance(content, str) else content
    return cellxr.open_dataset(io.BytesIO(data), format, **options)


SPELLINGS = {
    "commas": CSV,
    "tabs": CSV.replace(",", "\t"),
    "semicolons": CSV.replace(",", ";"),
    "spaces": CSV.replace(",", " "),
    "aligned": CSV.replace(",", "   ").replace("\n", " \n  "),
    "Excel's hint": "sep=:\n" + CSV.replace(",", ":"),
    "an empty corner": CSV.removeprefix("gene"),
    "write.table": R,
    "write.table with tabs": R.replace(" ", "\t").replace('"', ""),
    "write.csv": '"",' + R.replace(" ", ","),
    "row numbers": ",gene,007,Zürich,NA\n1,CD3E,0,12,3\n2,1e5,7,0,0\n3,ACTB,0,0,1\n",
    "labels last": "007,Zürich,NA,gene\n0,12,3,CD3E\n7,0,0,1e5\n0,0,1,ACTB\n",
    "single quotes": R.replace('"', "'"),
    "a title as wide as the header": "our raw count table\n" + CSV.replace(",", " "),
    "the labels' title below the header": CSV.removeprefix("gene").replace("CD3E", "gene,,,\nCD3E"),
    "all in quotes": '"' + CSV.replace(",", '","').replace("\n", '"\n"')[:-1],
    "padded": CSV.replace(",", " , "),
    "trailing separators": CSV.replace("\n", ",\n"),
    "R with trailing separators": R.replace(" ", ",").replace("\n", ",\n"),
    "CRLF": CSV.replace("\n", "\r\n"),
    "CR": CSV.replace("\n", "\r"),
    "no last line end": CSV.strip(),
    "blank lines": "\n" + CSV.replace("\n", "\n\n") + ",,,\n",
    "comments": "# raw counts\n" + CSV.replace("1e5", "# a note\n1e5") + "!table_end\n",
    "a commented header": "# made today\n#" + CSV,
    "Drop-seq": "@DGE\tVERSION:1.1\tFORMAT:raw\n#LIBRARY\ta\tb\tc\n" + CSV.replace(",", "\t"),
    "a title": "Table S1,,,\nUMI counts of 2020\n\n" + CSV,
    "whole floats": CSV.replace(",0,", ",0.000000000000000000e+00,").replace("12", "1.2e+01"),
    "a byte-order mark": R.encode("utf-8-sig"),
    "UTF-16": CSV.encode("utf-16"),
    "gzip": gzip.compress(CSV.encode()),
    "bzip2": bz2.compress(CSV.encode()),
}


@pytest.mark.parametrize("content", SPELLINGS.values(), ids=SPELLINGS)
def test_spellings_of_one_table(content):
    ds = read(content, None)
    assert list(ds.cell.values) == ["007", "Zürich", "NA"]
    assert list(ds.gene.values) == ["CD3E", "1e5", "ACTB"]
    assert (list(ds), ds.X.dtype, ds.X.values.tolist()) == (["X"], np.int32, VALUES)


def test_the_preamble_is_kept():
    assert read("# raw\nTable S1,,,\n" + CSV).attrs["comment"] == "# raw\nTable S1"


@pytest.mark.parametrize("style", ["%r", "%.15g", "%.18e", "%.4f"])
def test_fractions_are_rounded_as_python_rounds_them(style):
    rng = np.random.default_rng(0)
    numbers = rng.normal(size=(40, 50)) * 10.0 ** rng.integers(-30, 30, (40, 50))
    fields = [[style % number for number in row] for row in numbers.tolist()]
    text = pd.DataFrame(fields, barcodes(40)).to_csv()
    wanted = np.array([[float(field) for field in row] for row in fields])
    np.testing.assert_array_equal(read(text).X.values, wanted, strict=True)


@pytest.mark.parametrize("density", [0, 0.3, 0.9])
@pytest.mark.parametrize("last", [1, 70_000, -1, 2**31, 0.5])
def test_the_type_holds_every_value_and_zeros_make_it_sparse(last, density):
    matrix = counts(30, 40, density).astype(type(last))
    matrix[-1, -1] = last
    text = write_table(io.StringIO(), matrix).getvalue()
    # Long lines put the last value in a block of its own.
    ds = read(text.replace("ENSG", " " * 30_000 + "ENSG"))
    assert ds.X.dtype == (np.float64 if last in (2**31, 0.5) else np.int32)
    assert isinstance(ds.X.data, cellxr.SparseArray) == (density < 0.5)
    np.testing.assert_array_equal(ds.X.values, matrix)


@pytest.mark.parametrize(
    ("corner", "rows", "columns", "cells_in_rows"),
    [
        ("", barcodes(2), ["a", "b"], True),
        ("", ["a", "b"], ["ENSG00000000003", "ENSG00000000005"], True),
        ("", ["a", "b"], barcodes(2), False),
        ("cell_id", ["a", "b"], ["c", "d"], True),
        ("gene id", ["7157", "1956"], ["11", "25"], False),
    ],
)
def test_labels_tell_the_orientation_of_a_square_table(corner, rows, columns, cells_in_rows):
    frame = pd.DataFrame([[1, 2], [3, 4]], pd.Index(rows, name=corner), columns)
    ds, wanted = read(frame.to_csv()), frame if cells_in_rows else frame.T
    assert ds.X.values.tolist() == wanted.values.tolist()
    assert list(ds.cell.values) == list(wanted.index)
    assert "by labels" in ds.attrs["orientation"]


def test_without_evidence_rows_are_genes_with_a_warning():
    text = ",a,a,c\nx,1,2,3\ny,4,5,6\n"
    with pytest.warns(cellxr.CellxrWarning, match="cells_in_rows=True"):
        assert list(read(text).cell.values) == ["a", "a-1", "c"]
    assert list(read(text, cells_in_rows=True).cell.values) == ["x", "y"]


def test_annotation_columns():
    ds = read(
        "Geneid\tChr\tStart\tentrez\tnote\tLength\ts1\ts2\tsymbol\n"
        'E1\t1\t900\t0071\t"a\t""b"""\t1.5\t1\t2\tCD4\n'
        "E2\tX\tNA\t15\t\t2\t3\t4\tLYZ\n"
    )
    assert ds.X.values.tolist() == [[1, 3], [2, 4]]
    np.testing.assert_array_equal(ds.Start, [900, np.nan])
    assert {name: ds[name].values.tolist() for name in ds if name not in ("X", "Start")} == {
        "Chr": ["1", "X"],
        "entrez": ["0071", "15"],
        "note": ['a\t"b"', ""],
        "Length": [1.5, 2],
        "symbol": ["CD4", "LYZ"],
    }


def test_numbers_before_a_column_of_text_are_pointed_out():
    text = "gene,q,kind,a,b\nx,5,coding,1,2\ny,6,coding,3,4\n"
    with pytest.warns(cellxr.CellxrWarning, match="'q'.*label_columns"):
        assert read(text).q.values.tolist() == [5, 6]
    assert read(text, label_columns=3).X.values.tolist() == [[1, 3], [2, 4]]


def test_annotation_rows():
    text = CSV.replace("CD3E", "type,B,T,T\ncluster,1,2,2\nCD3E")
    with pytest.warns(cellxr.CellxrWarning, match="annotation of the columns"):
        ds = read(text)
    assert (ds.type.values.tolist(), ds.cluster.values.tolist()) == (["B", "T", "T"], [1, 2, 2])
    assert ds.X.values.tolist() == VALUES
    assert read("a,b,c,d\n" + CSV, skip_lines=1).X.values.tolist() == VALUES


def test_a_first_column_of_values_is_not_taken_for_labels():
    with pytest.warns(cellxr.CellxrWarning, match="rows are numbered"):
        ds = read("CD3E,ACTB,LYZ\n4,1,2\n0,3,4\n")
    assert ds.X.values.tolist() == [[4, 1, 2], [0, 3, 4]]


@pytest.mark.parametrize("label", ["CD3E", "1e5"])
def test_a_label_that_starts_like_a_comment(label):
    assert read(CSV.replace(label, "#NAME?")).X.values.tolist() == VALUES


def test_a_row_of_totals_is_pointed_out():
    with pytest.warns(cellxr.CellxrWarning, match="'Total'"):
        assert read(CSV + "Total,7,12,4\n").sizes["gene"] == 4


def test_decimal_commas():
    assert read("gene;a;b\nx;1,234;0\ny;0,5;2\n").X.values.tolist() == [[1.234, 0.5], [0, 2]]


@pytest.mark.parametrize(
    ("content", "option", "value"),
    [
        (b"gene;a;b\nx;1,234;0\ny;0;2\n", {"decimal": ","}, 1.234),
        (b"gene;a;b\nx;1.234;0\ny;0;25.000\n", {"decimal": "."}, 1.234),
        (b"gene,a,b\nx\xe9,4,0\ny,0,2\n", {"encoding": "cp1252"}, 4),
        (b"gene,a,b\nx,NA,0\ny,,2\n", {"missing": np.nan}, np.nan),
        (b"gene,a,b\nx,NA,0\ny,,2\n", {"missing": 0}, 0),
        (b"CD3E,5,0\nACTB,0,2\n", {"header": False}, 5),
        (b"CD3E,1,2,3\nACTB,0,2,0\n", {"header": False}, 1),
        (b"q,CD3E,ACTB\n17,5,0\n9,0,2\n", {"label_columns": 1}, 5),
    ],
)
def test_what_is_ambiguous_takes_a_keyword(content, option, value):
    with pytest.raises(cellxr.FormatError, match=f"{next(iter(option))}="):
        read(content)
    np.testing.assert_equal(read(content, **option).X.values[0, 0], value)


def test_a_point_that_may_be_between_thousands_is_pointed_out():
    with pytest.warns(cellxr.CellxrWarning, match="line 2 has '1.234'"):
        assert read("gene\ta\tb\nx\t1.234\t0\ny\t0\t7\n").X.values[0, 0] == 1.234


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (CSV + "\nG,1,2\n", "line 6 has 3 fields"),
        (CSV + "G,1,2,3,4\n", "line 5 has 5 fields"),
        (CSV + "G\n", "line 5 has 1 fields"),
        (CSV + "#N/A,1,2\n", "line 5 has 3 fields"),
        (CSV.replace("0,12,3", "0,12"), "line 2 has 3 fields"),
        (CSV.replace("0,12,3", "0,12,3,4"), "line 2 has 5 fields"),
        (CSV.replace(",NA", ""), "line 2 has 4 fields"),
        (CSV.replace(",NA", ",NA,d,e"), "line 2 has 4 fields"),
        (CSV.replace("0,12,3", "x,12,3"), "line 2 has 'x' under '007'"),
        (CSV.replace("0,12,3", "0,12,x"), "line 2 has 'x' under 'NA'"),
        (CSV + 'G,"1,2,3\n', "line 5 has a quote"),
        (CSV + 'G,1.5,"2,5",3\n', "line 5 has '2,5', but the decimal mark is '.'"),
        *(
            (CSV + f"G,1,{value},3\n", f"line 5 has '{value}' under 'Zürich'")
            for value in ("", "NA", "nan", "inf", "1e999", "1_0", "1 000", "1-2", "1e", ".")
        ),
        (CSV + "G,0,0,0\n" * 150_000 + "H,0,z,0\n", "line 150,005 has 'z'"),
        ("gene,a,b\n", "is not a table"),
        ("gene\tcell\tcount\nCD3E\tACAAGG\t3\nACTB\tACAAGG\t2\n", "is a long table"),
    ],
    ids=lambda value: value[-24:],
)
def test_errors_name_the_file_and_the_line(tmp_path, text, message):
    (path := tmp_path / "counts.csv").write_text(text, "utf-8")
    with pytest.raises(cellxr.FormatError, match=f"counts.csv: {message}"):
        cellxr.open_dataset(path, "csv")


@pytest.mark.parametrize(
    "option",
    [
        {"cells_in_rows": "no"},
        {"decimal": ";"},
        {"label_columns": -1},
        {"separator": "ab"},
        {"encoding": "hex"},
        {"missing": "none"},
        {"skip_lines": "1"},
        {"header": "yes"},
    ],
)
def test_wrong_keywords(option):
    with pytest.raises(cellxr.CellxrError, match=next(iter(option))):
        read(CSV, **option)


def test_a_very_wide_table():
    header = "\t".join(f'"AAACCTGAGAAACCAT-{n}"' for n in range(70_000))
    ds = read(header + "".join(f'\n"g{n}"' + "\t0" * 69_999 + "\t7" for n in range(3)), None)
    assert dict(ds.sizes) == {"cell": 70_000, "gene": 3}
    assert ds.X.sum() == ds.X[-1].sum() == 21


@pytest.mark.one_stack
def test_a_large_table_is_never_held_whole(tmp_path):
    read(CSV)  # loads the parser
    with (path := tmp_path / "large.csv").open("w") as file:
        file.write("gene" + "".join(f",c{n}" for n in range(20)) + "\n")
        file.writelines(f"g{n},{' ' * 30_000}1{',0' * 19}\n" for n in range(2000))
    tracemalloc.start()
    try:
        ds = cellxr.open_dataset(path, "csv")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert ds.X.sum() == 2000
    assert peak < path.stat().st_size / 2


@pytest.mark.fuzz
@pytest.mark.one_stack
def test_mutated_tables(tmp_path):
    rounds = os.environ.get("CELLXR_FUZZ_ROUNDS", "300")
    env = os.environ | {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    command = [sys.executable, "-m", "support.csv_fuzz", rounds]
    folder = Path(csv_fuzz.__file__).parents[1]
    result = subprocess.run(command, env=env, cwd=folder, capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    assert int(result.stdout) > int(rounds) / 10
