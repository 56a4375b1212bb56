"""Filters that run in another process, so that damage cannot end this one."""

import bz2
import multiprocessing
import os
import struct
import sys
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress

import h5py
import hdf5plugin
import numpy as np
import psutil
import pytest
from cellxr import CellxrError, FormatError, set_options
from cellxr._storage.hdf5 import foreign_filters
from support.hdf5 import FOREIGN_FILTERS, assert_same_file, open_bytes, open_path

# Each refusal costs the start of a process.
ROUNDS = int(os.environ.get("CELLXR_FUZZ_ROUNDS", "300")) // 100
VALUES = (np.arange(4000) % 97).astype("i4")
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="forks, and waits for processes")


def write(path, chunks=VALUES.shape, **options):
    """The file's bytes, and where its first chunk is."""
    with h5py.File(path, "w") as file:
        chunk = file.create_dataset("a", data=VALUES, chunks=chunks, **options).id.get_chunk_info(0)
    return bytearray(path.read_bytes()), chunk


def workers():
    found = []
    for child in psutil.Process().children():
        with suppress(psutil.Error):  # another test's child may have ended
            found += [child] * any("filter_worker" in word for word in child.cmdline())
    return found


def test_integers_of_few_bits(path):
    kind = h5py.h5t.STD_I32BE.copy()
    kind.set_precision(21)
    kind.set_offset(3)
    properties = h5py.h5p.create(h5py.h5p.DATASET_CREATE)
    properties.set_chunk((300,))
    properties.set_filter(h5py.h5z.FILTER_NBIT)
    with h5py.File(path, "w") as file:
        space = h5py.h5s.create_simple(VALUES.shape)
        h5py.Dataset(h5py.h5d.create(file.id, b"a", kind, space, properties))[...] = VALUES - 50
    np.testing.assert_array_equal(open_path(path)["a"].load(), VALUES - 50)


def test_a_lossy_filter_gives_what_h5py_does(path, rng):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=rng.random((50, 9)), chunks=(16, 4), scaleoffset=2)
    assert_same_file(path)


def test_damage_that_crashes_a_filter(path):
    data, chunk = write(path, **hdf5plugin.Bitshuffle())
    struct.pack_into(">I", data, chunk.byte_offset + 12, 0x7F000000)  # the first block's size
    with pytest.raises(FormatError, match=r"a: chunk \(0,\) is damaged: HDF5 filter 32008"):
        open_bytes(data)["a"].load()
    np.testing.assert_array_equal(open_path(path)["a"].load(), VALUES)


@pytest.mark.parametrize("size", [0, 39, 41, 10_000_000])
def test_a_chunk_that_decodes_to_the_wrong_size(path, size):
    with h5py.File(path, "w") as file:
        dataset = file.create_dataset("a", (10,), "i4", **hdf5plugin.BZip2())
        dataset.id.write_direct_chunk((0,), bz2.compress(bytes(size)))
    with pytest.raises(FormatError, match=r"a: chunk \(0,\)"):
        open_path(path)["a"].load()


@pytest.mark.fuzz
@pytest.mark.parametrize("name", FOREIGN_FILTERS)
def test_damage_gives_values_or_our_error(path, rng, name):
    data, chunk = write(path, **FOREIGN_FILTERS[name])
    for _ in range(ROUNDS):
        changed = data.copy()
        within = rng.integers(rng.choice([24, chunk.size]))
        changed[chunk.byte_offset + within] = rng.choice([0, 127, 255, rng.integers(256)])
        try:
            loaded = open_bytes(changed)["a"].load()
        except FormatError as error:
            assert error.file == "sample.h5"  # noqa: PT017
            continue
        assert loaded.shape == VALUES.shape
        assert np.array_equal(loaded, VALUES) or "fletcher32" not in FOREIGN_FILTERS[name]
    np.testing.assert_array_equal(open_bytes(data)["a"].load(), VALUES)


@linux_only
def test_workers_are_shared_and_replaced(path):
    write(path, chunks=(100,), **hdf5plugin.LZ4())
    array = open_path(path)["a"]
    with set_options(threads=2):
        foreign_filters._pool.reset()
    with ThreadPoolExecutor(9) as pool:
        assert all(np.array_equal(v, VALUES) for v in pool.map(lambda _: array.load(), range(9)))
    assert 1 <= len(workers()) <= 2
    for worker in workers():
        worker.kill()
        os.waitid(os.P_PID, worker.pid, os.WEXITED | os.WNOWAIT)
    np.testing.assert_array_equal(array.load(), VALUES)


@linux_only
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
def test_a_forked_child_has_workers_of_its_own(path):
    write(path, chunks=(100,), **hdf5plugin.LZ4())
    array = open_path(path)["a"]
    before = {worker.pid for worker in workers()}

    def read():
        sys.exit(0 if np.array_equal(array.load(), VALUES) and workers() else 1)

    (child := multiprocessing.get_context("fork").Process(target=read)).start()
    child.join()
    assert child.exitcode == 0
    assert before == {worker.pid for worker in workers()}
    np.testing.assert_array_equal(array.load(), VALUES)


def test_a_worker_that_cannot_start(path, monkeypatch):
    write(path, **hdf5plugin.LZ4())
    foreign_filters._pool.reset()
    monkeypatch.setattr(sys, "executable", str(path.parent / "no-python"))
    with pytest.raises(CellxrError, match=r"a: .*did not start.*no-python"):
        open_path(path)["a"]
