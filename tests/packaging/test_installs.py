"""Each way to install cellxr gives a working program."""

import json
import shutil
from pathlib import Path

import pytest
from support.installs import ENGINES, PROJECT, run

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(900)]

EXAMPLE = PROJECT / "examples" / "synthetic.h5ad"

READ_EXAMPLE = """
import json, sys
import cellxr, h5py, xarray as xr

ds = xr.open_dataset(sys.argv[1], engine="anndata")
with h5py.File(sys.argv[1]) as file:
    stored = file["X/data"][:].sum(dtype="float64")
engines = xr.backends.list_engines().items()
print(json.dumps({
    "location": cellxr.__file__,
    "engines": [name for name, e in engines if type(e).__module__.startswith("cellxr")],
    "total": ds.X.values.sum(dtype="float64"),
    "stored": stored,
}))
"""


def check_example(venv, engines, code_folder=None):
    example = shutil.copy(EXAMPLE, venv.home)
    assert "anndata" in venv.run("cellxr", "info", example).lower()
    assert "genes detected" in venv.run("cellxr", "qc", example, "--plot", venv.home / "qc.png")
    found = json.loads(venv.python(READ_EXAMPLE, example))
    assert Path(found["location"]).is_relative_to(code_folder or venv.prefix)
    assert set(found["engines"]) == engines
    assert found["total"] == pytest.approx(found["stored"])
    assert found["total"] > 0


@pytest.fixture
def repository(tmp_path):
    """A git repository of the project as it is now, uncommitted changes included."""
    folder = tmp_path / "repository"
    listing = run("git", "ls-files", "-z", "-co", "--exclude-standard", cwd=PROJECT)
    for name in listing.split("\0"):
        if (PROJECT / name).is_file():
            (folder / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(PROJECT / name, folder / name)
    author = ["-c", "user.name=test", "-c", "user.email=test@example.org"]
    run("git", "init", cwd=folder)
    run("git", "add", ".", cwd=folder)
    run("git", *author, "commit", "--no-gpg-sign", "--message=Snapshot", cwd=folder)
    return folder


def test_pip_installs_from_git(venv, repository):
    venv.install("pip")
    venv.run("pip", "install", "--no-compile", f"git+{repository.as_uri()}")
    check_example(venv, ENGINES)


def test_bundle_built_from_its_sdist(venv, bundle_wheel):
    venv.install(bundle_wheel)
    check_example(venv, ENGINES)


def test_core_with_one_plugin(venv, member_wheels):
    venv.install(member_wheels["cellxr-core"], member_wheels["cellxr-anndata"])
    check_example(venv, {"anndata", "mudata", "cellxr"})


def test_editable_bundle(venv):
    venv.install("--editable", PROJECT)
    check_example(venv, ENGINES, code_folder=PROJECT)
