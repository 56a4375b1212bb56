"""Every service gives the same guarantees, through its real client."""

import gzip
import os
import pickle
import shutil
import time
from concurrent.futures import ThreadPoolExecutor
from functools import partial

import cellxr
import fsspec
import numpy as np
import paramiko
import pytest
from cellxr._source.locate import location_of
from support import zarr_stores
from support.clouds import S3, Azure, Gcs, Hub, as_json, xml_error
from support.hosts import Limit, Response, rate_limit, send_file
from support.logins import Ftp, Sftp
from support.toy import random_counts, toy_bytes

pytestmark = [pytest.mark.usefixtures("toy", "quick_retries"), zarr_stores.quiet_writer]

MATRIX = random_counts((2000, 300))
ROWS = [5, 700, 1400, 1999]
CHUNKED = np.arange(1, 401).reshape(40, 10) * (np.arange(40) != 7)[:, None]
BUCKETS = [S3, Gcs, Azure]
LOGINS = [Ftp, Sftp]


def on(*kinds):
    return pytest.mark.parametrize("server", kinds, indirect=True, ids=lambda kind: kind.__name__)


everywhere = on(*BUCKETS, Hub, *LOGINS)


@pytest.fixture
def server(request, tmp_path):
    with request.param(tmp_path / "root") as server:
        write(server.root / "a.toy", toy_bytes(MATRIX), age=100)
        yield server


def write(path, data, age=0):
    path.write_bytes(data)
    os.utime(path, (time.time() - age,) * 2)


def open_toy(server, name="a.toy", **options):
    return cellxr.open_dataset(f"{server.prefix}/{name}", storage_options=server.options | options)


def assert_rows(ds, expected=MATRIX):
    np.testing.assert_array_equal(ds.X[ROWS].values, expected[ROWS])


def open_chunked(server, **options):
    """A Zarr array with a chunk for each row. That of row 7 is not stored."""
    zarr_stores.write(server.root / "a.zarr", CHUNKED, chunks=(1, 10), **options)
    return zarr_stores.open_store(f"{server.prefix}/a.zarr", server.options)["a"]


@everywhere
def test_a_file_is_read_in_part_and_pickles(server):
    ds = open_toy(server)
    assert_rows(ds)
    assert_rows(pickle.loads(pickle.dumps(ds)))
    with pytest.raises(FileNotFoundError, match=r"b\.toy"):
        open_toy(server, "b.toy")


@everywhere
def test_a_replaced_file_is_never_read_as_the_old_one(server):
    folder = location_of(f"{server.prefix}/", server.options).place
    assert folder.list() == (["a.toy"], [])
    ds = open_toy(server)
    write(server.root / "a.toy", toy_bytes(MATRIX * 2))  # of the same size
    write(server.root / "new.toy", toy_bytes(MATRIX))
    with pytest.raises(OSError, match="changed since it was opened"):
        assert_rows(ds)
    assert_rows(open_toy(server), MATRIX * 2)
    assert_rows(open_toy(server, "new.toy"))


@everywhere
def test_a_folder_is_listed(server):
    for name in ["a", "b c", "d", "e", "sub/f"]:
        (path := server.root / "top" / name).parent.mkdir(exist_ok=True)
        path.write_text(name)
    folder = location_of(f"{server.prefix}/top/", server.options).place
    assert folder.list() == (["a", "b c", "d", "e"], ["sub"])
    assert folder.list("sub") == (["f"], [])
    assert not any(folder.list("absent") or ())
    assert folder.file("b c").read_all() == b"b c"
    assert folder.file("sub/f").tail(2) == b"/f"


