"""xarray imports our entry points for all its users, so they must be light."""

import json
import subprocess
import sys

import pytest
from support.installs import ENGINES

HEAVY = ["h5py", "numba", "s3fs", "scipy", "zarr"]

# Only our entry points run between the two looks at sys.modules. list_engines() comes last,
# since other packages' backends may import what they like.
PROBE = """
import json, sys
from importlib.metadata import entry_points
import xarray

before = set(sys.modules)
for entry in entry_points(group="xarray.backends"):
    if entry.module.startswith("cellxr"):
        entry.load()()
imported = sorted(set(sys.modules) - before)
print(json.dumps({"imported": imported, "engines": list(xarray.backends.list_engines())}))
"""


@pytest.fixture(scope="module")
def probe():
    result = subprocess.run([sys.executable, "-c", PROBE], capture_output=True, text=True)
    assert result.returncode == 0, result.stderr
    return json.loads(result.stdout)


def test_xarray_lists_every_engine(probe):
    assert set(probe["engines"]) >= ENGINES


def test_entry_points_import_nothing_heavy(probe):
    packages = {module.partition(".")[0] for module in probe["imported"]}
    assert "cellxr" in packages
    assert packages.isdisjoint(HEAVY), sorted(packages.intersection(HEAVY))
