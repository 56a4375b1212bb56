"""A third party's plugin, installed beside the built wheel, gets all that ours get."""

import gzip
import json
import shutil

import pytest
from support.installs import PROJECT

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(900)]

LONG = "gene cell count\nCD19 c1 0\nCD19 c2 4\nCD19 c3 1\nCD3E c1 7\nCD3E c3 2\n"
TABLES = {
    "umitools": LONG.replace(" ", "\t"),
    "table": '"c1"\t"c2"\t"c3"\n"CD19"\t0\t4\t1\n"CD3E"\t7\t0\t2\n',
}
READ = """
import json, sys
import xarray as xr

def read(engine):
    ds = xr.open_dataset(sys.argv[1], engine=engine, storage_options=json.loads(sys.argv[2]))
    return [ds.encoding["format"], ds.gene.values.tolist(), ds.X.values.tolist()]

print(json.dumps([read(sys.argv[3]), read("cellxr")]))
"""


def test_example_plugins(venv, bundle_wheel, s3, tmp_path):
    """Today's example, and that of the first release."""
    plugin = shutil.copytree(PROJECT / "examples" / "cellxr-umitools", tmp_path / "plugin")
    released = shutil.copytree(PROJECT / "tests/released/cellxr-table", tmp_path / "released")
    venv.install(f"{bundle_wheel}[testing]", plugin, released)
    options = [f"--storage-option={name}={value}" for name, value in s3.storage_options.items()]

    for engine, text in TABLES.items():
        (path := tmp_path / f"{engine}.tsv.gz").write_bytes(gzip.compress(text.encode()))
        url = s3.put(path)
        found = venv.python(READ, url, json.dumps(s3.storage_options), engine)
        by_name, by_content = json.loads(found)
        assert by_name == by_content == [engine, ["CD19", "CD3E"], [[0, 7], [4, 0], [1, 2]]]
        info = venv.run("cellxr", "info", url, *options)
        assert engine in info
        assert "3 cells" in info
        assert f"cellxr-{engine}" in venv.run("cellxr", "formats")

    outcomes = venv.run("pytest", "-v", plugin / "tests" / "test_conformance.py")
    assert "test_engine_name PASSED" in outcomes