@everywhere
def test_only_a_chunk_that_is_not_stored_is_zeros(server):
    array = open_chunked(server)
    rows = [6, 7, 8]
    np.testing.assert_array_equal(zarr_stores.read(array, rows, range(10)), CHUNKED[rows])
    if isinstance(server, Ftp):
        server.intercept = lambda command, _: command == "SIZE" and "421 Too many users."
    elif isinstance(server, Sftp):
        server.intercept = lambda *_: paramiko.SFTP_FAILURE
    else:
        server.intercept(lambda request: "/c/" in request.path and Response(500))
    with cellxr.set_options(retries=1), pytest.raises(OSError, match="2 tries"):
        zarr_stores.read(array, [9], range(10))


@on(*BUCKETS, Hub)
def test_a_chunk_costs_one_request(server):
    array = open_chunked(server)
    server.log.clear()
    np.testing.assert_array_equal(array.load(), CHUNKED)
    assert len(server.log) - server.count(302) <= len(CHUNKED) + 2
    assert not any(request.path.startswith("/api/") for request in server.log)


@on(*BUCKETS)
def test_a_reader_who_may_not_list(server):
    server.intercept(lambda request: "prefix" in request.query and xml_error(403, "AccessDenied"))
    np.testing.assert_array_equal(open_chunked(server).load(), CHUNKED)
    assert len(server.log) <= len(CHUNKED) + 12


@on(*BUCKETS, Hub)
def test_a_refusal_is_not_retried(server):
    ds = open_toy(server)
    server.log.clear()
    server.intercept(lambda request: xml_error(403, "AccessDenied"))
    with pytest.raises(PermissionError, match=r"a\.toy.*403"):
        ds.X[0].load()
    # S3's first request reuses a signature, which may have expired.
    assert len(server.log) == (2 if isinstance(server, S3) else 1)


def open_with_keys(server):
    return open_toy(server, anon=False, key="dummy", secret="dummy")


@on(S3)
def test_one_signature_serves_every_range(server):
    assert_rows(open_with_keys(server))
    assert len({request.headers["range"] for request in server.log}) > 2
    (authorization,) = {request.headers["authorization"] for request in server.log}
    signed = authorization.partition("SignedHeaders=")[2].partition(",")[0].split(";")
    assert "host" in signed
    assert "range" not in signed
    for request in server.log:
        assert {name for name in request.headers if name.startswith("x-amz-")} <= set(signed)


@on(S3)
@pytest.mark.parametrize("is_refused", [False, True])
def test_an_old_signature_is_replaced(server, monkeypatch, is_refused):
    if not is_refused:
        monkeypatch.setattr("cellxr._source.s3_requests.REUSE_SECONDS", 0)
    ds = open_with_keys(server)
    old = {request.headers["amz-sdk-invocation-id"] for request in server.log}
    expired = xml_error(400, "ExpiredToken")
    server.intercept(lambda request: request.headers["amz-sdk-invocation-id"] in old and expired)
    server.log.clear()
    assert_rows(ds)
    assert bool(server.count(400)) == is_refused


@on(*BUCKETS, Hub)
@pytest.mark.parametrize("status", [429, 502])
def test_passing_faults_are_retried(server, status):
    faults = [xml_error(status, "Busy")] * 3
    server.intercept(lambda request: faults and faults.pop())
    assert_rows(open_toy(server))


@on(S3, Gcs, Azure)
def test_sources_opened_at_once_share_a_client(server):
    with cellxr.set_options(concurrency=4), ThreadPoolExecutor(16) as pool:
        places = pool.map(partial(location_of, f"{server.prefix}/a.toy"), [server.options] * 16)
        assert len({id(found.place.service.client) for found in places}) == 1
    assert len(server.log) == 16
    assert len({request.connection for request in server.log}) <= 4


@on(Gcs, Azure, Ftp)
def test_a_file_of_a_file_system_that_the_user_made(server):
    opened = fsspec.open(f"{server.prefix}/a.toy", **server.options)
    opened.fs.ls(opened.path.rpartition("/")[0] or "/")  # which caches the listing
    ds = cellxr.open_dataset(opened)
    assert_rows(ds)
    write(server.root / "a.toy", toy_bytes(MATRIX * 2))
    with pytest.raises(OSError, match="changed since it was opened"):
        assert_rows(ds)


