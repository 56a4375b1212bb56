import h5py
import numpy as np
import pytest


@pytest.fixture
def path(tmp_path):
    return tmp_path / "sample.h5"


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(params=["earliest", "latest"])
def libver(request):
    return request.param


@pytest.fixture
def create(path, libver):
    """Opens `path` for writing, in the oldest and then in the newest version of the format."""
    return lambda **options: h5py.File(path, "w", libver=libver, **options)
