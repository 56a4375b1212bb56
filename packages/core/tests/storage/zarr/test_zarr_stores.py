"""Hierarchy, consolidation, refusals, damage and what goes over the network."""

import json
import os
import shutil
import struct
import subprocess
import sys
import warnings

import google_crc32c
import numcodecs
import numpy as np
import pytest
import zarr
from cellxr._base.errors import CellxrError, CellxrWarning, ChangedError, FormatError, SourceError
from cellxr._base.limits import MAX_DEPTH
from cellxr._base.report import Report, collecting
from cellxr._base.settings import set_options
from cellxr._source.local import LocalFolder
from cellxr._storage.zarr import open_zarr
from support.zarr_stores import edit, open_store, quiet_writer, read, write
from zarr import codecs

pytestmark = quiet_writer
VALUES = np.arange(1, 41, dtype="i4")
both_formats = pytest.mark.parametrize("version", [2, 3])


def build(path, version, *, consolidate=False):
    write(path, VALUES, version, "a", chunks=(10,), attributes={"unit": "é"})
    write(path, VALUES * 2, version, "g/h/b c#?", chunks=(10,))
    zarr.open_group(path, mode="a", zarr_format=version).attrs["title"] = ["x", 1]
    if consolidate:
        zarr.consolidate_metadata(path)
    return path


def chunk(path, version, number):
    return path / "a" / (f"c/{number}" if version == 3 else str(number))


@both_formats
@pytest.mark.parametrize("consolidate", [False, True])
@pytest.mark.parametrize("place", ["disk", "zip", "http", "s3", "remote zip"])
def test_hierarchy(tmp_path, http_server, version, consolidate, place):
    source, options = build(tmp_path / "s", version, consolidate=consolidate), None
    if "zip" in place:
        source = shutil.make_archive(tmp_path / "s", "zip", source)
    if place in ("http", "remote zip"):
        source = http_server.put(source)
    if place == "s3":
        source, options = http_server.s3_url(source), http_server.storage_options
    root = open_store(source, options)
    assert (list(root), list(root["g"]), list(root["g/h"])) == (["a", "g"], ["h"], ["b c#?"])
    assert (root.attrs, root["a"].attrs, root["g"].attrs) == (
        {"title": ["x", 1]},
        {"unit": "é"},
        {},
    )
    assert root["g/h/b c#?"].name == "g/h/b c#?"
    np.testing.assert_array_equal(root["g/h/b c#?"].load(), VALUES * 2)
    assert not any(name in root for name in ("nothing", "a/0", "..", "g/../a", "."))


@both_formats
def test_only_groups_open(tmp_path, version):
    assert open_store(tmp_path) is None
    folder = LocalFolder(build(tmp_path, version))
    assert open_zarr(folder) is open_zarr(folder)
    assert open_zarr(folder.subfolder("a")) is None
    assert list(open_zarr(folder.subfolder("g"))) == ["h"]


def test_reading_does_not_import_zarr(tmp_path):
    code = (
        "import sys; from cellxr._storage.zarr import open_zarr;"
        "from cellxr._source.local import LocalFolder;"
        "open_zarr(LocalFolder(sys.argv[1]))['a'].load(); sys.exit('zarr' in sys.modules)"
    )
    assert subprocess.run([sys.executable, "-c", code, build(tmp_path, 3)]).returncode == 0


@both_formats
def test_server_without_listings(tmp_path, http_server, version):
    url = http_server.put(build(tmp_path / "s", version))
    http_server.fail("no_listing")
    root = open_store(url)
    np.testing.assert_array_equal(root["a"].load(), VALUES)
    with pytest.raises(CellxrError, match="consolidate_metadata"):
        list(root)


@both_formats
def test_consolidated_store_needs_no_further_requests(tmp_path, http_server, version):
    root = open_store(http_server.put(build(tmp_path / "s", version, consolidate=True)))
    assert sum(".z" in request.path or ".json" in request.path for request in http_server.log) == 4
    http_server.reset()
    assert [*root.members(), *root["g/h"].members()] == ["a", "g", "b c#?"]
    assert http_server.requests == 0
    read(root["a"], [3])
    read(root["a"], [33])
    assert http_server.requests == 3  # the chunks, and once the array's own metadata


