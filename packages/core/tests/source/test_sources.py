"""Every way of naming a source leads to the same dataset."""

import bz2
import gc
import gzip
import importlib
import io
import lzma
import pickle
import sys
import tarfile
import tempfile
import zipfile
from pathlib import Path

import cellxr
import fsspec
import numpy as np
import pytest
from cellxr._source import compressed, spool
from cellxr.plugin import File, Source
from support.toy import random_counts, toy_bytes
from upath import UPath

pytestmark = pytest.mark.usefixtures("toy")
MATRIX = random_counts((300, 200))
CONTENT = toy_bytes(MATRIX)


def check(source, **keywords):
    ds = cellxr.open_dataset(source, **keywords)
    np.testing.assert_array_equal(ds.X[[250, 3]].values, MATRIX[[250, 3]])
    ds.close()
    np.testing.assert_array_equal(ds.X.values, MATRIX)
    return ds


def zipped(members, method=zipfile.ZIP_STORED):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", method) as archive:
        for name, content in members.items():
            archive.writestr(name, content)
    return buffer.getvalue()


def tarred(members, mode="w"):
    buffer = io.BytesIO()
    with tarfile.open(fileobj=buffer, mode=mode) as archive:
        for name, content in members.items():
            entry = tarfile.TarInfo(name)
            if isinstance(content, str):
                entry.type, entry.linkname = tarfile.SYMTYPE, content
                archive.addfile(entry)
            else:
                entry.size = len(content)
                archive.addfile(entry, io.BytesIO(content))
    return buffer.getvalue()


PACKED = {
    "gz": gzip.compress(CONTENT),
    "gz in two streams": gzip.compress(CONTENT[:999]) + gzip.compress(CONTENT[999:]) + bytes(9),
    "bz2": bz2.compress(CONTENT),
    "xz": lzma.compress(CONTENT),
    "zip": zipped({"a/b": CONTENT, "README": b"text", "__MACOSX/a/._b": CONTENT}),
    "deflated zip": zipped({"b": CONTENT}, zipfile.ZIP_DEFLATED),
    "bzip2 zip": zipped({"b": CONTENT}, zipfile.ZIP_BZIP2),
    "lzma zip": zipped({"b": CONTENT}, zipfile.ZIP_LZMA),
    "tar": tarred({"./a/b": CONTENT}),
    "tar.gz": tarred({"a/b": CONTENT}, "w:gz"),
    "gz in tar": tarred({"b.gz": gzip.compress(CONTENT)}),
    "zip in tar": tarred({"a/b.zip": zipped({"c/d": CONTENT})}),
}


@pytest.fixture
def path(tmp_path):
    (tmp_path / "a.toy").write_bytes(CONTENT)
    return tmp_path / "a.toy"


@pytest.mark.parametrize(
    "spell",
    [str, lambda p: p, UPath, lambda p: p.as_uri(), lambda p: p.parent, lambda p: p.read_bytes()],
)
def test_local_spellings(path, spell):
    check(spell(path))


def test_open_files(path):
    with path.open("rb") as file:
        ds = cellxr.open_dataset(file)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ds)).X.values, MATRIX)
    pickle.dumps(check(io.BytesIO(CONTENT)))
    with fsspec.open(path) as file:
        check(file)
    with gzip.open(io.BytesIO(PACKED["gz"])) as file:
        ds = cellxr.open_dataset(file)
        np.testing.assert_array_equal(ds.X[5].values, MATRIX[5])
        pickled = pickle.dumps(cellxr.open_dataset(file).X.variable), pickle.dumps(ds.compute())
        gc.collect()
        with pytest.raises(cellxr.CellxrError, match="path or URL"):
            pickle.loads(pickled[0]).load()
        np.testing.assert_array_equal(pickle.loads(pickled[1]).X.values, MATRIX)
        ds = cellxr.open_dataset(file)
    with pytest.raises(cellxr.CellxrError, match="Keep the file open"):
        ds.X.load()
    with path.open() as file, pytest.raises(cellxr.CellxrError, match='"rb"'):
        cellxr.open_dataset(file)


@pytest.mark.parametrize("name", ["a b", "a#b", "a?b", "a[1]*", "~a", "café 细胞", "a::b", "50%25"])
def test_awkward_names(tmp_path, monkeypatch, http_server, name):
    (tmp_path / name).write_bytes(CONTENT)
    monkeypatch.chdir(tmp_path)
    check(name)
    check(url := http_server.put(tmp_path / name))
    check(url.rpartition("/")[0])
    check(http_server.s3_url(url), storage_options=http_server.storage_options)


