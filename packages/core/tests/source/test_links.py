"""Links as people copy them, and the web servers behind them."""

import datetime
import ipaddress
import itertools
import os
import ssl
import tarfile
import time
from email.utils import formatdate

import cellxr
import numpy as np
import pytest
from cellxr._source.locate import locate
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from support import tenx_samples, zarr_stores
from support.clouds import as_json
from support.hosts import Host, Response, files_in, send_file
from support.toy import random_counts, toy_bytes

pytestmark = pytest.mark.usefixtures("toy", "quick_retries")

MATRIX = random_counts((2000, 300))
ROWS = [5, 700, 1400, 1999]


@pytest.fixture
def host(tmp_path):
    (tmp_path / "a.toy").write_bytes(toy_bytes(MATRIX))
    with Host(files_in(tmp_path)) as host:
        yield host


def assert_rows(ds, expected=MATRIX):
    np.testing.assert_array_equal(ds.X[ROWS].values, expected[ROWS])


def assert_same_as_local(url, path):
    found, expected = cellxr.open_dataset(url), cellxr.open_dataset(path)
    for name in ("X", "cell", "gene"):
        np.testing.assert_array_equal(found[name].values, expected[name].values)


@pytest.fixture
def geo(host, tmp_path):
    """No ranges, no ETag, the name in a header, and the present as every file's time."""

    def answer(request):
        name = request.query.get("file", f"{request.query['acc']}_RAW.tar")
        headers = {"Content-Disposition": f'attachment; filename="{name}"', "ETag": None}
        headers["Last-Modified"] = formatdate(time.time() + len(host.log), usegmt=True)
        return send_file(request, tmp_path / name, headers, ranges=False)

    host.answer = answer
    return f"{host.url}/geo/download/?acc=GSE1&format=file"


def test_geo_link_to_a_file(geo, host, tmp_path):
    ds = cellxr.open_dataset(f"{geo}&file=a%2Etoy")
    assert_rows(ds)
    assert len(host.log) == 1
    ds.close()
    assert_rows(ds)
    ds = cellxr.open_dataset(f"{geo}&file=a.toy")
    ds.close()
    (tmp_path / "a.toy").write_bytes(toy_bytes(MATRIX * 2))
    with pytest.raises(OSError, match=r"a\.toy.*changed"):
        assert_rows(ds)
    with pytest.raises(FileNotFoundError, match=r"b\.toy: no such file"):
        cellxr.open_dataset(f"{geo}&file=b.toy")


def test_geo_link_to_a_matrix_finds_its_labels(geo, tmp_path):
    tenx_samples.write_mtx(tmp_path, prefix="GSE1_")
    name = "GSE1_matrix.mtx.gz"
    assert_same_as_local(f"{geo}&file={name.replace('_', '%5F')}", tmp_path / name)


def test_geo_link_to_a_raw_tar(geo, host, tmp_path):
    with tarfile.open(tmp_path / "GSE1_RAW.tar", "w") as archive:
        archive.add(tmp_path / "a.toy", "GSM1_a.toy")
    assert_rows(cellxr.open_dataset(geo))
    assert len(host.log) == 1
    assert locate(geo).name == "GSE1_RAW.tar"
    assert_rows(cellxr.open_dataset(f"tar://GSM1_a.toy::{geo}"))


def test_geo_s_challenge_page_is_named(geo, host):
    host.answer = lambda request: Response(200, b"<!DOCTYPE html><html>Are you a robot?</html>")
    with pytest.raises(ValueError, match=r"GSE1_RAW.tar.*(HTML|web page)"):
        cellxr.open_dataset(geo)


def test_zenodo_finds_the_labels_beside_a_matrix(host, tmp_path):
    record = "/api/records/7/files"
    tenx_samples.write_mtx(folder := tmp_path / "record", prefix="day 1_")

    def answer(request):
        if not request.headers["user-agent"].startswith("cellxr/"):
            return Response(403)
        if request.path == record:
            return as_json({"entries": [{"key": file.name} for file in folder.iterdir()]})
        name, _, last = request.path.removeprefix(f"{record}/").rpartition("/")
        return send_file(request, folder / name) if last == "content" else Response(404)

    host.answer = answer
    assert_same_as_local(f"{host.url}{record}/day%201_matrix.mtx.gz/content", folder)
    assert_same_as_local(f"{host.url}{record}", folder)


