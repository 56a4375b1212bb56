import os
import re
import struct
import tracemalloc
import zlib

import h5py
import hdf5plugin
import numpy as np
import pytest
from cellxr._array.runs import Runs
from cellxr._base.errors import CellxrError, FormatError
from cellxr._storage.hierarchy import Group
from support.hdf5 import open_bytes, open_path, write_sample

ROUNDS = int(os.environ.get("CELLXR_FUZZ_ROUNDS", "300")) // 10
#: In a node of the B-tree of a 1-D dataset: where entries start, and their size.
NODE_HEAD, ENTRY = 24, 32
ROOT_HEADER = 48


def read_everything(node):
    """Each value by its path, or the error that stands in its place."""
    found = {}

    def attempt(key, action):
        try:
            found[key] = action()
        except CellxrError as error:
            assert error.file == "sample.h5"  # noqa: PT017
            found[key] = error
            return None
        return found[key]

    def visit(node):
        for name in attempt((node.name, "attribute names"), lambda: list(node.attrs)) or ():
            attempt((node.name, "attribute", name), lambda name=name: node.attrs[name])
        if not isinstance(node, Group):
            attempt((node.name, "values"), node.load)
            return
        for name in attempt((node.name, "names"), lambda: list(node)) or ():
            child = attempt((node.name, "child", name), lambda name=name: node[name])
            if child is not None:
                visit(child)

    visit(node)
    return found


def mutated(data, rng, positions):
    data = bytearray(data)
    for position in rng.choice(positions, rng.integers(1, 12)):
        flipped = data[position] ^ 1 << rng.integers(8)
        data[position] = rng.choice([0, 255, flipped, flipped, rng.integers(256)])
    return data


@pytest.mark.fuzz
def test_mutations_give_values_or_our_errors(create, path, rng):
    with create() as file:
        write_sample(file)
        for name, options in [("lzf", {"compression": "lzf"}), ("blosc", hdf5plugin.Blosc())]:
            file.create_dataset(name, data=np.arange(400) % 7, **options)
    data = path.read_bytes()
    read_everything(open_bytes(data))
    # Most of a file is unused zeros; the high bytes of fields lie just after bytes in use.
    positions = np.flatnonzero(np.convolve(np.frombuffer(data, "u1") > 0, np.ones(5))[: len(data)])
    refused = 0
    tracemalloc.start()
    try:
        for _ in range(ROUNDS):
            try:
                found = read_everything(open_bytes(mutated(data, rng, positions)))
            except CellxrError as error:
                assert error.file == "sample.h5"  # noqa: PT017
                continue
            refused += any(isinstance(value, CellxrError) for value in found.values())
        assert tracemalloc.get_traced_memory()[1] < 1 << 30
    finally:
        tracemalloc.stop()
    assert refused > ROUNDS // 4


@pytest.mark.fuzz
@pytest.mark.parametrize("count", [40, 150])
def test_no_changed_byte_of_a_chunk_tree_hides_a_chunk(path, rng, count):
    values = np.arange(1, 4 * count + 1)
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=values, chunks=(4,), compression=1)
    data = path.read_bytes()
    nodes = [i for i in range(len(data)) if data.startswith(b"TREE\1", i)]
    heads = [node + i for node in nodes for i in range(5, 8)]
    ends = [node + NODE_HEAD + ENTRY * (data[node + 6] + 1) for node in nodes]
    bodies = np.concatenate([np.arange(*extent) for extent in zip(nodes, ends, strict=True)])
    for position in [*heads * 4, *rng.choice(bodies, ROUNDS)]:
        changed = bytearray(data)
        changed[position] = rng.choice([max(data[position] - 1, 0), rng.integers(256)])
        try:
            loaded = open_bytes(changed)["a"].load()
        except FormatError as error:
            assert error.file == "sample.h5"  # noqa: PT017
            continue
        np.testing.assert_array_equal(loaded, values)


@pytest.mark.parametrize("count", [40, 150])
def test_a_node_that_lost_its_last_entry(path, count):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=np.arange(4 * count), chunks=(4,))
    data = path.read_bytes()
    for node in re.finditer(b"TREE\1", data):
        changed = bytearray(data)
        changed[node.start() + 6] -= 1
        with pytest.raises(FormatError, match="chunk index is damaged"):
            open_bytes(changed)["a"].load()


@pytest.mark.parametrize("shift", [-4, 4])
def test_a_moved_key_does_not_hide_the_one_chunk_that_is_read(path, shift):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=np.arange(1, 601), chunks=(4,))
    data = bytearray(path.read_bytes())
    second_key = data.index(b"TREE\1\1") + NODE_HEAD + ENTRY + 8
    (start,) = struct.unpack_from("<Q", data, second_key)
    struct.pack_into("<Q", data, second_key, start + shift)
    misrouted = min(start, start + shift)
    with pytest.raises(FormatError, match=r"a: the HDF5 chunk index is damaged"):
        open_bytes(data)["a"].read((Runs.span(misrouted, misrouted + 1),))


@pytest.mark.parametrize(
    "signature",
    [b"OHDR", b"BTHD", b"BTLF", b"FRHP", b"FHDB", b"FAHD", b"FADB", b"EAHD", b"EAIB", b"EADB"],
)
def test_checksums_of_structure_are_verified(path, signature):
    with h5py.File(path, "w", libver="latest") as file:
        write_sample(file)
    data = bytearray(path.read_bytes())
    for match in re.finditer(signature, bytes(data)):
        data[match.start() + 20] ^= match.start() > ROOT_HEADER
    errors = [v for v in read_everything(open_bytes(data)).values() if isinstance(v, FormatError)]
    assert errors
    assert all("checksum" in error.problem for error in errors)


def test_a_symbol_node_that_lost_a_name(path):
    with h5py.File(path, "w") as file:
        file["a"], file["b"] = 1, 2
    data = path.read_bytes().replace(b"SNOD\1\0\2", b"SNOD\1\0\1")
    with pytest.raises(FormatError, match="lost names"):
        list(open_bytes(data))


@pytest.mark.parametrize("options", [{"fletcher32": True}, {"compression": 1}])
def test_a_chunk_that_fails_its_checksum(create, path, options):
    with create() as file:
        dataset = file.create_dataset("a", data=np.arange(100), chunks=(50,), **options)
        chunk = dataset.id.get_chunk_info(1)
    data = bytearray(path.read_bytes())
    data[chunk.byte_offset + chunk.size // 2] ^= 1
    with pytest.raises(FormatError, match=r"a: chunk \(1,\) .*checksum"):
        open_bytes(data)["a"].load()


@pytest.mark.parametrize("size", [39, 41, 10_000_000])
def test_a_chunk_that_decodes_to_the_wrong_size(create, path, size):
    with create() as file:
        dataset = file.create_dataset("a", (10,), "i4", compression=1)
        dataset.id.write_direct_chunk((0,), zlib.compress(bytes(size)))
    with pytest.raises(FormatError, match=r"a: chunk \(0,\)"):
        open_path(path)["a"].load()


@pytest.mark.parametrize(("length", "chunks"), [(1 << 28, None), (1 << 40, (9,)), (1 << 20, (1,))])
def test_a_shape_far_beyond_the_file_is_read_only_in_parts(path, length, chunks):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", (length,), "i8", chunks=chunks, fillvalue=3)
    array = open_path(path)["a"]
    assert array.read((Runs.span(length - 2, length),)).tolist() == [3, 3]
    with pytest.raises(CellxrError, match="far more than a file of"):
        array.load()