@on(S3)
def test_renewed_keys_are_used(server, tmp_path, monkeypatch):
    def issue(key):
        valid[:] = [key]
        keys.write_text(f"[default]\naws_access_key_id={key}\naws_secret_access_key=dummy\n")

    valid, keys = [], tmp_path / "credentials"
    monkeypatch.setenv("AWS_SHARED_CREDENTIALS_FILE", str(keys))
    expired = xml_error(400, "ExpiredToken")
    server.intercept(lambda request: valid[0] not in request.headers["authorization"] and expired)
    issue("first")
    ds = open_toy(server, anon=False)
    valid[:] = ["second"]
    with pytest.raises(PermissionError, match="ExpiredToken"):
        assert_rows(ds)
    issue("second")
    assert_rows(ds)
    assert_rows(open_toy(server, anon=False))


@on(S3)
def test_an_archived_object_is_named_so(server):
    server.intercept(lambda request: xml_error(403, "InvalidObjectState"))
    with pytest.raises(OSError, match=r"Glacier.*Restore") as error:
        open_toy(server)
    assert "anon" not in str(error.value)


@on(Gcs)
def test_new_metadata_is_no_new_version(server):
    ds = open_toy(server)
    server.metageneration += 5
    assert_rows(ds)


@on(Gcs)
def test_a_transcoded_object_is_downloaded_once(server):
    server.intercept(lambda request: send_file(request, server.root / "a.toy", ranges=False))
    assert_rows(open_toy(server))
    assert len(server.log) == 1


@on(Gcs)
def test_the_token_and_the_payer_go_with_every_request(server):
    from google.oauth2.credentials import Credentials

    options = server.options | {"token": Credentials("dummy"), "requester_pays": "lab"}
    location_of(f"{server.prefix}/a.toy", options).parent.list()
    sent = {(r.headers["authorization"], r.query["userProject"]) for r in server.log}
    assert sent == {("Bearer dummy", "lab")}


@on(*BUCKETS)
def test_objects_that_are_stored_with_a_content_encoding(server):
    values = np.random.default_rng(0).random((2, 20_000))
    zarr_stores.write(server.root / "a.zarr", values, chunks=(1, 20_000), compressors=None)
    for file in filter(lambda path: path.is_file(), (server.root / "a.zarr").rglob("*")):
        file.write_bytes(gzip.compress(file.read_bytes(), 1))
    plain = server.answer

    def encoded(request):
        if (response := plain(request)).status == 206:
            response.headers["Content-Encoding"] = "gzip"
        return response

    server.answer = encoded
    array = zarr_stores.open_store(f"{server.prefix}/a.zarr", server.options)["a"]
    np.testing.assert_array_equal(
        zarr_stores.read(array, [1], [5, 19_000]), values[1:, [5, 19_000]]
    )
    np.testing.assert_array_equal(array.load(), values)


@on(Azure)
def test_azure_over_http_is_asked_for_no_range_from_the_end(server):
    url = f"{server.url}/account/box"
    expected = (server.root / "a.toy").read_bytes()[-100:]
    assert location_of(f"{url}/").place.file("a.toy").tail(100) == expected
    sibling = location_of(f"{url}/a.toy").parent.file("a.toy")
    server.log.clear()
    assert sibling.tail(100) == expected
    assert server.bytes_sent < 40_000


@on(Hub)
def test_a_store_on_the_hub_stays_at_its_commit(server, tmp_path):
    array = open_chunked(server)
    server.commits = {"1" * 40: shutil.copytree(server.root, tmp_path / "old")}
    server.commits["2" * 40] = server.root
    zarr_stores.write(server.root / "a.zarr", CHUNKED * 2, chunks=(1, 10))
    np.testing.assert_array_equal(array.load(), CHUNKED)


