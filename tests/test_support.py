"""The test servers behave as other tests assume."""

import http.client
import urllib.error
import urllib.request

import fsspec
import pytest

CONTENT = bytes(range(256)) * 4


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "store" / "sub").mkdir(parents=True)
    (tmp_path / "store" / "a #1.bin").write_bytes(CONTENT)
    (tmp_path / "store" / "sub" / "b").write_bytes(b"b")
    return tmp_path / "store"


@pytest.fixture
def url(http_server, folder):
    return http_server.put(folder / "a #1.bin")


def fetch(url, method="GET", timeout=10, **headers):
    request = urllib.request.Request(url, headers=headers, method=method)
    try:
        with urllib.request.urlopen(request, timeout=timeout) as response:
            return response.status, response.read()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, b""


@pytest.mark.parametrize("name", ["s3", "anonymous_s3", "http_server"])
def test_s3fs_lists_and_reads_what_was_put(request, name, folder):
    server = request.getfixturevalue(name)
    for _ in range(2):  # the second copy arrives after the server has looked at its folder
        url = server.s3_url(folder) if name == "http_server" else server.put(folder)
        fs, path = fsspec.url_to_fs(url, **server.storage_options)
        assert fs.ls(path) == [f"{path}/a #1.bin", f"{path}/sub"]
        assert fs.find(path) == [f"{path}/a #1.bin", f"{path}/sub/b"]
        assert fs.cat_file(f"{path}/a #1.bin", start=3, end=9) == CONTENT[3:9]
        assert not fs.exists(f"{path}/absent")


def test_s3_takes_writes_and_demands_keys(s3):
    url = f"{s3.new_prefix()}/folder/new"
    fsspec.filesystem("s3", **s3.storage_options).pipe(url, CONTENT)
    assert s3.path(url).read_bytes() == CONTENT
    with pytest.raises(PermissionError):
        fsspec.filesystem("s3", **{**s3.storage_options, "secret": "wrong"}).cat_file(url)


def test_http_ranges_are_served_and_counted(http_server, url):
    assert fetch(url, Range="bytes=2-5") == (206, CONTENT[2:6])
    assert fetch(url, Range="bytes=-3") == (206, CONTENT[-3:])
    assert fetch(url, Range="bytes=1020-9999") == (206, CONTENT[1020:])
    assert fetch(url, "HEAD") == (200, b"")
    assert (http_server.requests, http_server.bytes_sent) == (4, 11)
    assert fetch(url, Range="bytes=1024-")[0] == 416


def test_http_lists_folders_until_told_not_to(http_server, folder):
    url = http_server.put(folder)
    assert fsspec.filesystem("http").ls(f"{url}/sub", detail=False) == [f"{url}/sub/b"]
    http_server.fail("no_listing")
    assert fetch(url)[0] == 403


def test_a_fault_strikes_the_chosen_requests(http_server, url):
    http_server.fail(500, path="another")
    http_server.fail(503, after=1, times=2)
    assert [fetch(url)[0] for _ in range(4)] == [200, 503, 503, 200]


@pytest.mark.parametrize(
    ("fault", "error"),
    [("drop", ConnectionError), ("short", http.client.IncompleteRead), ("stall", TimeoutError)],
)
def test_broken_answers(http_server, url, fault, error):
    http_server.fail(fault)
    with pytest.raises(error):
        fetch(url, timeout=0.2 if fault == "stall" else 10)


def test_awkward_servers(http_server, url):
    http_server.fail("ignore_range")
    http_server.fail("redirect")
    signed = http_server.sign(url)
    assert fetch(signed, Range="bytes=2-5") == (200, CONTENT)
    assert [request.status for request in http_server.log] == [302, 200]
    assert fetch(url)[0] == fetch(signed, "HEAD")[0] == 403
