"""Files from the real writers, element by element."""

import zipfile

import cellxr
import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from support.anndata_samples import assert_reads_as, read_reference, read_uns
from support.corpus import load_cases

FILES = sorted({case.source.name for case in load_cases() if case.engine == "anndata"})
#: anndata misreads the files of R, and its older releases cannot read the newest layouts.
COMPARABLE = [n for n in FILES if not n.startswith(("r_", "ad014", "ad013.zarr", "scanpy"))]

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")


def reference(path):
    """Before 0.13, anndata ignores the attribute that says how text is missing."""
    adata = read_reference(path)
    if path.name == "ad013.h5ad":
        text, table = pd.StringDtype(na_value=np.nan), adata.uns["df"]
        table.index = table.index.astype(text)
        frames = {"obs": adata.obs, "var": adata.var, "raw/var": adata.raw.var, "uns/df": table}
        with h5py.File(path) as file:
            for where, frame in frames.items():
                for name in frame:
                    if file[where][name].attrs.get("na-value") == "NaN":
                        frame[name] = frame[name].astype(text)
    return adata


@pytest.mark.parametrize("name", COMPARABLE)
def test_equals_anndata(corpus, tmp_path, name):
    pytest.importorskip("hdf5plugin")
    path = unpacked = corpus / "anndata" / name
    if path.suffix == ".zip":
        zipfile.ZipFile(path).extractall(unpacked := tmp_path / "store")
    assert_reads_as(path, reference(unpacked))


def test_zarr_3_equals_its_hdf5_twin(corpus):
    expected = reference(corpus / "anndata/ad013.h5ad")
    assert_reads_as(corpus / "anndata/ad013.zarr.zip", expected)


@pytest.mark.parametrize("name", FILES)
def test_is_valid_and_opens_as_a_tree(corpus, name):
    path = corpus / "anndata" / name
    report = cellxr.validate(path)
    assert report.ok
    # Old releases and other writers leave out marks, and R has no scalars.
    usual = ("has no encoding-type", "is a scalar, so")
    assert [f for f in report.findings if not f.message.startswith(usual)] == []
    assert not (report.findings and name.startswith("ad01"))
    with xr.open_datatree(path, engine="anndata") as tree:
        assert ("uns" in tree.children) == bool(read_uns(path))
