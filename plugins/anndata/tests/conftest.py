from contextlib import contextmanager

import h5py
import pytest
from support.anndata_samples import sample_anndata, write_h5ad


@pytest.fixture(scope="session")
def _sample_bytes(tmp_path_factory):
    return write_h5ad(tmp_path_factory.mktemp("anndata") / "sample.h5ad").read_bytes()


@pytest.fixture
def adata():
    """The sample: 12 cells by 7 genes."""
    return sample_anndata()


@pytest.fixture
def h5ad(tmp_path, _sample_bytes):
    """A copy of the sample's file."""
    path = tmp_path / "sample.h5ad"
    path.write_bytes(_sample_bytes)
    return path


@pytest.fixture
def editing(h5ad):
    """`with editing() as file:` changes `h5ad` through h5py."""

    @contextmanager
    def edit():
        with h5py.File(h5ad, "r+") as file:
            yield file

    return edit
