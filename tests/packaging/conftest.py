"""Built distributions and new environments, all outside the checkout."""

import pytest
from support.installs import PROJECT, Venv, uv


@pytest.fixture(scope="session")
def bundle_wheel(tmp_path_factory):
    """The `cellxr` wheel, built from its sdist."""
    folder = tmp_path_factory.mktemp("bundle")
    uv("build", "--sdist", "--out-dir", folder, PROJECT, cwd=folder)
    (sdist,) = folder.glob("*.tar.gz")
    uv("build", "--wheel", "--out-dir", folder, sdist, cwd=folder)
    (wheel,) = folder.glob("*.whl")
    return wheel


@pytest.fixture(scope="session")
def member_wheels(tmp_path_factory):
    """The wheel of each workspace member, by distribution name."""
    folder = tmp_path_factory.mktemp("members")
    uv("build", "--all-packages", "--wheel", "--out-dir", folder, cwd=PROJECT)
    return {w.name.partition("-")[0].replace("_", "-"): w for w in folder.glob("cellxr_*.whl")}


@pytest.fixture
def venv(tmp_path):
    """A new, empty environment."""
    return Venv(tmp_path)