@both_formats
def test_stale_consolidation_on_disk(tmp_path, version):
    build(tmp_path, version, consolidate=True)
    index = tmp_path / (".zmetadata" if version == 2 else "zarr.json")
    stale = index.read_bytes()
    write(tmp_path, VALUES.astype("f4"), version, "a", chunks=(10,))
    write(tmp_path, VALUES, version, "new")
    shutil.rmtree(tmp_path / "g")
    index.write_bytes(stale)
    root = open_store(tmp_path)
    with pytest.warns(CellxrWarning, match="g: is in the consolidated metadata but not"):
        assert list(root) == ["a", "new"]
    np.testing.assert_array_equal(root["a"].load(), VALUES.astype("f4"), strict=True)


@both_formats
def test_stale_consolidation_on_a_server(tmp_path, http_server, version):
    path = build(tmp_path / "s", version, consolidate=True)
    index = path / (".zmetadata" if version == 2 else "zarr.json")
    stale = index.read_bytes()
    write(path, VALUES.astype("f4"), version, "a", chunks=(10,))
    shutil.rmtree(path / "g")
    index.write_bytes(stale)
    root = open_store(http_server.put(path))
    with pytest.raises(FormatError, match=r"a: was rewritten .*consolidate_metadata"):
        root["a"].load()
    with pytest.raises(FormatError, match="own metadata and chunks are missing"):
        root["g/h/b c#?"].load()


def test_copy_that_kept_only_the_consolidated_metadata(tmp_path):
    build(tmp_path, 2, consolidate=True)
    for file in [*tmp_path.rglob(".z*"), chunk(tmp_path, 2, 0)]:
        if file.name != ".zmetadata":
            file.unlink()
    root = open_store(tmp_path)
    assert root.attrs == {"title": ["x", 1]}
    np.testing.assert_array_equal(root["a"].load(), np.where(VALUES > 10, VALUES, 0))


def test_damaged_consolidation_and_lost_metadata_are_reported(tmp_path):
    build(tmp_path, 2)
    (tmp_path / ".zmetadata").write_text("<html>")
    (tmp_path / "a/.zarray").unlink()
    with pytest.warns(CellxrWarning, match="HTML"):
        root = open_store(tmp_path)
    with pytest.warns(CellxrWarning, match="a: skipped: it has no Zarr metadata"):
        assert list(root) == ["g"]


BYTES = {"name": "bytes", "configuration": {"endian": "little"}}
PICKLE = {"name": "numcodecs.pickle", "configuration": {}}
SHARD = {"chunk_shape": [5], "codecs": [BYTES], "index_codecs": [BYTES]}


def sharded(**options):
    return {"codecs": [{"name": "sharding_indexed", "configuration": {**SHARD, **options}}]}


