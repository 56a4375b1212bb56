"""Reading through a server that fails in every way we know of."""

import logging
import multiprocessing
import os
import signal
import subprocess
import sys
import time
import traceback
from functools import partial

import cellxr
import numpy as np
import pytest
from cellxr._source import pace
from support.servers import SIGNATURE
from support.toy import random_counts, toy_bytes

MATRIX = random_counts((2000, 300))
ROWS = [5, 700, 1400, 1999]


@pytest.fixture(autouse=True)
def _quick_retries(toy, monkeypatch):
    monkeypatch.setattr(pace, "FIRST_BACKOFF_SECONDS", 0.001)


@pytest.fixture
def url(tmp_path, http_server):
    (tmp_path / "a.toy").write_bytes(toy_bytes(MATRIX))
    return http_server.put(tmp_path / "a.toy")


@pytest.fixture(params=["http", "s3"])
def open_(request, url, http_server):
    if request.param == "http":
        return partial(cellxr.open_dataset, url)
    options = http_server.storage_options
    return partial(cellxr.open_dataset, http_server.s3_url(url), storage_options=options)


def rows_of(ds):
    return ds.X[ROWS].values


def test_requests_and_bytes(open_, http_server):
    ds = open_()
    assert http_server.requests == 1
    http_server.reset()
    np.testing.assert_array_equal(rows_of(ds), MATRIX[ROWS])
    assert http_server.requests == 1 + 2 * len(ROWS)
    assert http_server.bytes_sent == 4 * 2001 + 8 * np.count_nonzero(MATRIX[ROWS])


def test_neighbours_are_merged(open_, http_server):
    ds, rows = open_(), [n for n in range(400) if n % 10]
    http_server.reset()
    np.testing.assert_array_equal(ds.X[rows].values, MATRIX[rows])
    assert http_server.requests == 3
    http_server.reset()
    with cellxr.set_options(merge_gap=0, concurrency=3, memory_budget=1000):
        np.testing.assert_array_equal(ds.X[rows].values, MATRIX[rows])
    assert http_server.requests == 2 * 40


@pytest.mark.parametrize("fault", ["drop", "short", 429, 500, 503])
def test_passing_faults_are_retried(open_, http_server, fault):
    http_server.fail(fault, times=2)
    ds = open_()
    http_server.fail(fault, times=3, after=2)
    np.testing.assert_array_equal(rows_of(ds), MATRIX[ROWS])


@pytest.mark.parametrize("fault", ["drop", "short", 503])
def test_retries_are_bounded(open_, http_server, fault):
    ds = open_()
    http_server.fail(fault)
    http_server.reset()
    with (
        cellxr.set_options(retries=2),
        pytest.raises(cellxr.CellxrError, match=r"a.toy: X: .*3 tries"),
    ):
        rows_of(ds)
    assert 3 <= http_server.requests <= 6  # aiohttp repeats a dropped request once by itself
    http_server.heal()
    np.testing.assert_array_equal(rows_of(ds), MATRIX[ROWS])


def test_a_wait_past_the_cap_is_refused_at_once(open_, http_server):
    http_server.fail("busy", times=1)
    with cellxr.set_options(max_wait=5), pytest.raises(OSError, match=r"a.toy.* 7 s .*max_wait"):
        open_()
    assert http_server.requests == 1


def test_a_bucket_in_another_region_is_found_once(url, http_server):
    http_server.fail("other_region")
    options = {"key": "dummy", "secret": "dummy", "endpoint_url": http_server.endpoint}
    ds = cellxr.open_dataset(http_server.s3_url(url), storage_options=options)
    np.testing.assert_array_equal(rows_of(ds), MATRIX[ROWS])
    assert [request.status for request in http_server.log].count(301) == 1


def test_the_payer_and_the_version_go_with_every_request(url, http_server):
    options = http_server.storage_options | {"requester_pays": True}
    ds = cellxr.open_dataset(f"{http_server.s3_url(url)}?versionId=v7", storage_options=options)
    np.testing.assert_array_equal(rows_of(ds), MATRIX[ROWS])
    seen = {(request.query, request.headers["x-amz-request-payer"]) for request in http_server.log}
    assert seen == {("versionId=v7", "requester")}


def test_keys_in_an_s3_url_are_refused_unseen(http_server):
    with pytest.raises(ValueError, match="storage_options") as error:
        cellxr.open_dataset("s3://me:hunter2@bucket/a", storage_options=http_server.storage_options)
    assert "hunter2" not in repr([error.value, vars(error.value)])


