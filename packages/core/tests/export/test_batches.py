"""Batches hold the right values, give every cell once, and mix a sorted file."""

import pickle
import threading
import time
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context

import anndata as ad
import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cellxr.plugin import Array, Content, UsageError
from support.anndata_samples import write_h5ad

pytestmark = pytest.mark.filterwarnings("ignore:.*stored by gene")
COUNTS = np.random.default_rng(0).poisson(0.6, (203, 9)).astype(np.float32)
CODES = np.arange(203) // 50 - 1
ORDER = np.random.default_rng(1).permutation(203)[:150]
STORAGE = {"csr": sp.csr_array, "csc": sp.csc_array, "dense": np.asarray}
#: What to do to the dataset, and to the dense matrix.
STEPS = {
    "whole": (lambda ds: ds, lambda x: x),
    "selected": (lambda ds: ds.isel(cell=ORDER, gene=[5, 0]), lambda x: x[ORDER][:, [5, 0]]),
    "repeated": (lambda ds: ds.isel(cell=[3, 1] * 20), lambda x: x[[3, 1] * 20]),
    "loaded": (lambda ds: ds.load().transpose(), lambda x: x),
    "dask": (lambda ds: ds.assign(X=ds.X.chunk(cell=60) * 2), lambda x: x * 2),
    "normalised": (
        lambda ds: ds.cellxr.normalize(10),
        lambda x: np.log1p(10 * x / x.sum(axis=1, keepdims=True).clip(1)),
    ),
    "no cells": (lambda ds: ds.isel(cell=[]), lambda x: x[:0]),
    "no genes": (lambda ds: ds.isel(gene=[]), lambda x: x[:, :0]),
}


@pytest.fixture(autouse=True)
def _small_buffers():
    with cellxr.set_options(memory_budget=4000):
        yield


@pytest.fixture
def path(tmp_path):
    obs = {
        "sample": pd.Categorical.from_codes(CODES, list("dcba")),
        "depth": COUNTS.sum(axis=1),
        "age": pd.array([None, *range(202)], "Int16"),
        "flag": pd.array(CODES > 0, "boolean"),
    }
    frame = pd.DataFrame(obs, [f"c{number}" for number in range(203)])
    return write_h5ad(tmp_path / "a.h5ad", ad.AnnData(sp.csr_matrix(COUNTS), obs=frame))


def positions(batches):
    return [position for batch in batches for position in batch["position"].tolist()]


@pytest.mark.parametrize("step", STEPS)
@pytest.mark.parametrize("storage", STORAGE)
def test_every_cell_once_with_its_values(open_given, storage, step):
    ds = open_given(Content(cells=203, genes=9, X=STORAGE[storage](COUNTS)))
    ds, expected = STEPS[step][0](ds), STEPS[step][1](COUNTS)
    for sparse, shuffle in ((True, True), (False, True), (True, False)):
        batches = ds.cellxr.batches(16, seed=0, sparse=sparse, shuffle=shuffle)
        found = list(batches)
        assert len(found) == len(batches)
        assert {len(batch["position"]) for batch in found[:-1]} <= {16}
        order = positions(found)
        assert (sorted(order) if shuffle else order) == list(range(len(expected)))
        for batch in found:
            assert type(batch["X"]) is (sp.csr_array if sparse else np.ndarray)
            values = batch["X"].toarray() if sparse else batch["X"]
            np.testing.assert_allclose(values, expected[batch["position"]], rtol=1e-6)


def test_columns(path):
    names = ["sample", "depth", "age", "flag", "cell"]
    for batch in cellxr.open_dataset(path).cellxr.batches(64, columns=names):
        at = batch["position"]
        assert list(batch) == ["X", "position", *names]
        np.testing.assert_array_equal(batch["sample"], CODES[at], strict=True)
        np.testing.assert_array_equal(batch["depth"], COUNTS.sum(axis=1)[at], strict=True)
        np.testing.assert_array_equal(batch["age"], np.where(at, at - 1, np.nan), strict=True)
        np.testing.assert_array_equal(batch["flag"], CODES[at] > 0, strict=True)
        assert list(batch["cell"]) == [f"c{number}" for number in at]


def test_a_seed_fixes_the_order(path):
    batches = cellxr.open_dataset(path).cellxr.batches
    fixed, free = batches(8, seed=1), batches(8)
    assert positions(fixed) == positions(fixed) == positions(batches(8, seed=1))
    assert positions(fixed) != positions(batches(8, seed=2))
    assert positions(free) != positions(free)


