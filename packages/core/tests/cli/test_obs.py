"""`cellxr obs`."""

import csv
import io
import sys

import numpy as np
import pandas as pd
import pytest
from support import tenx_samples

ODD = "CD4>1, a=b"


@pytest.mark.parametrize("name", ["obs.csv", "obs.TSV.gz"])
def test_pandas_reads_it_back(run, source, adata, tmp_path, name):
    assert "5 cells x 9 columns" in run("obs", source, "--out", tmp_path / name, "--verbatim")
    types = adata.obs.dtypes.to_dict() | {"cell": object, ODD: object}
    separator = "," if name.endswith("csv") else "\t"
    found = pd.read_csv(tmp_path / name, sep=separator, dtype=types, index_col="cell")
    for column, values in adata.obs.items():
        assert list(map(str, found[column].array)) == list(map(str, values.array))
    assert list(found.index) == list(adata.obs_names)


def test_columns_and_counts(run, source):
    arguments = ["--columns", "age, kind", "--genes", "ND1", "--layer", "twice", "--tsv"]
    lines = run("obs", source, *arguments).splitlines()
    assert lines[:3] == ["cell\tage\tkind\tND1", f"a\t{2**53 + 1}\tB cell\t4", "b\t\tT cell\t14"]
    assert "Did you mean 'kind'" in run("obs", source, "--columns", "knd", status=2)


def test_text_stays_text_and_numbers_stay_numbers(run, source):
    text = run("obs", source, "--columns", ODD, "--columns", "share")
    rows = list(csv.reader(io.StringIO(text, newline="")))
    assert rows[2:5] == [["b", "'=1+1", "-0.5"], ["c", "a\r=2", ""], ["d", "é", "2.0"]]


def test_a_terminal_gets_no_control_characters(run, source, monkeypatch):
    monkeypatch.setattr(sys.stdout, "isatty", lambda: True)
    assert r"c,a\r=2" in run("obs", source, "--columns", ODD)


def test_json_has_the_values_as_they_are(run, source):
    found = run("obs", source, "--json", "--columns", "age,passed,kind", "--columns", ODD)
    assert found["rows"][:2] == [
        ["a", 2**53 + 1, True, "B cell", " x"],
        ["b", None, None, "T cell", "=1+1"],
    ]


@pytest.mark.parametrize("command", ["obs", "qc"])
def test_a_table_never_replaces_an_input(run, tmp_path, command):
    tenx_samples.write_mtx(folder := tmp_path / "sample")
    before = (folder / "barcodes.tsv.gz").read_bytes()
    assert "source" in run(command, folder, "--out", folder / "barcodes.tsv.gz", status=2)
    assert (folder / "barcodes.tsv.gz").read_bytes() == before
    for _ in range(2):
        run(command, folder, "--out", folder / "table.csv")
    np.testing.assert_array_equal(pd.read_csv(folder / "table.csv").cell, tenx_samples.BARCODES)
