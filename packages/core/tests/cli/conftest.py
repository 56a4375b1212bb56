import json

import anndata
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cellxr._cli import main


@pytest.fixture
def run(capsys):
    def run_(*arguments, status=0):
        try:
            found = main([str(argument) for argument in arguments])
        except SystemExit as stop:
            found = stop.code
        out, err = capsys.readouterr()
        assert found == status, err
        assert "Traceback" not in err
        return (json.loads(out) if "--json" in arguments else out) if status == 0 else out + err

    return run_


@pytest.fixture(scope="session")
def adata():
    obs = pd.DataFrame(
        {
            "kind": pd.Categorical(["B cell", "T cell", None, "B cell", "NK"]),
            "stage": pd.Categorical(list("cabca"), list("cba"), ordered=True),
            "cluster": pd.Categorical([10, 2, 2, 1, 10]),
            "leiden": pd.Categorical(["1", "01", "1", "2", "2"]),
            "share": np.array([0.1, -0.5, np.nan, 2, 3], "f4"),
            "age": pd.array([2**53 + 1, None, 2**53, 4, 5], "Int64"),
            "passed": pd.array([True, None, False, True, False], "boolean"),
            "CD4>1, a=b": np.array([" x", "=1+1", "a\r=2", "é", '"q"'], object),
        },
        pd.Index(list("abcde"), dtype=object),
    )
    var = pd.DataFrame(
        {
            "gene_ids": np.array(["E1", "E2", "E3", "E4", "E5"], object),
            "feature_types": pd.Categorical(["RNA"] * 4 + ["ADT"]),
            "variable": [False, True, False, True, False],
        },
        pd.Index(["CD19", "TBCE", "ND1", "TBCE", "PD-1/x,y"], dtype=object),
    )
    counts = np.arange(25, dtype="i4").reshape(5, 5)
    with pytest.warns(UserWarning, match="not unique"):
        return anndata.AnnData(sp.csr_matrix(counts), obs, var, layers={"twice": 2 * counts})


@pytest.fixture(scope="session")
def source(adata, tmp_path_factory):
    path = tmp_path_factory.mktemp("cli") / "a.h5ad"
    adata.write_h5ad(path)
    return path
