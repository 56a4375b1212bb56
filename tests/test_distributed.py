"""Worker processes read their own ranges from a bucket."""

import os
import signal
import time
from concurrent.futures import ThreadPoolExecutor

import cellxr
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from anndata import read_h5ad
from distributed import Client, LocalCluster, get_task_stream
from support.anndata_samples import write_h5ad
from support.compute import assert_aggregates, assert_metrics, synthetic_sample

FILES = 10
MITO = np.arange(12) < 2


@pytest.fixture(scope="module")
def client():
    options = {"host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
    # The scheduler serves HTTP even without a dashboard, by default on all interfaces.
    options["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with (
        LocalCluster(n_workers=2, threads_per_worker=1, **options) as cluster,
        Client(cluster) as c,
    ):
        yield c


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    folder, counts = tmp_path_factory.mktemp("samples"), []
    for number in range(FILES):
        layout = sp.csc_matrix if number == 3 else sp.csr_matrix
        adata, dense = synthetic_sample(number, layout=layout)
        write_h5ad(folder / f"{number}.h5ad", adata, compression="gzip")
        counts.append(dense)
    return folder, np.concatenate(counts)


def open_all(prefix, server):
    return xr.open_mfdataset(
        [f"{prefix}/{number}.h5ad" for number in range(FILES)],
        engine="anndata",
        storage_options=server.storage_options,
        combine="nested",
        concat_dim="cell",
        data_vars="minimal",
        coords="minimal",
        compat="override",
        join="exact",
    )


@pytest.fixture(scope="module")
def atlas(samples, s3):
    return open_all(s3.put(samples[0]), s3)


def test_the_workers_do_the_pass(client, atlas, samples):
    with get_task_stream(client) as stream:
        assert_metrics(atlas.cellxr.qc(), samples[1], MITO)
    assert len(stream.data) > FILES
    assert {task["worker"] for task in stream.data} == set(client.nthreads())


def test_aggregates_of_a_selection(client, atlas, samples):
    kept = (atlas.cell_type != "NK").values
    selected = atlas.isel(cell=kept)
    assert_aggregates(selected, samples[1][kept], selected.cell_type.values)
    first, second = (atlas.cellxr.aggregate("cell_type", "var") for _ in range(2))
    assert list(first.cell_type.values) == ["T", "B", "NK"]
    xr.testing.assert_identical(first, second)


def test_sparse_blocks_cross_processes(client, atlas, samples):
    chunked = atlas.cellxr.chunk(cell=150)
    assert isinstance(chunked.X.data.blocks[1].compute(), cellxr.SparseArray)
    np.testing.assert_array_equal(chunked.X.sum("gene"), samples[1].sum(axis=1))
    doubled = chunked.assign(X=(chunked.X * 2).persist())
    assert_metrics(doubled.cellxr.qc(), samples[1] * 2, MITO)
    np.testing.assert_array_equal(doubled.cellxr.to_anndata().X.toarray(), samples[1] * 2)


def test_concat_runs_on_the_workers(client, samples, s3, tmp_path):
    joined = cellxr.concat(f"{s3.put(samples[0])}/*.h5ad", storage_options=s3.storage_options)
    chunked = joined.cellxr.normalize(1, log1p=False).cellxr.chunk(cell=40)
    expected = samples[1] / np.maximum(samples[1].sum(axis=1, keepdims=True), 1)
    with get_task_stream(client) as stream:
        means = chunked.cellxr.aggregate("sample", "mean")
    assert len(stream.data) > FILES
    np.testing.assert_allclose(means, expected.reshape(FILES, -1, 12).mean(axis=1), rtol=1e-5)
    cellxr.convert(chunked, tmp_path / "all.h5ad")
    np.testing.assert_allclose(read_h5ad(tmp_path / "all.h5ad").X.toarray(), expected, rtol=1e-6)


def test_a_worker_is_killed_midway(client, samples, http_server):
    atlas = open_all(http_server.s3_url(samples[0]), http_server)
    pids = client.run(os.getpid)
    # Until it is healed, the server holds whoever reads this file.
    http_server.fail("stall", path="6.h5ad", seconds=120)
    http_server.reset()
    with ThreadPoolExecutor(1) as pool:
        metrics = pool.submit(atlas.cellxr.qc)
        try:
            os.kill(pids[stalled_worker(client, http_server)], signal.SIGKILL)
        finally:
            http_server.heal()
        assert_metrics(metrics.result(), samples[1], MITO)
    assert not set(pids) <= set(client.nthreads())


def stalled_worker(client, server):
    """The only one with work left, once a request for the held file has come in."""
    deadline = time.monotonic() + 60
    while time.monotonic() < deadline:
        is_held = any("6.h5ad" in request.path for request in server.log)
        busy = [worker for worker, tasks in client.processing().items() if tasks]
        if is_held and len(busy) == 1:
            return busy[0]
        time.sleep(0.05)
    raise AssertionError("no worker asked for the file")
