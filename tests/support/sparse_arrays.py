"""Random sparse arrays, each with the dense array that it stands for."""

import numpy as np
from cellxr import SparseArray
from scipy import sparse

DTYPES = ["bool", "int8", "uint8", "uint16", "int32", "int64", "float16", "float32", "float64"]
DTYPES += ["complex128"]


def pick(rng, choices):
    return choices[rng.integers(len(choices))]


def random_values(rng, shape, dtype):
    dtype = np.dtype(dtype)
    if dtype.kind == "b":
        return rng.random(shape) < 0.7
    if dtype.kind in "iu":
        return rng.integers(0 if dtype.kind == "u" else -120, 120, shape).astype(dtype)
    # Multiples of a half add up exactly in any order, even in float16.
    values = (rng.integers(-6, 7, shape) / 2).astype(dtype)
    if dtype.kind == "c":
        return values + 1j * rng.integers(-2, 3, shape)
    if rng.random() < 0.4:
        odd = rng.choice([np.nan, np.nan, np.inf, -np.inf, -0.0], shape)
        values = np.where(rng.random(shape) < 0.2, odd, values).astype(dtype)
    return values


def random_pair(rng, shape=None, dtype=None):
    """Either layout, stored zeros, and a fill that is zero, constant, by row, by column or both."""
    shape = shape or tuple(pick(rng, [0, 1, 1, *[2, 3, 4, 5, 7] * 3]) for _ in range(2))
    dtype = np.dtype(dtype or pick(rng, DTYPES))
    values = random_values(rng, shape, dtype)
    kept = rng.random(shape) < pick(rng, [0, 0.2, 0.2, 0.5, 0.5, 1])
    entries = values[kept].astype("float32" if dtype == "float16" else dtype)
    matrix = sparse.coo_array((entries, kept.nonzero()), shape).asformat(pick(rng, ["csr", "csc"]))
    fill = pick(rng, [0, 0, *random_values(rng, 1, dtype), np.nan if dtype.kind == "f" else 1])
    array = SparseArray(matrix, fill).astype(dtype, copy=False)
    dense = np.where(kept, values, dtype.type(fill))
    for line in ((shape[0], 1), (1, shape[1])):
        if rng.random() < 0.3:
            keep, other = rng.random(line) < 0.6, random_values(rng, line, dtype)
            array, dense = np.where(keep, array, other), np.where(keep, dense, other)
    return array, dense


def assert_same(actual, expected, *, exact=True):
    actual, expected = np.asarray(actual), np.asarray(expected)
    if exact or expected.dtype.kind not in "fc":
        np.testing.assert_array_equal(actual, expected, strict=True)
    else:
        tolerance = 8 * np.finfo(expected.dtype).resolution
        np.testing.assert_allclose(actual, expected, tolerance, tolerance, strict=True)


def check(func, arrays, denses, *, exact=True):
    """`func` gives NumPy's values and dtype, or NumPy's kind of error. Returns our result."""
    try:
        expected = func(*denses)
    except (TypeError, ValueError, IndexError, OverflowError) as error:
        try:
            func(*arrays)
        except type(error):
            return None
        raise AssertionError(f"NumPy raises {error!r}, and we do not") from None
    actual = func(*arrays)
    assert_same(actual, expected, exact=exact)
    return actual