def test_a_user_agent_of_the_user_s_own(host):
    cellxr.open_dataset(f"{host.url}/a.toy", storage_options={"headers": {"User-Agent": "lab"}})
    assert {request.headers["user-agent"] for request in host.log} == {"lab"}


@pytest.mark.parametrize(
    ("location", "expected"),
    [("/a.toy?policy=x%7Ey%2Fz%3D&name=%27a%27",) * 2, ("/a.toy?name=a b", "/a.toy?name=a%20b")],
)
def test_a_redirect_keeps_its_spelling(host, location, expected):
    host.intercept(lambda request: request.target != expected and Response(403))
    host.intercept(lambda r: r.path == "/link" and Response(302, b"", {"Location": location}))
    assert_rows(cellxr.open_dataset(f"{host.url}/link"))


def test_a_link_without_a_name_takes_the_one_offered(host, tmp_path):
    headers = {"Content-Disposition": "attachment; filename*=UTF-8''..%2Fday%201.toy"}
    host.answer = lambda request: send_file(request, tmp_path / "a.toy", headers)
    assert locate(f"{host.url}/v2/file/download/123").name == "day 1.toy"


@pytest.mark.parametrize(
    ("path", "advice"),
    [("ndownloader/files/123", "api.figshare.com/v2/file/download/123"), ("a.toy", "browser")],
)
def test_a_status_that_is_not_content(host, path, advice):
    host.answer = lambda request: Response(202)
    with pytest.raises(OSError, match=f"HTTP 202.*{advice}"):
        cellxr.open_dataset(f"{host.url}/{path}")


def test_a_server_that_takes_no_range_from_the_end(host, tmp_path):
    def answer(request):
        has_range = "=-" not in request.headers["range"]
        return send_file(request, tmp_path / "a.toy", {"Accept-Ranges": "bytes"}, ranges=has_range)

    host.answer, folder = answer, locate(f"{host.url}/").folder
    for name in "abc":
        assert folder.file(name).tail(100) == (tmp_path / "a.toy").read_bytes()[-100:]
    assert host.count(200) == 1


def dated(seconds):
    return {"Last-Modified": formatdate(1e9 + seconds, usegmt=True)}


@pytest.mark.parametrize(
    ("mirrors", "extra_requests"),
    [
        ([{"ETag": '"a"', **dated(0)}, {"ETag": '"a"', **dated(1)}], False),
        ([{"ETag": '"a"', **dated(0)}, {"ETag": '"b"', **dated(0)}], True),
        ([{"ETag": None, **dated(0)}, {"ETag": None, **dated(1)}], True),
    ],
)
def test_mirrors_that_name_the_same_bytes_differently(host, tmp_path, mirrors, extra_requests):
    turns, by_connection = itertools.cycle(mirrors), {}

    def answer(request):
        if request.connection not in by_connection:
            by_connection[request.connection] = next(turns)
        return send_file(request, tmp_path / "a.toy", by_connection[request.connection])

    host.answer = answer
    assert_rows(cellxr.open_dataset(f"{host.url}/a.toy"))
    assert len(by_connection) > 1
    assert extra_requests or len(host.log) == 2 + 2 * len(ROWS)


def test_a_mirror_with_other_bytes_is_never_used(host, tmp_path):
    (tmp_path / "b.toy").write_bytes(toy_bytes(MATRIX * 2))
    names = itertools.cycle("abb")

    def answer(request):
        name = next(names)
        return send_file(request, tmp_path / f"{name}.toy", {"ETag": f'W/"{name}"', **dated(0)})

    host.answer = answer
    with cellxr.set_options(concurrency=1):
        ds = cellxr.open_dataset(f"{host.url}/a.toy")
        assert_rows(ds)
        names = itertools.cycle("b")
        with pytest.raises(OSError, match=r"changed.*mirrors disagree"):
            assert_rows(ds)


