"""Hosts that limit requests. Their windows are scaled down."""

import itertools
import time
from concurrent.futures import ThreadPoolExecutor
from email.utils import formatdate

import cellxr
import numpy as np
import pytest
from cellxr._source.reply import error_for_status
from support.hosts import Host, Limit, Response, files_in, rate_limit, retry_after
from support.toy import random_counts, toy_bytes

pytestmark = [pytest.mark.usefixtures("toy"), pytest.mark.one_stack]

MATRIX = random_counts((5000, 300))
ROWS = np.sort(np.random.default_rng(0).choice(5000, 250, replace=False))


@pytest.fixture
def host(tmp_path):
    (tmp_path / "a.toy").write_bytes(toy_bytes(MATRIX))
    with Host(files_in(tmp_path)) as host:
        yield host


def read(host, rows=ROWS):
    ds = cellxr.open_dataset(f"{host.url}/a.toy")
    np.testing.assert_array_equal(ds.X[rows].values, MATRIX[rows])


@pytest.mark.parametrize(
    "limit",
    [(10, 0.5), (10, 1, retry_after), (10, 1, rate_limit), (10, 0.3, lambda _: {}, 503)],
    ids=["ncbi", "zenodo", "hugging face", "overloaded"],
)
def test_random_cells_arrive_in_few_requests(host, tmp_path, limit):
    host.intercept(Limit(*limit))
    read(host)
    assert host.count(429, 503)
    assert host.count(206) < len(ROWS) / 2
    assert host.bytes_sent < 1.2 * (tmp_path / "a.toy").stat().st_size


def test_chance_faults_do_not_change_how_a_host_is_read(host):
    read(host, ROWS[:100])
    served, moved, numbers = host.count(206), host.bytes_sent, itertools.count(1)
    host.log.clear()
    host.intercept(lambda request: next(numbers) % 70 == 0 and Response(503))
    read(host, ROWS[:100])
    assert (host.count(206), host.bytes_sent) == (served, moved)


def test_all_datasets_keep_a_wait_that_one_was_given(host):
    refusals = [Response(429, b"", {"Retry-After": 1})]
    arrivals = []
    host.intercept(lambda _: arrivals.append(time.monotonic()) or (refusals and refusals.pop()))
    with cellxr.set_options(concurrency=1, retries=0), ThreadPoolExecutor(4) as pool:
        list(pool.map(read, [host] * 4, [[1], [2], [3], [4]]))
    assert min(arrivals[1:]) - arrivals[0] >= 1


def test_a_host_that_says_how_many_requests_are_left_never_has_to_refuse(host):
    answer = host.answer

    def counted(request):
        response = answer(request)
        response.headers["RateLimit"] = f'"resolvers";r={max(0, 100 - len(host.log))};t=300'
        return response

    host.answer = counted
    with cellxr.set_options(max_wait=0):
        read(host)
    assert len(host.log) < 100


def test_the_waits_of_one_read_add_up_to_the_cap(host):
    ds = cellxr.open_dataset(f"{host.url}/a.toy")
    host.intercept(Limit(1, 0.2, lambda seconds: {"Retry-After": 0.2}))
    options = {"max_wait": 0.5, "memory_budget": 1000}
    with cellxr.set_options(**options), pytest.raises(OSError, match=r"a\.toy: X: .*max_wait"):
        ds.X[ROWS].load()
    assert host.count(206) <= 6


def test_a_wait_shows_in_the_progress_bar(host, capsys, monkeypatch):
    monkeypatch.setattr("cellxr._base.progress.DELAY_SECONDS", 0.1)
    refusals = [Response(429, b"", {"Retry-After": 0.6})]
    host.intercept(lambda request: refusals and refusals.pop())
    with cellxr.set_options(progress=True):
        read(host, [1])
    assert "limits requests: waiting 1 s" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("headers", "seconds"),
    [
        ({"Retry-After": "60"}, 60),
        ({"Retry-After": formatdate(1030), "Date": formatdate(1000)}, 30),
        ({"RateLimit": '"pages";r=90;t=5, "api";r=0;t=243'}, 243),
        ({"RateLimit": '"api";r=7;t=243', "Retry-After": "soon"}, None),
    ],
)
def test_the_ways_to_name_a_wait(headers, seconds):
    assert error_for_status(429, "", "", headers).wait == seconds
