"""The kernels: against Python, under fuzzing, and their compilation cache."""

import itertools
import os
import shutil
import subprocess
import sys
from pathlib import Path

import cellxr_korg
import numpy as np
import pytest
from cellxr_korg._kernels import first_bad_string, frozen
from support.korg_samples import write_sample

TESTS = Path(__file__).resolve().parents[3] / "tests"
COUNT_COMPILATIONS = """
import sys, pathlib, cellxr, fsspec
from numba.core import event

path = pathlib.Path(sys.argv[1])
fsspec.filesystem("memory").pipe("/x", path.read_bytes())
sources = [path, "memory://x", path.read_bytes()]
with event.install_recorder("numba:compile") as recorder:
    for source in sources[: int(sys.argv[2])]:
        assert cellxr.validate(source, "korg").ok
        ds = cellxr.open_dataset(source, "korg")
        ds.X[:, 1].load(), ds.X[1].load(), ds.X.load()
print(len(recorder.buffer))
"""


def run_python(*arguments, **environment):
    command = [sys.executable, *map(str, arguments)]
    done = subprocess.run(command, env=os.environ | environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_utf8_agrees_with_python():
    edges = b"\x00\x7f\x80\x8f\x90\x9f\xa0\xbf\xc0\xc1\xc2\xdf\xe0\xe1\xed\xef\xf0\xf3\xf4\xf5\xff"
    for length in range(1, 5):
        offsets = frozen(np.array([0, length]), np.uint64)
        last = edges if length < 4 else b"\x7f\x80\xbf\xc0"
        for codes in itertools.product(*[edges] * min(length, 2), *[last] * (length - 2)):
            data = bytes(codes)
            is_valid = data.decode(errors="ignore").encode() == data
            assert (first_bad_string(offsets, np.frombuffer(data, np.uint8)) < 0) == is_valid


@pytest.mark.one_stack
def test_a_second_process_compiles_nothing(tmp_path):
    path, cache = write_sample(tmp_path), str(tmp_path / "cache")
    assert int(run_python("-c", COUNT_COMPILATIONS, path, 1, NUMBA_CACHE_DIR=cache)) > 0
    assert int(run_python("-c", COUNT_COMPILATIONS, path, 3, NUMBA_CACHE_DIR=cache)) == 0


@pytest.mark.one_stack
def test_with_no_writable_cache_folder(tmp_path):
    # Files in place of the folders, since permissions do not stop root.
    copy = tmp_path / "site" / "cellxr_korg"
    shutil.copytree(cellxr_korg.__path__[0], copy, ignore=shutil.ignore_patterns("__pycache__"))
    (blocked := copy / "__pycache__").touch()
    places = dict.fromkeys(["NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"], str(blocked))
    path = write_sample(tmp_path)
    count = run_python("-c", COUNT_COMPILATIONS, path, 1, PYTHONPATH=str(copy.parent), **places)
    assert int(count) > 0
    assert not list(tmp_path.rglob("*.nbi"))


@pytest.mark.fuzz
@pytest.mark.timeout(0)
def test_fuzzing_with_bounds_checks(tmp_path):
    # A cache of its own, or numba would load kernels that were compiled without the checks.
    rounds = os.environ.get("CELLXR_FUZZ_ROUNDS", "300")
    settings = {"NUMBA_BOUNDSCHECK": "1", "NUMBA_CACHE_DIR": str(tmp_path)}
    outcome = run_python("-m", "support.korg_fuzz", rounds, PYTHONPATH=str(TESTS), **settings)
    opened, refused = map(int, outcome.split())
    assert opened + refused == int(rounds)
    assert min(opened, refused) > 0