def test_stalls_time_out(open_, http_server):
    with cellxr.set_options(timeout=0.4):
        http_server.fail("stall", times=1)
        np.testing.assert_array_equal(rows_of(open_()), MATRIX[ROWS])
        http_server.fail("stall")
        with cellxr.set_options(retries=0), pytest.raises(cellxr.CellxrError, match=r"[Tt]imeout"):
            open_()


@pytest.mark.parametrize(("status", "kind"), [(403, PermissionError), (404, FileNotFoundError)])
def test_final_answers_are_not_retried(open_, http_server, status, kind):
    http_server.fail(status)
    with pytest.raises(kind, match=r"a.toy") as error:
        open_()
    assert isinstance(error.value, cellxr.CellxrError)
    assert sum(request.path.endswith("a.toy") for request in http_server.log) == 1


def test_a_server_that_ignores_ranges_is_asked_once(open_, http_server):
    http_server.fail("ignore_range")
    ds = open_()
    np.testing.assert_array_equal(rows_of(ds), MATRIX[ROWS])
    assert http_server.requests == 1
    ds.close()
    np.testing.assert_array_equal(rows_of(ds), MATRIX[ROWS])
    assert http_server.requests == 2


@pytest.mark.parametrize("fault", ["redirect", "no_head", "no_listing"])
def test_awkward_servers(open_, http_server, fault):
    http_server.fail(fault)
    np.testing.assert_array_equal(rows_of(open_()), MATRIX[ROWS])


def test_a_replaced_object_is_never_mixed_with_the_old(open_, url, http_server):
    ds = open_()
    rows_of(ds)
    http_server.path(url).write_bytes(toy_bytes(MATRIX * 2))  # of the same size
    for _ in range(2):
        with pytest.raises(cellxr.CellxrError, match="changed since it was opened"):
            rows_of(ds)
        ds.close()
    http_server.path(url).unlink()
    with pytest.raises(cellxr.CellxrError, match="removed"):
        rows_of(ds)


@pytest.mark.parametrize("fault", [403, 500, "drop", "short"])
def test_signatures_and_passwords_appear_nowhere(url, http_server, fault, caplog):
    caplog.set_level(logging.DEBUG)
    ds = cellxr.open_dataset(http_server.sign(url).replace("://", "://me:hunter2@"), chunks={})
    np.testing.assert_array_equal(rows_of(ds), MATRIX[ROWS])
    http_server.fail(fault)
    with cellxr.set_options(retries=0), pytest.raises(cellxr.CellxrError) as error:
        rows_of(ds)
    shown = [ds, ds._repr_html_(), ds.encoding, ds.X.encoding, dict(ds.X.data.dask), caplog.text]
    shown += [error.value, vars(error.value), traceback.format_exception(error.value)]
    assert SIGNATURE.partition("=")[2] not in repr(shown)
    assert "hunter2" not in repr(shown)


@pytest.mark.filterwarnings("ignore:.*fork.*:DeprecationWarning")
@pytest.mark.parametrize("method", ["spawn", "fork"])
def test_other_processes(open_, method):
    ds = open_()
    rows_of(ds)
    with multiprocessing.get_context(method).Pool(1) as pool:
        values = pool.apply_async(np.asarray, (ds.X[ROWS],)).get(timeout=100)
    np.testing.assert_array_equal(values, MATRIX[ROWS])


def test_ctrl_c_stops_a_stalled_read(url, http_server):
    script = (
        "import signal, sys, cellxr, cellxr.plugin, support.toy\n"
        "signal.signal(signal.SIGINT, signal.default_int_handler)\n"
        "cellxr.plugin.register_plugin(support.toy.ToyFormat())\n"
        "cellxr.set_options(timeout=600)\n"
        "try: cellxr.open_dataset(sys.argv[1]).X.load()\n"
        "except KeyboardInterrupt: sys.exit(42)"
    )
    http_server.fail("stall", after=2, seconds=600)
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    with subprocess.Popen([sys.executable, "-c", script, url], env=environment) as process:
        try:
            while http_server.requests < 4 and process.poll() is None:
                time.sleep(0.05)
            process.send_signal(signal.SIGINT)
            assert process.wait(60) == 42
        finally:
            process.kill()


def test_progress_is_shown_on_request(url, capsys, monkeypatch):
    monkeypatch.setattr("cellxr._base.progress.DELAY_SECONDS", 0)
    rows_of(cellxr.open_dataset(url))
    assert capsys.readouterr().err == ""
    with cellxr.set_options(progress=True):
        rows_of(cellxr.open_dataset(url))
    assert "reading X" in capsys.readouterr().err


@pytest.mark.parametrize("options", [{"speed": 1}, {"concurrency": 0}, {"timeout": "long"}])
def test_wrong_options(options):
    with pytest.raises(ValueError, match=next(iter(options))):
        cellxr.set_options(**options)
