"""The command line, on real formats."""

import csv
import json
import shutil
import subprocess
import sys
import zipfile
from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from matplotlib.image import imread

EXAMPLE = Path(__file__).parents[4] / "examples" / "synthetic.h5ad"


def write(path, cells, genes=("MT-CO1", "g"), **slots):
    counts = np.arange(len(cells) * len(genes), dtype="i4").reshape(len(cells), len(genes))
    obs, var = (pd.DataFrame(index=pd.Index(labels, dtype=object)) for labels in (cells, genes))
    anndata.AnnData(sp.csr_matrix(counts), obs, var, **slots).write_h5ad(path)
    return path


def test_info(run):
    expected = anndata.read_h5ad(EXAMPLE)
    text = run("info", EXAMPLE)
    assert "1,500 cells x 500 genes" in text
    assert f"{expected.X.nnz:,} entries" in text
    assert "B cell, T cell" in text
    summary = run("info", EXAMPLE, "--json")
    assert (summary["format"], summary["shape"]) == ("anndata", list(expected.shape))
    assert summary["variables"]["X_umap"]["slot"] == "obsm"


def test_several_datasets(run, tmp_path):
    with zipfile.ZipFile(archive := tmp_path / "both.zip", "w") as members:
        members.write(EXAMPLE, "one.h5ad")
        members.write(write(tmp_path / "b.h5ad", ["a"]), "two.h5ad")
    summary = run("info", archive, "--json")
    assert summary["groups"] == ["one.h5ad", "two.h5ad"]
    assert summary["datasets"]["two.h5ad"] == {"format": "anndata", "shape": [1, 2]}
    assert "one.h5ad  anndata  1,500 cells x 500 genes" in run("info", archive)
    assert "1 cell x 2 genes" in run("info", archive, "--group", "two.h5ad")
    assert "--group: 'one.h5ad', 'two.h5ad'" in run("qc", archive, status=2)


def test_info_leaves_many_labels_and_categories_on_the_server(run, tmp_path, http_server):
    labels = pd.Index([f"{number:032}" for number in range(120_000)], dtype=object)
    obs = pd.DataFrame({"clone": pd.Categorical.from_codes(range(len(labels)), labels)}, labels)
    anndata.AnnData(sp.csr_matrix((len(labels), 2)), obs).write_h5ad(path := tmp_path / "a.h5ad")
    url = http_server.put(path)
    text = run("info", url)
    assert http_server.bytes_sent < path.stat().st_size / 5
    assert f"{labels[0]}, {labels[1]}" in text
    assert "many" in text
    assert run("info", path, "--json")["variables"]["clone"]["n_categories"] == len(labels)


def test_engine_is_format(run):
    assert run("info", EXAMPLE, "--engine", "anndata", "--json")["format"] == "anndata"
    assert "--format anndata" in run("info", EXAMPLE, "--engine", "korg", status=1)


def test_validate(run, tmp_path):
    assert run("validate", EXAMPLE, "--json")["ok"] is True
    (tmp_path / "cut.h5ad").write_bytes(EXAMPLE.read_bytes()[:100_000])
    assert "truncated" in run("validate", tmp_path / "cut.h5ad", status=1)
    report = json.loads(run("validate", tmp_path / "cut.h5ad", "--json", status=1))
    assert (report["ok"], report["findings"][0]["severity"]) == (False, "error")


def test_formats(run):
    listed = run("formats", "--json")
    assert {"anndata", "korg", "mtx"} <= {info["name"] for info in listed["formats"]}
    assert listed["failed"] == []
    assert "hca-zarr" in run("formats")


@pytest.mark.parametrize("command", ["info", "validate", "qc"])
def test_bad_data_is_one_line_and_status_1(run, command, tmp_path):
    assert run(command, tmp_path / "none", status=1).count("\n") == 1
    assert "--format anndata" in run(command, EXAMPLE, "--format", "korg", status=1)


@pytest.mark.parametrize(
    "arguments",
    [
        [],
        ["info"],
        ["info", EXAMPLE, "--format", "unheard-of"],
        ["info", EXAMPLE, "--storage-option", "no-value"],
        ["info", EXAMPLE, "--option", "unknown=1"],
        ["info", EXAMPLE, "--set", "concurrency=0"],
        ["qc", EXAMPLE, "--out", "table.xlsx"],
    ],
)
def test_wrong_usage_is_status_2(run, arguments):
    assert "error" in run(*arguments, status=2)


def test_buckets(run, s3, anonymous_s3):
    def flags(options):
        return [
            part
            for key, value in options.items()
            for part in ("--storage-option", f"{key}={value}")
        ]

    url = s3.put(EXAMPLE)
    assert run("info", url, "--json", *flags(s3.storage_options))["n_cells"] == 1500
    refusal = run("info", url, *flags(s3.storage_options | {"secret": "123456"}), status=1)
    assert "refused" in refusal
    assert "123456" not in refusal + run(
        "info", url, "--storage-options", "secret=123456", status=2
    )
    endpoint = {"client_kwargs.endpoint_url": anonymous_s3.storage_options["endpoint_url"]}
    assert "valid" in run("validate", anonymous_s3.put(EXAMPLE), "--anon", *flags(endpoint))


