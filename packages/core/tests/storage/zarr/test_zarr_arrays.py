"""Values, types and codecs, against zarr-python."""

import base64
import json
import struct
import zipfile

import numcodecs
import numpy as np
import pytest
import zarr
from cellxr._base.errors import FormatError
from cellxr._storage.hierarchy import Group
from support.corpus import CORPUS
from support.zarr_stores import assert_selections_match, edit, open_store, quiet_writer, read, write
from zarr import codecs

pytestmark = quiet_writer
NUMBERS = ["?", "i1", "u2", "i4", "u8", "f2", "f4", "f8", "c8", "c16", "M8[s]", "m8[5ms]"]
COMPRESSORS = {
    2: [None, *(getattr(numcodecs, n)() for n in ("Blosc", "Zstd", "GZip", "Zlib", "LZ4", "BZ2"))],
    3: [
        [],
        [codecs.BloscCodec()],
        [codecs.ZstdCodec(checksum=True)],
        [codecs.GzipCodec(), codecs.Crc32cCodec()],
        [codecs.Crc32cCodec(), codecs.ZstdCodec()],
    ],
}


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_layout(rng, version, dtype, ndim):
    chunks = tuple(rng.integers(1, 6, ndim).tolist())
    keys = {"name": pick(rng, ["v2", "default"][: version - 1]), "separator": pick(rng, "./")}
    options = {"chunks": chunks, "chunk_key_encoding": keys}
    options["compressors"] = pick(rng, COMPRESSORS[version])
    if version == 2:
        options["order"] = pick(rng, "CF")
        return {**options, "dtype": dtype.newbyteorder(pick(rng, "<>"))}
    options["serializer"] = codecs.BytesCodec(endian=pick(rng, ["little", "big"]))
    if ndim and rng.random() < 0.5:
        options["filters"] = [codecs.TransposeCodec(order=rng.permutation(ndim).tolist())]
    if ndim and rng.random() < 0.5:
        shape = tuple((chunks * rng.integers(1, 4, ndim)).tolist())
        options["shards"] = {"shape": shape, "index_location": pick(rng, ["start", "end"])}
    return options


