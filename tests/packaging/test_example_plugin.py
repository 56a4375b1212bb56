"""A third party's plugin, installed beside the built wheel, gets all that ours get."""

import gzip
import json
import shutil

import pytest
from support.installs import PROJECT

pytestmark = [pytest.mark.packaging, pytest.mark.timeout(900)]

TABLE = '"c1"\t"c2"\t"c3"\n"CD19"\t0\t4\t1\n"CD3E"\t7\t0\t2\n'
READ = """
import json, sys
import xarray as xr

def read(engine):
    ds = xr.open_dataset(sys.argv[1], engine=engine, storage_options=json.loads(sys.argv[2]))
    return [ds.encoding["format"], ds.gene.values.tolist(), ds.X.values.tolist()]

print(json.dumps([read("table"), read("cellxr")]))
"""


def test_example_plugin(venv, bundle_wheel, s3, tmp_path):
    plugin = shutil.copytree(PROJECT / "examples" / "cellxr-table", tmp_path / "plugin")
    venv.install(f"{bundle_wheel}[testing]", plugin)
    (tmp_path / "counts.tsv.gz").write_bytes(gzip.compress(TABLE.encode()))
    url = s3.put(tmp_path / "counts.tsv.gz")

    by_name, by_content = json.loads(venv.python(READ, url, json.dumps(s3.storage_options)))
    assert by_name == by_content == ["table", ["CD19", "CD3E"], [[0, 7], [4, 0], [1, 2]]]

    options = [f"--storage-option={name}={value}" for name, value in s3.storage_options.items()]
    info = venv.run("cellxr", "info", url, *options)
    assert "table" in info
    assert "3 cells" in info
    assert "cellxr-table" in venv.run("cellxr", "formats")

    outcomes = venv.run("pytest", "-v", plugin / "tests" / "test_conformance.py")
    assert "test_engine_name PASSED" in outcomes