def test_the_proxy_of_the_environment_is_used(host, tmp_path, monkeypatch):
    for name in [name for name in os.environ if name.lower().endswith("_proxy")]:
        monkeypatch.delenv(name)
    with Host(files_in(tmp_path)) as proxy:
        monkeypatch.setenv("HTTP_PROXY", proxy.url)
        assert_rows(cellxr.open_dataset(f"{host.url}/a.toy"))
        assert {request.target for request in proxy.log} == {f"{host.url}/a.toy"}
        assert not host.log
        proxy.log.clear()
        monkeypatch.setenv("NO_PROXY", "127.0.0.1")
        assert_rows(cellxr.open_dataset(f"{host.url}/a.toy"))
        assert not proxy.log


def write_certificate(path):
    key, now = ec.generate_private_key(ec.SECP256R1()), datetime.datetime.now(datetime.UTC)
    name, day = x509.Name.from_rfc4514_string("CN=test"), datetime.timedelta(1)
    address = x509.SubjectAlternativeName([x509.IPAddress(ipaddress.ip_address("127.0.0.1"))])
    builder = x509.CertificateBuilder(name, name, key.public_key(), 1, now - day, now + day)
    certificate = builder.add_extension(address, critical=False).sign(key, hashes.SHA256())
    pem, plain = serialization.Encoding.PEM, serialization.NoEncryption()
    private = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, plain)
    path.write_bytes(certificate.public_bytes(pem) + private)
    return path


@pytest.mark.parametrize("variable", ["REQUESTS_CA_BUNDLE", "CURL_CA_BUNDLE"])
def test_the_certificates_of_the_environment_are_trusted(host, tmp_path, monkeypatch, variable):
    monkeypatch.delenv("REQUESTS_CA_BUNDLE", raising=False)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(bundle := write_certificate(tmp_path / "site.pem"))
    with Host(host.answer, tls) as secure:
        with pytest.raises(OSError, match="REQUESTS_CA_BUNDLE"):
            cellxr.open_dataset(f"{secure.url}/a.toy")
        monkeypatch.setenv(variable, str(bundle))
        assert_rows(cellxr.open_dataset(f"{secure.url}/a.toy"))
        monkeypatch.setenv(variable, str(tmp_path / "absent.pem"))
        with pytest.raises(OSError, match=r"absent\.pem"):
            cellxr.open_dataset(f"{secure.url}/a.toy")


def test_a_store_dated_by_a_clock_that_runs_ahead(tmp_path, monkeypatch):
    values = np.arange(1, 5).reshape(4, 1)
    zarr_stores.write(store := tmp_path / "a.zarr", values, chunks=(1, 1))
    now = time.time_ns()
    for file in store.rglob("*"):
        os.utime(file, ns=(now + (20 if file.name == "zarr.json" else 30) * 10**9,) * 2)
    array = zarr_stores.open_store(store)["a"]
    monkeypatch.setattr(time, "time_ns", lambda: now + 100 * 10**9)
    np.testing.assert_array_equal(zarr_stores.read(array, [0, 1], [0]), values[:2])
    os.utime(store / "a/c/3/0", ns=(now + 90 * 10**9,) * 2)
    with pytest.raises(OSError, match="written after"):
        array.load()


@pytest.mark.one_stack
def test_a_replaced_file_is_not_served_from_an_old_graph(host, tmp_path):
    from distributed import Client

    url = f"{host.url}/a.toy"
    loopback = {"protocol": "tcp", "host": "127.0.0.1"}
    loopback["scheduler_kwargs"] = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}
    with Client(processes=False, n_workers=1, dashboard_address=None, **loopback):
        old = cellxr.open_dataset(url, chunks={}).persist()
        assert_rows(old)
        (tmp_path / "a.toy").write_bytes(toy_bytes(MATRIX * 2))
        assert_rows(cellxr.open_dataset(url, chunks={}), MATRIX * 2)
        assert_rows(old)