@pytest.mark.parametrize(
    ("version", "fields", "message"),
    [
        (2, {"dtype": "|O", "filters": [{"id": "pickle"}]}, "can run code"),
        (2, {"compressor": {"id": "pickle"}}, "can run code"),
        (3, sharded(codecs=[BYTES, PICKLE]), "can run code"),
        (2, {"dtype": "|O"}, "not with a text codec"),
        (2, {"dtype": "|O", "filters": [{"id": "vlen-array", "dtype": "<i4"}]}, "'vlen-array'"),
        (3, sharded(**sharded()), "shards inside shards"),
        (2, {"dtype": "<q9"}, "unknown data type '<q9'"),
        (2, {"dtype": [["a", "|O"]]}, "variable length"),
        (2, {"compressor": {"id": "squeeze"}}, "unknown codec 'squeeze'"),
        (2, {"filters": [{"id": "delta", "dtype": "S99999"}]}, "not numbers"),
        (2, {"chunks": [0]}, "do not fit"),
        (2, {"chunks": [1 << 40]}, "past the limits"),
        (2, {"shape": [-1]}, "invalid shape"),
        (2, {"dimension_separator": "/../"}, "separator"),
        (2, {"zarr_format": 4}, "zarr_format 4"),
        (3, {"data_type": "posit8"}, "unknown data type 'posit8'"),
        (3, {"future": {"must_understand": True}}, "extension 'future'"),
        (3, {"storage_transformers": [{"name": "moved"}]}, "transformer 'moved'"),
        (3, {"chunk_grid": {"name": "rectilinear"}}, "grid 'rectilinear'"),
        (3, {"chunk_key_encoding": {"name": "hashed"}}, "encoding 'hashed'"),
        (3, sharded(chunk_shape=[3]), "do not divide"),
    ],
)
def test_an_array_is_refused_alone(tmp_path, version, fields, message):
    edit(build(tmp_path, version) / "a" / (".zarray" if version == 2 else "zarr.json"), **fields)
    root = open_store(tmp_path)
    with pytest.raises(FormatError, match=f"a: .*{message}"):
        root["a"]
    with pytest.warns(CellxrWarning, match="a: skipped"):
        assert list(root.members()) == ["g"]


def test_optional_extension_is_ignored(tmp_path):
    edit(build(tmp_path, 3) / "a/zarr.json", future={"must_understand": False})
    np.testing.assert_array_equal(open_store(tmp_path)["a"].load(), VALUES)


def test_limits_on_metadata(tmp_path):
    (tmp_path / "zarr.json").write_text(json.dumps({"zarr_format": 3, "node_type": "group"}))
    folder = tmp_path
    for _ in range(MAX_DEPTH + 1):
        (folder := folder / "d").mkdir()
        shutil.copy(tmp_path / "zarr.json", folder)
    with pytest.raises(FormatError, match="groups deep"):
        open_store(tmp_path)["d/" * (MAX_DEPTH + 1)]
    (tmp_path / "zarr.json").write_text("[" * 1_000_000)
    with pytest.raises(FormatError, match="nested too deeply"):
        open_store(tmp_path)
    os.truncate(tmp_path / "zarr.json", 1 << 29)
    with pytest.raises(FormatError, match="the limit is"):
        open_store(tmp_path)


@pytest.mark.parametrize("name", [None, "Blosc", "Zstd", "GZip", "Zlib", "LZ4", "BZ2", "LZMA"])
@pytest.mark.parametrize("damage", ["cut", "empty", "shorter", "longer"])
def test_damaged_chunks(tmp_path, name, damage):
    codec = name and getattr(numcodecs, name)()
    write(tmp_path, VALUES, 2, chunks=(10,), compressors=codec)
    file, other = tmp_path / "a/1", VALUES[: 9 if damage == "shorter" else 11].tobytes()
    spoiled = {"cut": file.read_bytes()[:-3], "empty": b""}
    file.write_bytes(spoiled.get(damage, codec.encode(other) if codec else other))
    array = open_store(tmp_path)["a"]
    assert read(array, [0]) == 1
    with pytest.raises(FormatError, match=": a: "):
        read(array, [10])


def test_checksum_is_verified(tmp_path):
    write(tmp_path, VALUES, compressors=[codecs.Crc32cCodec()])
    file = tmp_path / "a/c/0"
    file.write_bytes(b"\7" + file.read_bytes()[1:])
    with pytest.raises(FormatError, match=r"chunk \(0,\) .*crc32c"):
        open_store(tmp_path)["a"].load()


@pytest.mark.parametrize("words", [(2**31 - 1, 0, 0), (2, 0, 9), (2, 2**32 - 4, 0), (2, 0)])
def test_damaged_strings(tmp_path, words):
    write(tmp_path, np.array(["a", "b"], object), dtype=str, compressors=None)
    (tmp_path / "a/c/0").write_bytes(np.array(words, "<u4").tobytes())
    with pytest.raises(FormatError, match="is damaged"):
        open_store(tmp_path)["a"].load()


