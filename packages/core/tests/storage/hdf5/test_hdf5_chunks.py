import zlib

import h5py
import hdf5plugin
import numpy as np
import pytest
from cellxr._array.runs import Runs
from cellxr._base.errors import FormatError
from cellxr._source.file import BufferFile
from cellxr._storage.hdf5 import open_hdf5
from h5py import h5d, h5p
from support.hdf5 import FOREIGN_FILTERS, assert_same_file, assert_same_selections, open_path

OWN_FILTERS = {
    "none": {},
    "gzip": {"compression": 1},
    "shuffle": {"shuffle": True},
    "checked": {"compression": 1, "shuffle": True, "fletcher32": True},
    "lzf": {"compression": "lzf"},
    "blosc": dict(hdf5plugin.Blosc("zstd")),
    "zstd": {**hdf5plugin.Zstd(), "fletcher32": True},
}


def early_allocation():
    properties = h5p.create(h5p.DATASET_CREATE)
    properties.set_alloc_time(h5d.ALLOC_TIME_EARLY)
    return properties


def write_random_dataset(file, name, rng):
    shape = rng.integers(1, 30, rng.integers(1, 4)).tolist()
    chunks = shape if rng.random() < 0.15 else [rng.integers(1, n + 1) for n in shape]
    dataset = file.create_dataset(
        name,
        shape,
        rng.choice(["u1", ">i2", "<f4", ">f8"]),
        chunks=tuple(chunks),
        maxshape=[rng.choice([n, n, n + 9, None]) for n in shape],
        fillvalue=rng.choice([None, 7]),
        dcpl=early_allocation() if rng.random() < 0.25 else None,
        **OWN_FILTERS[rng.choice(["none", "none", "gzip", "checked"])],
    )
    for _ in range(rng.integers(0, 8)):
        box = tuple(slice(*sorted(rng.choice(n + 1, 2, replace=False))) for n in shape)
        dataset[box] = rng.integers(0, 100, dataset[box].shape)
    if rng.random() < 0.3:
        dataset.resize([rng.integers(1, n + 1) for n in shape])


@pytest.mark.parametrize("seed", range(3))
def test_random_shapes_indexes_and_missing_chunks(create, path, seed):
    rng = np.random.default_rng(seed)
    with create() as file:
        for i in range(30):
            write_random_dataset(file, str(i), rng)
    assert_same_file(path)
    root = open_path(path)
    with h5py.File(path) as file:
        for name, dataset in file.items():
            assert_same_selections(root[name], dataset[...], rng, rounds=2)


@pytest.mark.parametrize("maxshape", [None, (None, 90), (90, None), (None, None)])
@pytest.mark.parametrize("shuffle", [False, True])
def test_deep_and_paged_indexes_with_gaps(create, path, rng, maxshape, shuffle):
    with create() as file:
        dataset = file.create_dataset(
            "a", (90, 90), "i2", chunks=(1, 1), maxshape=maxshape, shuffle=shuffle, fillvalue=-1
        )
        for row in rng.permutation([*range(3, 20), *range(46, 90)]):
            dataset[row, 2:] = rng.integers(0, 999, 88)
        dataset.resize((85, 80))
        expected = dataset[...]
    array = open_path(path)["a"]
    assert_same_selections(array, expected, rng, rounds=1)
    np.testing.assert_array_equal(array.load(), expected)


def test_paged_blocks_of_an_extensible_array(path):
    written = np.array([0, 5, 300, 131_100, 140_000, 140_001, 300_000, 599_999])
    with h5py.File(path, "w", libver="latest") as file:
        dataset = file.create_dataset("a", (600_000,), "i4", chunks=(1,), maxshape=(None,))
        for i in written:
            dataset[i] = i + 1
    wanted = np.union1d(written, np.arange(0, 600_000, 701))
    values = open_path(path)["a"].read((Runs.from_indices(wanted),))
    np.testing.assert_array_equal(values, np.where(np.isin(wanted, written), wanted + 1, 0))


@pytest.mark.parametrize("name", [*OWN_FILTERS, *FOREIGN_FILTERS])
def test_filters(create, path, rng, name):
    values = rng.poisson(0.3, (130, 70)).astype("i4")
    values[:40] = rng.integers(0, 1 << 30, (40, 70))  # optional filters give up on these
    with create(userblock_size=512) as file:
        options = (OWN_FILTERS | FOREIGN_FILTERS)[name]
        file.create_dataset("g/a", data=values, chunks=(20, 32), **options)
        file["link"] = h5py.SoftLink("g")
    assert_same_file(path)
    assert_same_selections(open_path(path)["link/a"], values, rng)


def test_text_behind_a_foreign_filter(path):
    table = np.array([("é".encode(), 1), (b"b", 2)] * 50, [("name", "S2"), ("n", ">i4")])
    with h5py.File(path, "w") as file:
        file.create_dataset("table", data=table, **hdf5plugin.BZip2())
        file.create_dataset("text", data=table["name"], **hdf5plugin.BZip2())
    assert_same_file(path)


@pytest.mark.parametrize("size", [1, 3, 721, 300_001])
@pytest.mark.parametrize("byte", [0, 255, None])
def test_fletcher32(path, rng, size, byte):
    values = rng.integers(0, 256, size, "u1") if byte is None else np.full(size, byte, "u1")
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=values, chunks=(size,), fletcher32=True)
    assert_same_file(path)


@pytest.mark.parametrize("shape", [(8,), (24,)])
def test_filter_masks(create, path, shape):
    values = np.arange(shape[0], dtype="<i4")
    with create() as file:
        dataset = file.create_dataset("a", data=values, chunks=(8,), shuffle=True, compression=1)
        dataset.id.write_direct_chunk((0,), values[:8].tobytes(), filter_mask=0b11)
        if len(values) > 8:
            dataset.id.write_direct_chunk((8,), zlib.compress(values[8:16]), filter_mask=0b01)
    np.testing.assert_array_equal(open_path(path)["a"].load(), values)


@pytest.mark.parametrize("number", [510, 511, 40_000])
def test_unknown_filter_is_named(path, number):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", (4,), "i4", compression=number, allow_unknown_filter=True)
    with pytest.raises(FormatError, match=f"a: .*unknown HDF5 filter {number}"):
        open_path(path)["a"]


def test_compact_contiguous_and_unallocated(create, path, rng):
    compact = h5p.create(h5p.DATASET_CREATE)
    compact.set_layout(h5d.COMPACT)
    values = rng.random((40, 30)).astype(">f8")
    with create() as file:
        file.create_dataset("compact", data=values, dcpl=compact)
        file["contiguous"] = values
        file.create_dataset("unallocated", (4, 5), ">i4", fillvalue=9)
    assert_same_file(path)
    for name in ("compact", "contiguous"):
        assert_same_selections(open_path(path)[name], values, rng)


class RoundTrips(BufferFile):
    """Records the number of ranges in each call for structure."""

    def __init__(self, data):
        super().__init__(data)
        self.calls = []

    def read(self, offset, size):
        self.calls.append(1)
        return super().read(offset, size)

    def read_many(self, offsets, sizes):
        self.calls.append(len(offsets))
        return super().read_many(offsets, sizes)


def test_only_needed_nodes_are_read_a_level_at_a_time(path):
    with h5py.File(path, "w") as file:
        file.create_dataset("a", data=np.arange(10_000), chunks=(1,))
    file = RoundTrips(path.read_bytes())
    chunks = open_hdf5(file)["a"]._items
    for expected in ([1, 2, 3], []):
        file.calls.clear()
        chunks._locate(np.array([[0], [1], [500], [9_999]]))
        assert file.calls == expected
