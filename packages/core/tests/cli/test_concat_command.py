"""`cellxr concat`."""

import tarfile

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp


@pytest.fixture
def samples(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "in").mkdir()
    found = {}
    with tarfile.open("RAW.tar", "w") as archive:
        for number, (name, genes) in enumerate({"one": "ABCD", "two": "EDCB"}.items()):
            obs = pd.DataFrame({"kind": pd.Categorical(["B", "T"])}, pd.Index(["x", "y"]))
            counts = sp.csr_matrix(np.arange(8).reshape(2, 4) + 10 * number)
            found[name] = anndata.AnnData(counts, obs, pd.DataFrame(index=list(genes)))
            found[name].write_h5ad(f"in/{name}.h5ad")
            archive.add(f"in/{name}.h5ad", f"{name}.h5ad")
    return found


@pytest.mark.parametrize(
    ("sources", "join"),
    [(["in/one.h5ad", "in/two.h5ad"], "outer"), (["in/*.h5ad"], "inner"), (["RAW.tar"], "outer")],
)
def test_as_anndata_joins(run, samples, sources, join):
    said = run("concat", *sources, "all.h5ad", "--join", join, "--label", "batch", "--json")
    expected, found = (
        anndata.concat(samples, join=join, index_unique="_"),
        anndata.read_h5ad("all.h5ad"),
    )
    assert (said["n_cells"], said["n_genes"]) == expected.shape == found.shape
    assert (said["sources"], said["samples"]) == (sources, ["one", "two"])
    assert list(found.obs["batch"]) == ["one", "one", "two", "two"]
    assert (found[:, expected.var_names].X != expected.X).nnz == 0


def test_a_selection_into_a_folder(run, samples, tmp_path):
    arguments = ["--to", "h5ad", "--where", "sample=two", "--where", "kind=T", "--genes", "E,A"]
    said = run("concat", "in/*.h5ad", "out/", *arguments)
    assert said == f"wrote {tmp_path / 'out' / 'converted.h5ad'} (h5ad): 1 cell x 2 genes\n"
    assert anndata.read_h5ad("out/converted.h5ad").X.toarray().tolist() == [[14, 0]]


def test_what_is_left_out_is_reported(run, samples):
    samples["one"].obsm["X_umap"] = np.ones((2, 2))
    samples["one"].write_h5ad("in/one.h5ad")
    (finding,) = run("concat", "in/*.h5ad", "all.zarr", "--json")["findings"]
    assert "X_umap" in finding["message"]


def test_no_source_is_replaced(run, samples):
    assert "--overwrite" in run("concat", "in/one.h5ad", "in/two.h5ad", status=1)
    assert "is the source" in run("concat", "in/*.h5ad", "in/two.h5ad", "--overwrite", status=2)
    assert "none.h5ad" in run("concat", "in/one.h5ad", "none.h5ad", "all.h5ad", status=1)