def test_qc(run, tmp_path):
    counts = anndata.read_h5ad(EXAMPLE).X.toarray()
    summary = run(
        "qc", EXAMPLE, "--json", "--out", tmp_path / "qc.tsv", "--plot", tmp_path / "qc.png"
    )
    assert summary["total_counts"] == counts.sum()
    assert summary["per_cell"]["total_counts"]["median"] == np.median(counts.sum(1))
    table = pd.read_csv(tmp_path / "qc.tsv", sep="\t")
    np.testing.assert_array_equal(table["n_genes_by_counts"], (counts > 0).sum(1))
    assert imread(tmp_path / "qc.png").std() > 0.05
    assert "genes detected" in run("qc", EXAMPLE)


@pytest.mark.parametrize("cells", [[], ["only"]])
def test_qc_of_next_to_nothing(run, tmp_path, cells):
    source = write(tmp_path / "$a^$.h5ad", cells, genes=["g"])
    assert run("qc", source, "--json", "--plot", tmp_path / "qc.png")["total_counts"] == 0


def test_labels_stay_text_in_a_spreadsheet(run, tmp_path):
    labels = ["=1+1", "+1", "-1", "@a", 'plain, "quoted"']
    run("qc", write(tmp_path / "a.h5ad", labels), "--out", tmp_path / "qc.csv")
    with (tmp_path / "qc.csv").open(newline="") as file:
        found = [row["cell"] for row in csv.DictReader(file)]
    assert found == ["'=1+1", "'+1", "'-1", "'@a", 'plain, "quoted"']


def test_labels_cannot_steer_the_terminal(run, tmp_path):
    evil = "\x1b]0;title\x07\x9b2J\u202e"
    source = write(tmp_path / f"{evil}.h5ad", [evil], uns={evil: 1}, obsm={evil: np.ones((1, 2))})
    shown = "".join(run(command, source) for command in ("info", "validate", "qc"))
    shown += run("info", source, "--group", evil, status=2)
    assert r"\x1b]0;title" in shown
    assert not set(shown) & set("\x1b\x07\x9b\u202e")


def test_nor_can_they_through_a_printed_dataset(tmp_path):
    evil = "\x1b]0;title\x07\x9b2J"
    uns = {evil: evil, f"{evil}s": {"table": pd.DataFrame({evil: [1]}, [evil])}, "text": "a\nb"}
    uns["kinds"] = pd.Categorical([evil])
    adata = anndata.AnnData(
        np.ones((1, 1)), pd.DataFrame({evil: pd.Categorical([evil])}, [evil]), uns=uns
    )
    adata.obsm[evil] = np.ones((1, 2))
    adata.write_h5ad(path := tmp_path / "a.h5ad")
    ds = xr.open_dataset(path, engine="anndata")
    with pytest.warns(UserWarning, match="control characters") as caught:
        tree = xr.open_datatree(path, engine="anndata")
    assert caught[0].filename == __file__
    assert str(caught[0].message).startswith(f"{path}: uns/")
    column = ds[next(name for name in ds if ds[name].dtype == "category")]
    printed = f"{ds}{ds.compute()}{ds.cell}{tree}{column}{column.compute()}{tree['uns/kinds']}"
    assert not set(printed) & set("\x1b\x07\x9b")
    assert column.data.tolist() == [evil]
    assert type(column.to_dataframe()[column.name].array) is pd.Categorical
    assert tree["uns"].attrs["text"] == "a\nb"
    back = ds.cellxr.to_anndata()
    assert [list(back.obs), list(back.obsm), back.obs[evil].iloc[0]] == [[evil], [evil], evil]
    assert back.uns[evil] == evil
    back.write_h5ad(tmp_path / "back.h5ad")


def test_a_gene_index_name_with_control_characters_is_put_back(tmp_path):
    var = pd.DataFrame({"id": ["a"]}, pd.Index(["g"], name="\x1b[2J"))
    anndata.AnnData(np.ones((1, 1)), var=var).write_h5ad(path := tmp_path / "a.h5ad")
    ds = xr.open_dataset(path, engine="anndata", gene_index="id")
    assert "\x1b" not in repr(ds)
    assert ds.cellxr.to_anndata().var["\x1b[2J"].tolist() == ["g"]


def test_convert(run, tmp_path):
    source, target = shutil.copy(EXAMPLE, tmp_path), tmp_path / "by_gene.h5ad"
    said = run("convert", source, target, "--layout", "gene", "--compression", "none")
    assert said == f"wrote {target} (h5ad): 1,500 cells x 500 genes\n"
    written = anndata.read_h5ad(target)
    assert written.X.format == "csc"
    assert (written.X != anndata.read_h5ad(EXAMPLE).X).nnz == 0
    assert "--overwrite" in run("convert", source, target, status=1)
    assert run("convert", source, target, "--overwrite", "--json")["target"] == str(target)


def test_as_a_program():
    command = [sys.executable, "-m", "cellxr", "info", str(EXAMPLE), "--json"]
    assert json.loads(subprocess.check_output(command))["n_genes"] == 500