@pytest.mark.parametrize("seed", range(80))
def test_random_layouts(tmp_path, seed):
    rng = np.random.default_rng(seed)
    version, dtype = pick(rng, [2, 3, 3]), np.dtype(pick(rng, NUMBERS))
    shape = tuple(rng.integers(1, 9, pick(rng, [0, 1, 1, 2, 2, 2, 3])).tolist())
    values = np.array(rng.integers(0, 100, shape))
    if shape:
        values[: shape[0] // 2] = 1
    values = values.astype(dtype)
    options = random_layout(rng, version, dtype, len(shape))
    write(tmp_path, values, version, fill_value=np.array(1).astype(dtype)[()], **options)
    array = open_store(tmp_path)["a"]
    assert array.dtype == dtype
    assert_selections_match(array, values, rng)


def test_transposition_outside_and_inside_shards(tmp_path):
    values = np.arange(12 * 12 * 6).reshape(12, 12, 6)
    inner = [codecs.TransposeCodec(order=(1, 0, 2)), codecs.BytesCodec()]
    write(
        tmp_path,
        values,
        chunks=(6, 12, 6),
        filters=[codecs.TransposeCodec(order=(1, 2, 0))],
        serializer=codecs.ShardingCodec(chunk_shape=(2, 3, 6), codecs=inner),
        compressors=None,
    )
    assert_selections_match(open_store(tmp_path)["a"], values, np.random.default_rng(0))


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("shape", [(0,), (0, 3), (3, 0)])
def test_empty_arrays(tmp_path, version, shape):
    write(tmp_path, np.zeros(shape), version)
    assert open_store(tmp_path)["a"].load().shape == shape


@pytest.mark.parametrize("version", [2, 3])
@pytest.mark.parametrize("kind", ["<U9", ">U9", "S9", str, bytes])
@pytest.mark.parametrize("shape", [(), (6,), (2, 3)])
def test_text_is_str(tmp_path, version, kind, shape):
    words = np.array(["é細胞", "a b", "", "", "nan", "x"], object)[: np.prod(shape, dtype=int)]
    is_bytes = kind in ("S9", bytes)
    stored = np.array([word.encode() for word in words], object) if is_bytes else words
    stored = stored.astype(kind) if kind in ("<U9", ">U9", "S9") else stored
    if kind is bytes and not shape:
        pytest.skip("zarr-python cannot write this")
    dtype = zarr.dtype.VariableLengthBytes() if kind is bytes else kind
    write(tmp_path, stored.reshape(shape), version, dtype=dtype, chunks=(2,) * len(shape))
    array = open_store(tmp_path)["a"]
    assert array.dtype == object
    assert {type(word) for word in array.load().flat} == {str}
    assert_selections_match(array, words.reshape(shape), np.random.default_rng(0))


@pytest.mark.parametrize("version", [2, 3])
def test_records(tmp_path, version):
    rows = [("é", b"x", 1.5), ("", b"", 0), ("abc", b"yz", -2)]
    write(tmp_path, np.array(rows, [("a/b", "U3"), ("s", "S2"), ("f", "f4")]), version, chunks=(1,))
    values = open_store(tmp_path)["a"].load()
    assert values.dtype == np.dtype([("a/b", "O"), ("s", "O"), ("f", "f4")])
    assert values.tolist() == [("é", "x", 1.5), ("", "", 0), ("abc", "yz", -2)]


def handwritten(path, version, dtype, fill, chunk=None, **fields):
    """An array of two values in one uncompressed chunk."""
    write(path, np.zeros(2), version, compressors=None)
    name, key = (".zarray", "dtype") if version == 2 else ("zarr.json", "data_type")
    if version == 3:
        fields["chunk_key_encoding"] = {"name": "v2"}
    edit(path / "a" / name, **{key: dtype}, fill_value=fill, **fields)
    if chunk is not None:
        (path / "a/0").write_bytes(chunk)
    return open_store(path)["a"]


def test_record_fields_with_shapes_and_byte_orders(tmp_path):
    stored = np.array(
        [([1, 2], ["a", "b"]), ([3, 4], ["c", ""])], [("n", ">i2", 2), ("t", ">U1", 2)]
    )
    values = handwritten(tmp_path, 2, stored.dtype.descr, None, stored.tobytes()).load()
    assert values["n"].tolist() == [[1, 2], [3, 4]]
    assert values["t"].tolist() == [["a", "b"], ["c", ""]]


UTF32 = {"name": "fixed_length_utf32", "configuration": {"length_bytes": 8}}
FIELDS = [{"name": "t", "data_type": UTF32}, {"name": "n", "data_type": "int16"}]
STRUCT = {"name": "struct", "configuration": {"fields": FIELDS}}
STRUCTURED = {"name": "structured", "configuration": {"fields": [["t", UTF32], ["n", "int16"]]}}
RECORD = base64.b64encode("hi".encode("utf-32-le") + b"\x07\0").decode()
VLEN = {"filters": [{"id": "vlen-utf8"}]}


@pytest.mark.parametrize(
    ("version", "dtype", "fill", "fields", "expected"),
    [
        (2, "<f4", "NaN", {}, np.nan),
        (2, ">f8", "-Infinity", {}, -np.inf),
        (2, "<i4", None, {}, 0),
        (2, "<i4", 3.0, {}, 3),
        (2, "<u8", 2**64 - 1, {}, 2**64 - 1),
        (2, ">M8[s]", 5, {}, np.datetime64(5, "s")),
        (2, "|S3", "YWI=", {}, "ab"),
        (2, "<U3", 0, {}, ""),
        (2, "<U0", "", {}, ""),
        (2, "|O", 0, VLEN, ""),
        (2, "|O", None, VLEN, ""),
        (2, "|O", "none", VLEN, "none"),
        (3, "float32", "0x3fc00000", {}, 1.5),
        (3, "complex64", ["0x3fc00000", "Infinity"], {}, complex(1.5, np.inf)),
        (3, "bool", True, {}, True),
        (3, STRUCT, {"t": "hi", "n": 7}, {}, ("hi", 7)),
        (3, STRUCTURED, RECORD, {}, ("hi", 7)),
    ],
)
def test_fill_values(tmp_path, version, dtype, fill, fields, expected):
    array = handwritten(tmp_path, version, dtype, fill, **fields)
    np.testing.assert_array_equal(array.load(), np.array([expected] * 2, array.dtype), strict=True)


@pytest.mark.parametrize(
    ("dtype", "fill"), [("|u1", 256), ("<i4", 1.5), ("<i4", "NaN"), ("|b1", "x")]
)
def test_fill_values_that_do_not_fit(tmp_path, dtype, fill):
    with pytest.raises(FormatError, match="fill value"):
        handwritten(tmp_path, 2, dtype, fill)


@pytest.mark.parametrize(
    "codec",
    [
        numcodecs.Delta("<i4", "<i2"),
        numcodecs.AsType("<f8", "<i4"),
        numcodecs.FixedScaleOffset(3, 1, "<i4", "u1"),
        numcodecs.Shuffle(4),
        numcodecs.LZMA(),
        numcodecs.CRC32(),
        numcodecs.CRC32C(location="start"),
        numcodecs.Adler32(),
        numcodecs.Fletcher32(),
        numcodecs.JenkinsLookup3(),
        numcodecs.Base64(),
    ],
    ids=lambda codec: codec.codec_id,
)
def test_numcodecs_filters(tmp_path, codec):
    values = np.arange(3, 63, dtype="<i4").reshape(6, 10)
    write(tmp_path, values, 2, chunks=(4, 4), filters=[codec], compressors=numcodecs.GZip())
    assert_selections_match(open_store(tmp_path)["a"], values, np.random.default_rng(0), 1)


def test_numcodecs_in_format_3(tmp_path):
    values = np.arange(50, dtype="i4")
    filters = [{"name": "numcodecs.delta", "configuration": {"dtype": "<i4"}}]
    compressors = [{"name": "numcodecs.zlib", "configuration": {"level": 1}}]
    write(tmp_path, values, chunks=(8,), filters=filters, compressors=compressors)
    assert_selections_match(open_store(tmp_path)["a"], values, np.random.default_rng(0))


class Reversed(numcodecs.abc.Codec):
    codec_id = "cellxr-test-reversed"

    def encode(self, buf):
        return numcodecs.compat.ensure_bytes(buf)[::-1]

    def decode(self, buf, out=None):
        return numcodecs.compat.ndarray_copy(self.encode(buf), out)


@pytest.mark.parametrize("order", ["C", "F"])
def test_codec_of_another_package(tmp_path, monkeypatch, order):
    monkeypatch.setitem(numcodecs.registry.codec_registry, Reversed.codec_id, Reversed)
    values = np.arange(100).reshape(10, 10).clip(60)
    write(tmp_path, values, 2, chunks=(4, 3), order=order, compressors=Reversed(), fill_value=60)
    assert_selections_match(open_store(tmp_path)["a"], values, np.random.default_rng(0), 1)


def test_blosc_around_a_codec_of_another_package_is_checked(tmp_path, monkeypatch):
    monkeypatch.setitem(numcodecs.registry.codec_registry, Reversed.codec_id, Reversed)
    values = np.arange(1000)
    write(tmp_path, values, 2, chunks=(1000,), filters=[Reversed()], compressors=numcodecs.Blosc())
    np.testing.assert_array_equal(open_store(tmp_path)["a"].load(), values)
    (tmp_path / "a/0").write_bytes((tmp_path / "a/0").read_bytes()[:-9])
    with pytest.raises(FormatError, match=r"chunk \(0,\) is damaged: its Blosc"):
        open_store(tmp_path)["a"].load()


def test_blosc_inside_a_codec_of_another_package_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(numcodecs.registry.codec_registry, Reversed.codec_id, Reversed)
    write(tmp_path, np.arange(9), 2, filters=[numcodecs.Blosc()], compressors=Reversed())
    with pytest.raises(FormatError, match=Reversed.codec_id):
        open_store(tmp_path)["a"]


@pytest.mark.parametrize("shards", [None, (8, 6)])
def test_format_3_codec_of_another_package(tmp_path, shards):
    class Renamed(zarr.codecs.GzipCodec):
        @classmethod
        def from_dict(cls, data):
            return cls()

        def to_dict(self):
            return {"name": "cellxr-test-renamed", "configuration": {}}

    zarr.registry.register_codec("cellxr-test-renamed", Renamed)
    values, codecs = np.arange(100).reshape(10, 10), [Renamed(), zarr.codecs.BloscCodec()]
    write(tmp_path, values, chunks=(4, 3), shards=shards, compressors=codecs)
    assert_selections_match(open_store(tmp_path)["a"], values, np.random.default_rng(0), 1)


def test_json_text(tmp_path):
    chunk = numcodecs.JSON().encode(np.array(["a", "é"], object))
    array = handwritten(tmp_path, 2, "|O", 0, chunk, filters=[{"id": "json2"}])
    assert array.load().tolist() == ["a", "é"]


def test_zstd_frame_that_declares_no_size(tmp_path):
    body = bytes(numcodecs.VLenUTF8().encode(np.array(["a", "bc"], object)))
    frame = b"\x28\xb5\x2f\xfd\0\0" + struct.pack("<I", len(body) << 3 | 1)[:3] + body
    array = handwritten(tmp_path, 2, "|O", 0, frame, **VLEN, compressor={"id": "zstd"})
    assert array.load().tolist() == ["a", "bc"]


def test_grain_and_scan_axis_follow_the_storage(tmp_path):
    write(tmp_path, np.ones((100, 40)), 2, chunks=(100, 2), order="F")
    array = open_store(tmp_path)["a"]
    assert (array.grain, array.scan_axis) == ((100, 2), 1)


def arrays_below(group):
    for node in group.members().values():
        yield from arrays_below(node) if isinstance(node, Group) else [node]


def zipped_stores():
    for path in sorted(CORPUS.rglob("*.zip")):
        with zipfile.ZipFile(path) as archive:
            roots = [n for n in archive.namelist() if n.endswith((".zgroup", "zarr.json"))]
        if roots:
            yield pytest.param(path, min(roots, key=len).rpartition("/")[0], id=path.name)


@pytest.mark.parametrize(("path", "root"), list(zipped_stores()))
@pytest.mark.one_stack
def test_real_stores(tmp_path, path, root):
    with zipfile.ZipFile(path) as archive:
        archive.extractall(tmp_path)
    arrays = list(arrays_below(open_store(tmp_path / root)))
    assert arrays
    for array in arrays:
        folder = tmp_path / root / array.name
        document = next(
            file for file in (folder / "zarr.json", folder / ".zarray") if file.exists()
        )
        metadata = json.loads(document.read_text())
        assert list(array.shape) == metadata["shape"]
        values = read(array, *(np.arange(min(length, 200)) for length in array.shape))
        if np.prod(array.chunks) > 1e7:
            continue  # zarr-python takes a second for each; the plugin's tests know their sums
        try:
            peer = zarr.open_array(folder, mode="r")
        except ValueError:
            assert array.dtype.names  # older zarr-python cannot parse every record type
            continue
        expected = np.asarray(peer[(slice(200),) * array.ndim])
        np.testing.assert_equal(values.tolist(), expected.tolist())
        assert dict(array.attrs) == dict(peer.attrs)