@pytest.mark.parametrize(
    "entry", [None, "cut", (0, 10**6), (2**64 - 1, 40), (8, 2**64 - 4), (150, 40), (0, 36)]
)
def test_damaged_shard_index(tmp_path, entry):
    write(tmp_path, VALUES, chunks=(10,), shards=(40,), compressors=None)
    file = tmp_path / "a/c/0"
    data = bytearray(file.read_bytes())
    data[160:176] = struct.pack("<QQ", *entry if isinstance(entry, tuple) else (40, 40))
    if entry is not None:
        data[-4:] = struct.pack("<I", google_crc32c.value(bytes(data[160:-4])))
    file.write_bytes(data[:30] if entry == "cut" else data)
    with pytest.raises(FormatError, match=r"index of shard \(0,\)|36 bytes"):
        open_store(tmp_path)["a"].load()


@pytest.mark.parametrize("location", ["start", "end"])
def test_only_the_needed_bytes_of_shards_move(tmp_path, http_server, location):
    values = np.arange(800_000, dtype="i4")
    shards = {"shape": (400_000,), "index_location": location}
    write(tmp_path / "s", values, chunks=(50_000,), shards=shards, compressors=None)
    array = open_store(http_server.put(tmp_path / "s"))["a"]
    http_server.reset()
    assert read(array, [5, 6, 700_000]).tolist() == [5, 6, 700_000]
    assert http_server.requests == 4
    assert http_server.bytes_sent < 70_000
    http_server.reset()
    assert read(array, [300_000]) == 300_000
    assert (http_server.requests, http_server.bytes_sent) == (1, 4)


@pytest.mark.parametrize("shards", [None, (20,)])
@pytest.mark.parametrize("fault", [403, 503, "drop"])
def test_failed_read_is_not_an_absent_chunk(tmp_path, http_server, shards, fault):
    write(tmp_path / "s", VALUES, chunks=(10,), shards=shards)
    array = open_store(http_server.put(tmp_path / "s"))["a"]
    http_server.fail(fault, path="a/c/1")
    with set_options(retries=0), pytest.raises(SourceError):
        array.load()
    http_server.heal()
    np.testing.assert_array_equal(array.load(), VALUES)


@both_formats
@pytest.mark.parametrize("consolidate", [False, True])
@pytest.mark.parametrize("remote", [False, True])
def test_deleted_store_never_reads_as_zeros(tmp_path, http_server, version, consolidate, remote):
    path = build(tmp_path / "s", version, consolidate=consolidate)
    source = http_server.put(path) if remote else path
    array = open_store(source)["a"]
    shutil.rmtree(http_server.path(source) if remote else path)
    with pytest.raises(ChangedError, match="removed"):
        array.load()


@pytest.mark.parametrize("shards", [None, (40,)])
def test_replaced_chunk_is_noticed(tmp_path, http_server, shards):
    write(tmp_path / "s", VALUES, chunks=(10,), shards=shards)
    url = http_server.put(tmp_path / "s")
    array = open_store(url)["a"]
    array.load()
    zarr.open_array(http_server.path(url) / "a")[:] = 7
    with pytest.raises(ChangedError):
        array.load()


@both_formats
def test_chunk_that_was_expected(tmp_path, version):
    chunk(build(tmp_path, version), version, 1).unlink()
    array = open_store(tmp_path, expect_all_chunks=["a"])["a"]
    with warnings.catch_warnings(action="error"):
        assert read(array, [0]) == 1
        assert read(open_store(tmp_path)["a"], [10]) == 0
    with pytest.warns(CellxrWarning, match=r"chunk (c/)?1 is missing.*incomplete.*fill value 0"):
        assert read(array, [9, 10]).tolist() == [10, 0]
    with collecting(report := Report("s")):
        array.load()
    assert [(f.severity, f.element) for f in report.findings] == [("error", "a")]