def test_home_folder(path, monkeypatch):
    monkeypatch.setenv("HOME", str(path.parent))
    check("~/a.toy")


def test_memory_file_system(tmp_path):
    url = f"memory://{tmp_path.name}/a"
    fsspec.filesystem("memory").pipe(url, CONTENT)
    check(url)
    check(UPath(url))
    check(url.rpartition("/")[0])
    ds = cellxr.open_dataset(url)
    fsspec.filesystem("memory").pipe(url, toy_bytes(MATRIX * 2))
    with pytest.raises(cellxr.CellxrError, match="changed since"):
        ds.X.load()


def test_s3_with_keys(path, s3):
    url = s3.put(path)
    check(url, storage_options=s3.storage_options)
    check(UPath(url, **s3.storage_options))
    with fsspec.open(url, **s3.storage_options) as file:
        check(file)
    with pytest.raises(PermissionError, match="credentials") as refusal:
        check(url, storage_options=s3.storage_options | {"secret": "not-the-secret"})
    assert "not-the-secret" not in str(refusal.value)
    with pytest.raises(FileNotFoundError, match="no such file"):
        check(url + "x", storage_options=s3.storage_options)
    with pytest.raises(PermissionError, match="anon"):
        check(url, storage_options={"endpoint_url": s3.storage_options["endpoint_url"]})


def test_chained_urls(tmp_path, s3):
    (tmp_path / "a.zip").write_bytes(zipped({"x/one": CONTENT, "two": toy_bytes(MATRIX + 1)}))
    url, options = s3.put(tmp_path / "a.zip"), s3.storage_options
    check(f"zip://x/one::{tmp_path}/a.zip")
    check(f"zip://x/one::{url}", storage_options={"s3": options})
    check(f"zip://x::{url}", storage_options=options)
    cached = {"s3": options, "simplecache": {"cache_storage": str(tmp_path / "cache")}}
    check(f"simplecache::{url}", group="x/one", storage_options=cached)
    check(f"zip://x/one::simplecache::{url}", storage_options=cached)
    with pytest.raises(FileNotFoundError, match="three"):
        check(f"zip://three::{tmp_path}/a.zip")


@pytest.mark.parametrize(("url", "package"), [("gs://b/k", "gcsfs"), ("az://b/k", "adlfs")])
def test_the_missing_package_is_named(url, package, monkeypatch, http_server):
    monkeypatch.delitem(
        importlib.import_module("fsspec.registry")._registry, url[:2], raising=False
    )
    monkeypatch.setitem(sys.modules, package, None)
    loopback = {"anon": True, "endpoint_url": http_server.endpoint}
    loopback["connection_string"] = f"BlobEndpoint={http_server.endpoint}/account"
    with pytest.raises(cellxr.CellxrError, match=f"pip install {package}"):
        cellxr.open_dataset(url, storage_options=loopback)


@pytest.mark.parametrize("kind", PACKED)
def test_archives(kind, tmp_path, http_server, monkeypatch):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 1000)
    monkeypatch.setattr(compressed, "PIECE_BYTES", 5000)
    (tmp_path / "packed").write_bytes(PACKED[kind])
    assert len(pickle.dumps(cellxr.open_dataset(tmp_path / "packed").X.variable)) < 3000
    check(tmp_path / "packed")
    check(http_server.put(tmp_path / "packed"))
    assert [entry.name for entry in tmp_path.iterdir()] == ["packed"]


@pytest.mark.skipif(sys.platform != "linux", reason="reads /proc")
def test_reading_an_unpacked_copy_leaves_none_of_it_mapped(monkeypatch, tmp_path):
    monkeypatch.setattr(spool, "IN_MEMORY_BYTES", 1000)
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    data = bytes(range(256)) * 8192
    file = File.from_bytes(gzip.compress(data), "a.gz").decompressed()
    assert (file.size, file.read(5, 70_000)) == (len(data), data[5:70_005])
    assert file.read_all() == file.memory_map().tobytes() == data
    assert str(tmp_path) not in Path("/proc/self/maps").read_text()


@pytest.mark.parametrize("kind", PACKED)
@pytest.mark.parametrize("share", [0.01, 0.5, 0.9])
def test_truncated_archives(kind, share):
    with pytest.raises(cellxr.FormatError, match="truncated"):
        cellxr.open_dataset(PACKED[kind][: int(len(PACKED[kind]) * share)]).load()


