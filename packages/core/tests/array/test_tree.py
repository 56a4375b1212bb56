"""Random expression trees give NumPy's answer, whole and block by block."""

import pickle

import numpy as np
import scipy.sparse as sp
from cellxr._array.array import walk
from cellxr._array.blocks import blocks
from cellxr._array.joined import placed
from cellxr._array.positions import as_indices
from cellxr.plugin import as_array, concatenate
from hypothesis import given, settings
from hypothesis import strategies as st


def dense(values):
    return values.toarray() if sp.issparse(values) else values


def leaf(rng, shape):
    values = rng.poisson(0.7, shape).astype(rng.choice(["int16", "float32"]))
    return as_array([sp.csr_array, sp.csc_array, np.asarray][rng.integers(3)](values)), values


def step(rng, array, values):
    axis = int(rng.integers(2))
    length, before = values.shape[axis], (slice(None),) * axis
    match rng.integers(5):
        case 0:
            return array.T, values.T
        case 1:
            key = slice(*rng.integers(-length - 1, length + 2, 2), rng.choice([1, 2, -1]))
            return array.select(*before, key), values[(*before, key)]
        case 2:
            key = rng.integers(0, max(length, 1), rng.integers(12) * (length > 0))
            return array.select(*before, key), values.take(key, axis)
        case 3:
            other, more = leaf(rng, np.where(np.arange(2) == axis, rng.integers(6), values.shape))
            return concatenate([other, array], axis), np.concatenate([more, values], axis)
    places = rng.permutation(length + 3)[:length]
    wider = np.zeros(np.where(np.arange(2) == axis, length + 3, values.shape), values.dtype)
    wider[(*before, places)] = values
    return placed(array, axis, places, length + 3), wider


@settings(max_examples=150)
@given(seed=st.integers(0, 10**6), budget=st.sampled_from([1, 60, 10**6]))
def test_random_trees(seed, budget):
    rng = np.random.default_rng(seed)
    array, values = leaf(rng, (7, 6))
    for _ in range(rng.integers(1, 7)):
        array, values = step(rng, array, values)
    loaded = pickle.loads(pickle.dumps(array)).load()
    assert sp.issparse(loaded) == array.is_sparse
    np.testing.assert_array_equal(dense(loaded), values, strict=True)
    for in_order in (True, False):
        total = np.zeros(values.shape)
        for block in blocks(array, budget, in_order=in_order):
            total[np.ix_(*map(as_indices, block.places))] += dense(block.array.load())
        np.testing.assert_array_equal(total, values)


def test_a_selection_holds_only_the_leaves_that_it_needs():
    leaves = [as_array(np.full((10, 2), number)) for number in range(50)]
    part = concatenate(leaves).T.select(slice(None), [495, 3, 490]).T
    assert [node for node in walk(part) if node in leaves] == [leaves[0], leaves[49]]
    assert part.load()[:, 0].tolist() == [49, 0, 49]
