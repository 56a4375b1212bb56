"""Compares our HDF5 reader with h5py."""

import h5py
import hdf5plugin
import numpy as np
from cellxr._array.runs import Runs
from cellxr._source.file import BufferFile
from cellxr._source.local import LocalFile
from cellxr._storage.hdf5 import open_hdf5
from cellxr._storage.hierarchy import Group

#: Those that libhdf5 or its plugins undo for us.
FOREIGN_FILTERS = {
    "scale-offset": {"scaleoffset": 0},
    "szip": {"compression": "szip", "shuffle": True},
    "bitshuffle": dict(hdf5plugin.Bitshuffle()),
    "blosc2": dict(hdf5plugin.Blosc2()),
    "bzip2": {**hdf5plugin.BZip2(), "fletcher32": True},
    "lz4": dict(hdf5plugin.LZ4()),
}


def open_path(path):
    return open_hdf5(LocalFile(path))


def open_bytes(data):
    return open_hdf5(BufferFile(bytes(data), "sample.h5"))


def assert_same_file(path):
    with h5py.File(path, "r") as theirs:
        assert_same_node(open_path(path), theirs)


def assert_same_node(ours, theirs):
    assert list(ours.attrs) == list(theirs.attrs)
    for name, value in theirs.attrs.items():
        assert_same_values(ours.attrs[name], value, theirs.file)
    if isinstance(theirs, h5py.Group):
        assert isinstance(ours, Group)
        names = [name for name in theirs if not isinstance(theirs[name], h5py.Datatype)]
        assert list(ours) == names
        for name in names:
            assert_same_node(ours[name], theirs[name])
    elif theirs.shape is None:
        assert ours.is_null
    else:
        values = ours.load()
        assert (values.shape, values.dtype) == (ours.shape, ours.dtype)
        assert values.flags.writeable
        assert_same_values(values, theirs[...], theirs.file)


def assert_same_values(ours, theirs, file=None):
    if isinstance(theirs, h5py.Empty):
        assert ours is None
    elif isinstance(theirs, h5py.Reference):
        assert f"/{ours.name}" == file[theirs].name if theirs else ours is None
    elif isinstance(theirs, bytes | str):
        assert type(ours) is str
        assert ours == (theirs.decode() if isinstance(theirs, bytes) else theirs)
    elif theirs.dtype.names:
        assert ours.dtype.names == theirs.dtype.names
        for name in theirs.dtype.names:
            assert_same_values(ours[name], theirs[name], file)
    elif theirs.dtype.kind in "OS":
        assert (ours.shape, ours.dtype) == (theirs.shape, object)
        for mine, other in zip(ours.flat, theirs.flat, strict=True):
            assert_same_values(mine, other, file)
    else:
        assert type(ours) is type(theirs)
        assert (ours.shape, ours.dtype) == (theirs.shape, theirs.dtype.newbyteorder("="))
        np.testing.assert_array_equal(ours, theirs)


def assert_same_selections(array, expected, rng, rounds=4):
    for _ in range(rounds):
        picks = [np.flatnonzero(rng.random(n) < rng.choice([0.05, 0.5, 1])) for n in expected.shape]
        values = array.read(tuple(map(Runs.from_indices, picks)))
        assert_same_values(values, expected[np.ix_(*picks)])


def write_sample(group):
    """A little of every structure of the format."""
    values = np.arange(600, dtype="i4").reshape(20, 30)
    group["flat"] = values
    group.create_dataset("gzip", data=values, chunks=(2, 4), compression=1, shuffle=True)
    group.create_dataset("grows", data=values, chunks=(4, 6), maxshape=(None, 30), fillvalue=1)
    group.create_dataset("free", data=values, chunks=(8, 8), maxshape=(None, None), fletcher32=True)
    group["labels"] = [f"cell {i}" for i in range(50)]
    group["table"] = np.array([(b"a", True, [1, 2])], [("s", "S3"), ("b", "?"), ("v", "f4", 2)])
    many = group.create_group("many", track_order=True)
    for i in range(10):
        many.attrs[f"a{i}"] = [str(i), i / 2][i % 2]
        many[f"link{i}"] = h5py.SoftLink(group["table"].name)
    group["flat"].attrs["labels"] = group["labels"].ref