@pytest.mark.parametrize("kind", ["gz", "bz2", "xz", "deflated zip", "lzma zip", "tar.gz"])
def test_damaged_compressed_data(kind):
    content = bytearray(PACKED[kind])
    content[len(content) // 2] ^= 0x10
    with pytest.raises(cellxr.FormatError):
        cellxr.open_dataset(bytes(content)).load()


def test_the_checksum_of_a_stored_member(http_server, tmp_path):
    content = bytearray(zipped({"a": toy_bytes(random_counts((300, 500)))}))
    content[-1000] ^= 1
    (tmp_path / "a.zip").write_bytes(content)
    with pytest.raises(cellxr.FormatError, match="checksum"):
        cellxr.open_dataset(tmp_path / "a.zip").load()
    large = Source.at(http_server.put(tmp_path / "a.zip")).folder.file("a")
    assert large.read(0, 4) == b"TOY1"
    for read_whole in (large.read_all, lambda: list(large.stream())):
        with pytest.raises(cellxr.FormatError, match=r"a\.zip/a: .* fails the archive's checksum"):
            read_whole()


def test_a_stored_member_is_read_by_ranges(tmp_path, http_server):
    matrix = random_counts((3000, 500))
    (tmp_path / "a.zip").write_bytes(content := zipped({"a": toy_bytes(matrix)}))
    ds = cellxr.open_dataset(http_server.put(tmp_path / "a.zip"))
    np.testing.assert_array_equal(ds.X[1500].values, matrix[1500])
    assert http_server.bytes_sent < len(content) / 20


def test_groups_are_paths_less_the_shared_folders():
    content = tarred(
        {"top/a/one": CONTENT, "top/b/one": toy_bytes(MATRIX + 1), "top/b/two": "../a/one"}
    )
    with pytest.raises(cellxr.CellxrError, match=r"3 datasets.*'a/one', 'b/one', 'b/two'"):
        cellxr.open_dataset(content)
    for group in ("a/one", "/top/a/one", "b/two", "two"):
        check(content, group=group)
    with pytest.raises(cellxr.CellxrError, match="no single group 'one'"):
        cellxr.open_dataset(content, group="one")


def test_members_never_lead_outside(path):
    content = tarred({"../up": CONTENT, "link": str(path), "relative": "../a.toy", "real": CONTENT})
    with pytest.warns(cellxr.CellxrWarning, match="outside the archive"):
        folder = Source.at(content).folder
    assert folder.list().files == ["real"]
    for name in ("../a.toy", str(path), "a/../../b", "..\\b"):
        with pytest.raises(cellxr.FormatError, match="outside"):
            Source.at(path.parent).folder.file(name)


def test_limits_on_unpacking(monkeypatch):
    monkeypatch.setattr(compressed, "FREE_EXPANSION_BYTES", 1 << 20)
    bomb = gzip.compress(toy_bytes(np.zeros((3000, 1000), "u1"), layout="dense"))
    with pytest.raises(cellxr.FormatError, match="max_expansion"):
        cellxr.open_dataset(bomb)
    with cellxr.set_options(max_expansion=2000):
        assert cellxr.open_dataset(bomb).X.shape == (3000, 1000)
    nested = CONTENT
    for _ in range(5):
        nested = gzip.compress(nested)
    with pytest.raises(cellxr.FormatError, match="compressed over"):
        cellxr.open_dataset(nested)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (b"\n<!DOCTYPE html><title>Sign in</title>", "HTML page"),
        (b"version https://git-lfs.github.com/spec/v1\noid sha256:0\n", "Git LFS pointer"),
        (b'<?xml version="1.0"?><Error><Code>AccessDenied</Code></Error>', "XML error page"),
        (CONTENT[:-1], "truncated"),
        (b"something else", "no known format.*toy"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_what_is_not_the_data(content, message, tmp_path, http_server):
    (tmp_path / "a.toy").write_bytes(content)
    url = http_server.put(tmp_path / "a.toy")
    sources = [
        (tmp_path / "a.toy", {}),
        (url, {}),
        (http_server.s3_url(url), http_server.storage_options),
    ]
    for source, options in sources:
        with pytest.raises(cellxr.FormatError, match=f"a.toy: .*{message}"):
            cellxr.open_dataset(source, storage_options=options)
        assert not cellxr.validate(source, storage_options=options).ok


def test_missing_and_changed_local_files(path):
    with pytest.raises(FileNotFoundError, match="nothing"):
        cellxr.open_dataset(path.with_name("nothing"))
    ds = cellxr.open_dataset(path)
    path.write_bytes(toy_bytes(MATRIX + 1))
    with pytest.raises(cellxr.CellxrError, match="changed since"):
        ds.X.load()
    path.unlink()
    with pytest.raises(cellxr.CellxrError, match="removed"):
        ds.X.load()