@on(Hub)
def test_a_chunk_that_only_the_download_server_lacks_is_not_zeros(server):
    array = open_chunked(server)
    server.intercept(lambda request: request.path.startswith("/cdn") and Response(404))
    with pytest.raises(OSError, match="download server"):
        zarr_stores.read(array, [9], range(10))


@on(Hub)
def test_the_limit_on_api_calls_is_waited_out(server):
    limit = Limit(1, 1, rate_limit)
    limit(None)
    server.intercept(lambda request: request.path.startswith("/api") and limit(request))
    assert_rows(open_toy(server))
    assert server.api_calls == 2


@on(Hub)
def test_a_repository_that_became_readable_is_found(server):
    answer, server.answer = server.answer, lambda request: as_json({}, 401)
    with pytest.raises(PermissionError, match="HF_TOKEN"):
        open_toy(server)
    server.answer = answer
    assert_rows(open_toy(server))


@on(*LOGINS)
def test_a_closed_connection_is_opened_again(server):
    ds = open_toy(server)
    server.hang_up()
    with cellxr.set_options(retries=0):
        assert_rows(ds)


@on(*LOGINS)
def test_scattered_cells_take_few_transfers(server):
    ds, rows = open_toy(server), np.arange(0, 2000, 19)
    before = server.transfers
    np.testing.assert_array_equal(ds.X[rows].values, MATRIX[rows])
    assert server.transfers - before <= 20


@on(*LOGINS)
def test_waiting_in_our_own_queue_is_no_stall(server):
    with cellxr.set_options(timeout=1, retries=0):
        array = open_chunked(server)
        server.intercept = lambda name, _: time.sleep(0.06) if name in ("RETR", "open") else None
        np.testing.assert_array_equal(array.load(), CHUNKED)


@on(*LOGINS)
def test_a_wrong_password_is_a_refusal(server):
    with pytest.raises(PermissionError, match="login") as error:
        open_toy(server, username="me", password="hunter2")
    assert "hunter2" not in str(error.value)


@on(Ftp)
@pytest.mark.parametrize(("name", "link"), [("a_1 x.toy", "a%5F1%20x%2Etoy"), ("5%25", "5%25")])
def test_ftp_links_are_percent_encoded(server, name, link):
    (server.root / "a.toy").rename(server.root / name)
    assert_rows(open_toy(server, link))


@on(Ftp)
@pytest.mark.parametrize("unknown", ["MLSD", "MDTM", "REST"])
def test_an_ftp_server_that_lacks_a_command(server, unknown):
    server.intercept = lambda command, _: command == unknown and "500 Unknown command."
    assert_rows(open_toy(server))
    np.testing.assert_array_equal(zarr_stores.read(open_chunked(server), [7], [0]), [[0]])


@on(Ftp)
@pytest.mark.parametrize(
    "replies",
    [
        {"SIZE": "550 Could not get file size."},
        {"SIZE": "550 Could not get file size.", "CWD": "550 Failed to change directory."},
        {"SIZE": "550 Could not get file size.", "MLSD": "425 Cannot open a connection."},
        {"RETR": "550 Failed to open file."},
    ],
)
def test_an_ftp_error_is_no_proof_of_absence(server, replies):
    array = open_chunked(server)
    server.intercept = lambda command, _: replies.get(command)
    with pytest.raises(OSError, match=r"refused|tries"):
        zarr_stores.read(array, [9], range(10))


@on(Ftp)
def test_a_failed_ftp_listing_behind_a_cache_is_no_proof_either(server, tmp_path):
    zarr_stores.write(server.root / "a.zarr", CHUNKED, chunks=(1, 10))
    options = {"simplecache": {"cache_storage": str(tmp_path / "cache")}}
    array = zarr_stores.open_store(f"simplecache::{server.prefix}/a.zarr", options)["a"]
    server.intercept = lambda command, _: command in ("MLSD", "LIST") and "425 No connection."
    with pytest.raises(OSError, match="tries"):
        zarr_stores.read(array, [9], range(10))
