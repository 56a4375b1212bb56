"""Reading parts of large Blosc chunks, and fuzzing the tables that say where parts are."""

import os
import shutil
import struct
import tracemalloc

import numcodecs
import numpy as np
import pytest
from cellxr._base.errors import CellxrWarning, FormatError
from cellxr._base.settings import set_options
from cellxr._storage.chunked import ABSENT
from cellxr._storage.zarr import blosc_blocks, chunks
from cellxr._storage.zarr.blosc_frame import Frame, Header
from cellxr._storage.zarr.metadata import Sharding
from cellxr._storage.zarr.shards import parse_index
from support.zarr_stores import assert_selections_match, open_store, quiet_writer, read, write
from zarr import codecs

pytestmark = quiet_writer
ROUNDS = int(os.environ.get("CELLXR_FUZZ_ROUNDS", "300"))
COMPRESSORS = ["lz4", "blosclz", "zstd", "zlib"]


@pytest.fixture
def _all_chunks_are_large(monkeypatch):
    monkeypatch.setattr(chunks, "LARGE_CHUNK_BYTES", 0)
    monkeypatch.setattr(blosc_blocks, "BATCH_BYTES", 150_000)


def shuffled_blocks(data, rng):
    """The same frame with its blocks in another order, as a threaded writer leaves them."""
    flags, _, size, block_size = struct.unpack_from("<BBii", data, 2)
    if flags & 2:
        return data
    starts = np.frombuffer(data, "<i4", -(-size // block_size), 16).tolist()
    edges = sorted([*starts, len(data)])
    table, body = np.empty(len(starts), "<i4"), bytearray()
    for block in rng.permutation(len(starts)):
        table[block] = edges[0] + len(body)
        body += data[starts[block] : edges[edges.index(starts[block]) + 1]]
    return data[:16] + table.tobytes() + body


@pytest.mark.usefixtures("_all_chunks_are_large")
@pytest.mark.parametrize("seed", range(40))
def test_random_frames(tmp_path, monkeypatch, seed):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(blosc_blocks, "WHOLE_CHUNK_BYTES", int(rng.choice([0, 0, 1 << 30])))
    dtype = np.dtype(rng.choice(["u1", ">i2", "f4", "f8", "c16", "U3", "U80"]))
    shape = [(90_001,), (301, 293), (3, 30_011), (30_011, 3), (23, 61, 67)][seed % 5]
    shape = tuple(n // 8 + 2 for n in shape) if dtype.kind == "U" else shape
    values = rng.poisson(0.3, shape).astype(dtype)
    options = {
        "cname": str(rng.choice(COMPRESSORS)),
        "clevel": int(rng.choice([0, 1, 1, 3])),
        "shuffle": int(rng.integers(3)),
        "blocksize": int(rng.choice([0, 256, 3000, 8192])),
    }
    size, order = tuple(n * 3 // 4 + 1 for n in shape), str(rng.choice(["C", "F"]))
    write(tmp_path, values, 2, chunks=size, order=order, compressors=numcodecs.Blosc(**options))
    for file in (tmp_path / "a").glob("[0-9]*") if seed % 2 else ():
        file.write_bytes(shuffled_blocks(file.read_bytes(), rng))
    assert_selections_match(open_store(tmp_path)["a"], values, rng)


@pytest.mark.usefixtures("_all_chunks_are_large")
@pytest.mark.parametrize("shards", [None, (400, 300)])
@pytest.mark.parametrize("zipped", [False, True])
def test_blocks_in_shards_and_archives_with_absent_chunks(tmp_path, shards, zipped):
    rng = np.random.default_rng(0)
    values = rng.poisson(1, (900, 300)).astype("f4")
    values[200:800] = 0
    blosc = codecs.BloscCodec(blocksize=4096)
    write(path := tmp_path / "s", values, chunks=(200, 300), shards=shards, compressors=blosc)
    source = shutil.make_archive(path, "zip", path) if zipped else path
    assert_selections_match(open_store(source)["a"], values, rng, 10)
    with pytest.warns(CellxrWarning, match="incomplete"):
        read(open_store(source, expect_all_chunks=["a"])["a"], [500], [1])


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    """One chunk of 64 MB, in blocks of 256 KiB as the Human Cell Atlas has them."""
    values = np.tile(np.random.default_rng(0).poisson(0.1, (250, 4000)).astype("f4"), (16, 1))
    values[:, 0] = np.arange(4000)
    path = tmp_path_factory.mktemp("large")
    write(path, values, 2, chunks=values.shape, compressors=numcodecs.Blosc(blocksize=1 << 16))
    return path, values


def test_one_row_moves_little(large, http_server):
    path, values = large
    array = open_store(http_server.put(path))["a"]
    http_server.reset()
    np.testing.assert_array_equal(read(array, [1234], range(4000))[0], values[1234])
    assert http_server.requests == 2
    assert http_server.bytes_sent < 0.02 * (path / "a/0.0").stat().st_size
    assert read(array, [3999], [0]) == 3999
    assert http_server.requests == 3
    assert (array.scan_axis, array.grain) == (0, (66, 4000))


@pytest.mark.parametrize("columns", [np.arange(4000), np.arange(0, 4000, 8)])
def test_memory_is_the_result_and_a_few_blocks(large, columns):
    path, values = large
    array = open_store(path)["a"]
    tracemalloc.start()
    with set_options(threads=2):
        result = read(array, range(4000), columns)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < result.nbytes + 12e6
    assert np.array_equal(result, values[:, columns])


@pytest.mark.parametrize(
    ("offset", "value"), [(0, 0), (4, 100), (8, 0), (8, -1), (12, 2**31 - 1), (16, -5), (20, 2**30)]
)
def test_damaged_header_or_table(large, tmp_path, offset, value):
    shutil.copytree(large[0], tmp_path / "s")
    with (tmp_path / "s/a/0.0").open("r+b") as file:
        file.seek(offset)
        file.write(struct.pack("<i", value))
    with pytest.raises(FormatError, match=r"a: chunk \(0, 0\) "):
        read(open_store(tmp_path / "s")["a"], [1], [1])


def test_cut_chunk_is_refused_even_where_it_is_whole(large, tmp_path):
    shutil.copytree(large[0], tmp_path / "s")
    os.truncate(tmp_path / "s/a/0.0", 100_000)
    with pytest.raises(FormatError, match="is cut"):
        read(open_store(tmp_path / "s")["a"], [1], [1])


def mutated(data, rng, reach):
    data = bytearray(data)
    for at in rng.integers(0, reach, rng.integers(1, 4)):
        data[at] = rng.choice([0, 255, data[at] ^ 1 << rng.integers(8), rng.integers(256)])
    return bytes(data[: rng.integers(len(data))] if rng.random() < 0.1 else data)


@pytest.mark.fuzz
@pytest.mark.parametrize("name", COMPRESSORS)
def test_fuzz_blosc_frames(name):
    """What we accept, Blosc decodes to the same bytes from the whole frame."""
    rng = np.random.default_rng(0)
    values = rng.poisson(0.05, 50_001).astype("i4")
    sound = numcodecs.Blosc(name, blocksize=16384).encode(values)
    outcomes = set()
    for _ in range(ROUNDS):
        data = mutated(sound, rng, rng.choice([16, 80, len(sound)]))
        try:
            frame = Frame(Header.parse(data, values.nbytes, len(data)), data)
            blocks = [(n, n + 1) for n in range(len(frame.starts))]
            parts = [frame.decode(*block, data[slice(*frame.span(*block))]) for block in blocks]
        except FormatError:
            outcomes.add("refused")
        else:
            outcomes.add("decoded")
            assert b"".join(parts) == numcodecs.Blosc().decode(data)
    assert outcomes == {"refused", "decoded"}


@pytest.mark.fuzz
@pytest.mark.parametrize("at_end", [False, True])
def test_fuzz_shard_index(at_end):
    rng = np.random.default_rng(0)
    sound = np.array([[64, 100], [2**64 - 1] * 2, [164, 0], [200, 700]], "<u8").tobytes()
    sharding = Sharding((4,), (0,), "<u8", has_checksum=False, index_at_end=at_end)
    low, high = (0, 1000 - 64) if at_end else (64, 1000)
    for _ in range(ROUNDS):
        data = mutated(sound, rng, 64).ljust(64, b"\0")
        entries = [list(entry) for entry in struct.iter_unpack("<QQ", data)]
        expected = [[0, ABSENT] if entry == [2**64 - 1] * 2 else entry for entry in entries]
        if all(size == ABSENT or low <= start <= high - size for start, size in expected):
            assert parse_index(data, 1000, sharding).tolist() == expected
        else:
            with pytest.raises(FormatError):
                parse_index(data, 1000, sharding)
