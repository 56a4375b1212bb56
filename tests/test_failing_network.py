"""Whichever request fails, a real format gives the whole dataset or an error, never a part."""

import pickle
import subprocess
import sys
import warnings

import anndata as ad
import cellxr
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr._source import pace
from cellxr._source.remote import PAGE_BYTES
from support import anndata_samples
from support.samples import SAMPLES

pytestmark = pytest.mark.one_stack

MOST_TRIES = 16
SOURCES = SAMPLES | {
    "anndata zarr 2": lambda folder: anndata_samples.write_zarr(
        folder / "a.zarr", version=2, consolidated=False
    ),
    "anndata zip": lambda folder: anndata_samples.write(folder, "zarr3-zip")[0],
}


def everything(url):
    """All groups, loaded, and what was warned of."""
    with warnings.catch_warnings(record=True, action="always", category=cellxr.CellxrWarning) as w:
        groups = xr.open_groups(url, engine="cellxr", sparse=False)
        loaded = {name: group.load() for name, group in groups.items()}
    return loaded, sorted(str(x.message) for x in w if x.category is cellxr.CellxrWarning)


def assert_same(found, expected):
    assert found[1] == expected[1]
    assert found[0].keys() == expected[0].keys()
    for name, group in expected[0].items():
        xr.testing.assert_equal(found[0][name], group)


@pytest.mark.parametrize("name", SOURCES)
def test_one_lost_request_is_never_passed_over(name, tmp_path, http_server):
    url = http_server.put(SOURCES[name](tmp_path))
    expected, count = everything(url), http_server.requests
    errors = 0
    for number in range(0, count, -(-count // MOST_TRIES)):
        http_server.heal()
        http_server.fail(500, times=1, after=number)
        try:
            with cellxr.set_options(retries=0):
                found = everything(url)
        except cellxr.CellxrError as error:
            errors += 1
            assert "HTTP 500" in str(error)  # noqa: PT017
        else:
            assert_same(found, expected)
    assert errors


@pytest.fixture(scope="module")
def atlas(tmp_path_factory):
    """An h5ad of 32 MB, which is large enough for its structure to be read ahead."""
    rng = np.random.default_rng(0)
    adata = ad.AnnData(sp.csr_matrix(rng.random((4000, 1000), np.float32)))
    for number in range(40):
        adata.obs[f"score{number}"] = rng.random(4000)
    return anndata_samples.write_h5ad(tmp_path_factory.mktemp("atlas") / "a.h5ad", adata), adata


def test_reading_ahead_saves_round_trips_for_few_bytes(atlas, http_server, monkeypatch):
    def single_pages():
        """Each was asked for only when an earlier reply pointed to it."""
        return sum(request.size <= 2 * PAGE_BYTES for request in http_server.log)

    url = http_server.put(atlas[0])
    ds = cellxr.open_dataset(url)
    pages, moved = single_pages(), http_server.bytes_sent
    xr.testing.assert_identical(ds.drop_vars("X"), cellxr.open_dataset(atlas[0]).drop_vars("X"))
    monkeypatch.setattr("cellxr._source.read_ahead.MOST_BYTES", 0)
    http_server.reset()
    cellxr.open_dataset(url)
    assert pages < single_pages() / 1.5
    assert moved - http_server.bytes_sent <= atlas[0].stat().st_size / 24


def test_a_worker_does_not_read_ahead(atlas, http_server):
    pickled = pickle.dumps(cellxr.open_dataset(http_server.put(atlas[0])).score7)
    script = "import pickle, sys; pickle.load(sys.stdin.buffer).load()"
    http_server.reset()
    subprocess.run([sys.executable, "-c", script], input=pickled, check=True)
    # A heap of text is fetched as 64 KiB, which can touch three pages.
    assert max(request.size for request in http_server.log) <= 3 * PAGE_BYTES


@pytest.mark.parametrize("fault", ["short", 503])
def test_a_failed_guess_costs_no_value(atlas, http_server, monkeypatch, fault):
    monkeypatch.setattr(pace, "FIRST_BACKOFF_SECONDS", 0.001)
    url, opened = http_server.put(atlas[0]), 0
    for number in range(12):
        http_server.heal()
        http_server.fail(fault, times=1, after=number)
        try:
            with cellxr.set_options(retries=0):
                ds = cellxr.open_dataset(url)
        except cellxr.CellxrError:
            continue
        opened += 1
        assert list(ds) == ["X", *atlas[1].obs]
        np.testing.assert_array_equal(ds.cell, atlas[1].obs_names)
    assert opened


def test_what_was_read_ahead_does_not_hide_a_new_version(atlas, http_server):
    url = http_server.put(atlas[0])
    ds = cellxr.open_dataset(url)
    http_server.path(url).write_bytes(atlas[0].read_bytes() + b"\0")
    with pytest.raises(cellxr.CellxrError, match="changed since it was opened"):
        ds.score7.load()
