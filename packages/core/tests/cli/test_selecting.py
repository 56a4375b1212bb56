"""`--where`, `--genes` and `--mito`."""

import gzip

import anndata
import numpy as np
import pandas as pd
import pytest


def flags(conditions):
    return [word for condition in conditions for word in ("--where", condition)]


@pytest.mark.parametrize(
    ("conditions", "cells"),
    [
        (["kind=B cell"], "ad"),
        (['kind == "B cell"'], "ad"),
        (["kind!=B cell"], "bce"),
        (["kind=B cell", "kind=NK"], "ade"),
        (["kind!=B cell", "kind!=NK"], "bc"),
        (["kind=B cell", "kind=NK", "share>1"], "de"),
        (["kind="], "c"),
        (["age!="], "acde"),
        (["stage<a"], "acd"),
        (["cluster>=2"], "abce"),
        (["cluster=10"], "ae"),
        (["leiden=1"], "ac"),
        (["share=0.1"], "a"),
        (["share>-1", "share<=2e0"], "abd"),
        ([f"age={2**53 + 1}"], "a"),
        (["age<4.5"], "d"),
        (["passed=TRUE"], "ad"),
        (["passed!=true"], "bce"),
        (["CD4>1, a=b= x"], "a"),
        (['CD4>1, a=b="q"'], "e"),
        (["cell=b"], "b"),
        (["total_counts>35", "n_genes_by_counts=5"], "cde"),
    ],
    ids=str,
)
def test_where(run, source, conditions, cells):
    rows = run("obs", source, "--json", *flags(conditions))["rows"]
    assert "".join(row[0] for row in rows) == cells


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--where", "kind"], "a column, an operator and a value"),
        (["--where", "=3"], "a column, an operator and a value"),
        (["--where", "Knd=NK"], "no column 'Knd'. Did you mean 'kind'"),
        (["--where", "kind!=b cel"], "kind: has no value 'b cel'. Did you mean 'B cell'"),
        (["--where", "kind=?"], "Choose from: 'B cell', 'NK', 'T cell'."),
        (["--where", "leiden<2"], "leiden: holds text"),
        (["--where", "share>1,5"], "'1,5' is not one"),
        (["--where", "share=nan"], "nothing for a missing value"),
        (["--where", "share>__import__('os')"], "is not one"),
        (["--where", "passed=yes"], "true or false"),
        (["--where", "share>9"], "no cell is left by 'share > 9'"),
        (["--genes", "ND1,cd19,zzz"], "'cd19' (did you mean 'CD19'?), 'zzz'"),
        (["--genes", "RP*"], "no gene is called 'RP*'"),
        (["--genes", "markers.txt"], "markers.txt: is neither a file nor a gene"),
        (["--genes", ","], "names no gene"),
    ],
    ids=str,
)
def test_mistakes_are_named(run, source, tmp_path, arguments, message):
    assert message in run("convert", source, tmp_path / "x.h5ad", *arguments, status=2)
    assert list(tmp_path.iterdir()) == []


def genes_of(run, source, *arguments):
    """The first cell's counts are the positions of the genes."""
    return run("obs", source, "--json", "--columns", "cell", *arguments)["rows"][0][1:]


@pytest.mark.parametrize(
    ("given", "genes"),
    [
        (["ND1, CD19,ND1"], [2, 0]),
        (["E5", "ND1"], [4, 2]),
        (["TBCE"], [1, 3]),
        (["TBCE-1"], [3]),
        (["PD-1/x,y"], [4]),
        (["?D1*"], [0, 2]),
        (["variable"], [1, 3]),
        ([",".join(["ND1"] * 2000)], [2]),
    ],
    ids=lambda value: str(value)[:20],
)
def test_genes(run, source, given, genes):
    assert genes_of(run, source, *(word for text in given for word in ("--genes", text))) == genes


@pytest.mark.parametrize(
    "content",
    [
        b"ND1\nCD19",
        b"ND1,CD19\n",
        b"\xef\xbb\xbf# markers\r\n ND1 \r\n\r\nCD19\r\n",
        "Gene symbol\nND1\nCD19\n".encode("utf-16"),
        b'"","x"\n"1","ND1"\n"2","CD19"\n',
        b"cluster;gene;score\n0;ND1;1,5\n1;CD19;2,5\n",
        gzip.compress(b"E3\tND1\tRNA\nE1\tCD19\tRNA\n", mtime=0),
    ],
    ids=["lines", "one line", "windows", "utf-16", "R", "table", "features"],
)
def test_a_file_of_genes(run, source, tmp_path, content):
    (tmp_path / "genes").write_bytes(content)
    assert genes_of(run, source, "--genes", tmp_path / "genes") == [2, 0]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("CD91\nND1\n", "no gene is called 'CD91'"),
        ("CD19,ND1\nTBCE,E5\n", "genes: its columns 1 and 2 name different genes"),
        ("CD19\nND1,TBCE\n", "name different genes"),
        ("", "names no gene"),
    ],
)
def test_no_gene_of_a_file_is_dropped_in_silence(run, source, tmp_path, text, message):
    (tmp_path / "genes").write_text(text)
    assert message in run("obs", source, "--genes", tmp_path / "genes", status=2)


def test_convert_a_selection(run, source, adata, tmp_path):
    conditions = flags(["kind=B cell", "feature_types=RNA"])
    said = run("convert", source, tmp_path / "b.h5ad", *conditions, "--genes", "E5,E3,E1", "--json")
    assert (said["n_cells"], said["n_genes"]) == (2, 2)
    written = anndata.read_h5ad(tmp_path / "b.h5ad")
    assert (list(written.obs_names), list(written.var_names)) == (["a", "d"], ["ND1", "CD19"])
    np.testing.assert_array_equal(written.X.toarray(), adata.X.toarray()[[0, 3]][:, [2, 0]])


def test_qc_of_a_selection(run, source, adata, tmp_path):
    counts = adata.X.toarray()
    kept = counts[2:, [2, 0]]
    conditions = flags(["cell!=a", "cell!=b"])
    out = tmp_path / "qc.csv"
    run("qc", source, "--mito", "ND1,E2", "--genes", "ND1,CD19", "--out", out, *conditions)
    np.testing.assert_allclose(pd.read_csv(out).pct_counts_mt, kept[:, 0] / kept.sum(1) * 100)
    summary = run("qc", source, "--json", "--mito", "CD19", "--where", "pct_counts_mt<15")
    assert summary["n_cells"] == (counts[:, 0] / counts.sum(1) < 0.15).sum() == 2
    assert "--mito: no gene is called 'ND2'" in run("qc", source, "--mito", "ND2", status=2)