@pytest.mark.parametrize("seed", range(12))
def test_shards_never_overlap(open_given, seed):
    rng = np.random.default_rng(seed)
    cells, count = int(10 ** rng.uniform(0, 4)), int(rng.integers(1, 7))
    ds = open_given(Content(cells=cells, genes=2, X=sp.csr_array(np.ones((cells, 2)))))
    shards = []
    for number in range(count):  # even if the workers agree on nothing else
        with cellxr.set_options(memory_budget=int(rng.integers(5_000, 100_000))):
            size, shuffle = int(rng.integers(20, 300)), bool(rng.random() < 0.8)
            batches = ds.cellxr.batches(size, shuffle=shuffle, seed=number, shard=(number, count))
        shards.append(positions(batches))
        assert len(batches) == -(-len(shards[-1]) // size)
    assert sorted(np.concatenate(shards)) == list(range(cells))
    assert np.ptp([len(shard) for shard in shards]) <= 1


@pytest.mark.parametrize("shard", [(0, 1), (1, 3)])
def test_a_file_sorted_by_sample_is_mixed(open_given, shard):
    """20 samples, each half the size of a buffer. A batch could have 4.32 bits of them."""
    ds = open_given(Content(cells=80_000, genes=1, X=sp.csr_array(np.ones((80_000, 1)))))
    with cellxr.set_options(memory_budget=8192 * 30):
        batches = ds.cellxr.batches(1024, seed=0, shard=shard)
    for batch in list(batches)[:-1]:
        shares = np.bincount(batch["position"] // 4000, minlength=20) / 1024
        assert -(shares * np.log2(shares)).sum() > 4.25


class Recorded(Array):
    shape, dtype = (20_000, 2), np.dtype(float)

    def __init__(self):
        self.selections = []

    def read(self, selection):
        self.selections.append(selection[0])
        return np.ones((selection[0].size, 2))


def test_it_reads_runs_and_one_buffer_ahead(open_given):
    ds = open_given(Content(cells=20_000, genes=2, X=(stored := Recorded())))
    ds = ds.isel(cell=np.random.default_rng(0).permutation(20_000))
    threads = {thread for thread in threading.enumerate() if thread.name == "cellxr-io"}
    with cellxr.set_options(memory_budget=40_000):
        epoch = iter(ds.cellxr.batches(100, sparse=False))
    next(epoch)
    deadline = time.monotonic() + 30
    while len(stored.selections) < 2 and time.monotonic() < deadline:
        time.sleep(0.01)
    epoch.close()
    for thread in set(threading.enumerate()) - threads:
        if thread.name == "cellxr-io":
            thread.join(30)
            assert not thread.is_alive()
    assert [runs.size for runs in stored.selections] == [2000, 2000]
    assert all(len(runs.starts) < 140 for runs in stored.selections)


def test_from_a_bucket_in_another_process(path, anonymous_s3):
    (folder := anonymous_s3.root / "batches").mkdir(exist_ok=True)
    (folder / "a.h5ad").write_bytes(path.read_bytes())
    ds = cellxr.open_dataset("s3://batches/a.h5ad", storage_options=anonymous_s3.storage_options)
    batches = ds.cellxr.normalize().cellxr.batches(16, seed=3, columns="sample", shard=(1, 2))
    assert len(pickle.dumps(batches)) < 5000
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        found = pool.submit(list, batches).result()
    for theirs, ours in zip(found, batches, strict=True):
        np.testing.assert_array_equal(theirs["position"], ours["position"])
        np.testing.assert_array_equal(theirs["sample"], CODES[ours["position"]])
        np.testing.assert_array_equal(theirs["X"].toarray(), ours["X"].toarray())


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"size": 0}, "size must be a positive"),
        ({"size": 1.5}, "size must be a positive"),
        ({"seed": -1}, "seed must be"),
        ({"shard": (2, 2)}, "no shard"),
        ({"shard": 1}, "no shard"),
        ({"columns": ["smaple"]}, "Did you mean 'sample'"),
        ({"columns": ["position"]}, "its own 'position'"),
    ],
)
def test_wrong_arguments_fail_at_once(path, arguments, message):
    with pytest.raises(UsageError, match=message):
        cellxr.open_dataset(path).cellxr.batches(**{"size": 8} | arguments)
