"""Stores written by zarr-python, and ways to compare what we read from them."""

import json

import numpy as np
import pytest
import zarr
from cellxr._array.runs import Runs
from cellxr._source.locate import locate
from cellxr._storage.zarr import open_zarr

#: zarr-python's advice to writers about data types and codecs outside the specification.
quiet_writer = pytest.mark.filterwarnings("ignore:::zarr", "ignore::zarr.errors.ZarrUserWarning")


def write(path, values, version=3, name="a", **options):
    group = zarr.open_group(path, mode="a", zarr_format=version)
    options = {"dtype": values.dtype, "shape": values.shape, **options}
    array = group.create_array(name, overwrite=True, **options)
    if values.size:
        array[...] = values
    return array


def open_store(source, storage_options=None, **options):
    return open_zarr(locate(str(source), storage_options).folder, **options)


def edit(path, **fields):
    path.write_text(json.dumps({**json.loads(path.read_text()), **fields}))


def read(array, *indices):
    return array.read(tuple(Runs.from_indices(np.asarray(part)) for part in indices))


def random_indices(rng, length):
    match rng.integers(4):
        case 0:
            return np.arange(length)
        case 1:
            return np.arange(*np.sort(rng.integers(0, length + 1, 2)))
        case 2:
            return np.unique(rng.integers(0, length, 2)) if length else np.arange(0)
    return np.flatnonzero(rng.random(length) < rng.random())


def assert_selections_match(array, expected, rng, rounds=4):
    assert array.shape == expected.shape
    np.testing.assert_array_equal(array.load(), expected)
    for _ in range(rounds if expected.ndim else 0):
        indices = [random_indices(rng, length) for length in expected.shape]
        values = read(array, *indices)
        assert values.dtype == array.dtype
        np.testing.assert_array_equal(values, expected[np.ix_(*indices)])
