"""Seeded property tests: every result is NumPy's on the dense array."""

import operator
from functools import partial

import numpy as np
import pytest
from cellxr import SparseArray
from cellxr._sparse import matrix_of
from scipy import sparse
from support.sparse_arrays import DTYPES, assert_same, check, pick, random_pair, random_values

pytestmark = [
    pytest.mark.usefixtures("small_blocks"),
    pytest.mark.filterwarnings("ignore::RuntimeWarning"),
]
ROUNDS = 60


def random_index(rng, length):
    def bound():
        return pick(rng, [None, int(rng.integers(-length - 2, length + 3))])

    def positions(*shape):
        return rng.integers(-length, length, shape)

    if not length:
        return pick(rng, [slice(None), slice(bound(), bound()), [], np.zeros(0, bool)])

    return pick(
        rng,
        [
            slice(None),
            slice(bound(), bound(), pick(rng, [None, 2, -1, -3])),
            int(positions()),
            positions(),
            positions(3),
            positions(rng.integers(6)).tolist(),
            positions(3, 1),
            positions(1, 3),
            positions(pick(rng, [0, 2]), 1),
            positions(2, 3),
            np.broadcast_to(positions(3), (3, 3)),
            rng.random(length) < 0.5,
        ],
    )


def test_any_index(rng):
    for _ in range(8 * ROUNDS):
        array, dense = random_pair(rng)
        for _ in range(4):
            key = [random_index(rng, length) for length in dense.shape][: pick(rng, [1, 2, 2, 2])]
            for extra in (None, Ellipsis):
                if rng.random() < 0.2:
                    key.insert(rng.integers(len(key) + 1), extra)
            check(operator.itemgetter(tuple(key)), [array], [dense])


def test_rows_crossed_with_columns_stay_sparse_and_canonical(rng):
    for _ in range(ROUNDS):
        array, dense = random_pair(rng, (5, 6))
        rows, columns = (rng.integers(n, size=rng.integers(8)) for n in dense.shape)
        for key in (np.ix_(rows, columns), (rows, ...), np.s_[::-1, columns], np.s_[1:4, ::-2]):
            result = check(operator.itemgetter(key), [array], [dense])
            assert isinstance(result, SparseArray)
            stored = matrix_of(result).stored
            assert type(stored)(stored).has_canonical_format


def test_kinds_of_index_result(rng):
    array, dense = random_pair(rng, (4, 5), "int32")
    assert type(array[1]) is type(array[[0, 1], [2, 3]]) is type(array[1, 2, ...]) is np.ndarray
    assert type(array[1, 2]) is np.int32
    assert_same(array[array > 0], dense[dense > 0])
    for key in (4, -5, [0, 4], (0, [-6]), 1.5, "a", (0, 0, 0), (..., ...), np.ones(3, bool), True):
        check(operator.itemgetter(key), [array], [dense])


@pytest.mark.parametrize(
    "name",
    [
        "sum",
        "nansum",
        "mean",
        "nanmean",
        "var",
        "nanvar",
        "std",
        "nanstd",
        "min",
        "nanmin",
        "max",
        "nanmax",
        "any",
        "all",
        "count_nonzero",
        "prod",
        "argmax",
        "median",
    ],
)
def test_reduction(rng, name):
    for _ in range(2 * ROUNDS):
        array, dense = random_pair(rng)
        options = {"axis": pick(rng, [None, 0, 1, -1, (0, 1), (0,)])}
        options["keepdims"] = pick(rng, [False, True])
        if name.endswith(("var", "std")):
            options["ddof"] = pick(rng, [0, 1, 3])
        if name.endswith("sum") and dense.dtype.kind in "biu":
            options["dtype"] = pick(rng, [None, None, "int8", "uint64", "float64", "bool"])
        elif name.endswith("sum") and dense.dtype.kind == "f":
            options["dtype"] = pick(rng, [None, "float32"])
        check(partial(getattr(np, name), **options), [array], [dense], exact=False)


@pytest.mark.parametrize("layout", ["csr", "csc"])
def test_sums_on_several_threads(rng, monkeypatch, layout):
    monkeypatch.setattr("cellxr._sparse.matrix.BLOCK_ENTRIES", 8)
    dense = random_values(rng, (40, 300), "float32") * (rng.random((40, 300)) < rng.random(300))
    dense[3], dense[5, 6] = 0, np.nan
    array = SparseArray(sparse.coo_array(dense).asformat(layout))
    for func in (np.sum, np.nansum):
        for axis in (0, 1, None):
            check(partial(func, axis=axis), [array], [dense])
    check(lambda matrix: matrix @ np.arange(300.0), [array], [dense], exact=False)


@pytest.mark.parametrize("axis", [0, 1])
def test_float32_is_added_in_64_bits(axis):
    line = np.float32([2**24] + [1] * 1000)
    array = SparseArray(sparse.csr_array(np.expand_dims(line, 1 - axis)))
    ones = np.ones_like(line)
    assert array.sum(axis) == (array @ ones if axis else ones @ array) == 2**24 + 1000


def test_numbers_stored_among_a_nan_fill_are_not_missing():
    array = SparseArray(sparse.csr_array([[0.0, 2.0]]), fill_value=np.nan)
    assert np.isnan(array).tolist() == [[True, False]]


def test_variance_keeps_its_digits_far_from_zero():
    array = SparseArray(sparse.csr_array([[0.0, 1.0, 2.0, 0.0]])) + 1e9
    assert array.var() == np.var([0, 1, 2, 0])


UNARY = [np.negative, np.abs, np.sqrt, np.log1p, np.exp, np.isnan, np.isfinite, np.logical_not]
UNARY += [np.reciprocal, np.signbit, np.real, np.imag, np.nan_to_num, np.copy, np.zeros_like]
UNARY += [np.ones_like, np.transpose, lambda x: x**2, lambda x: np.modf(x)[1], lambda x: x.round(1)]
UNARY += [lambda x: np.isin(x, [0, 1]), lambda x: x.clip(1), lambda x: x.clip(max=2)]
UNARY += [lambda x: 1 / (x * -1.0), lambda x: np.add(x, 1, dtype="complex64")]
BINARY = [np.add, np.subtract, np.multiply, np.true_divide, np.floor_divide, np.maximum]
BINARY += [np.greater, np.equal, np.not_equal, np.logical_and, np.bitwise_or, np.isclose]


def random_operand(rng, shape):
    dtype = pick(rng, DTYPES)
    kind = rng.integers(6)
    if kind == 0:
        return (pick(rng, [0, 2, -1, 300, 0.5, np.nan, np.inf, True, np.float32(3)]),) * 2
    if kind <= 2:
        part = pick(rng, [(), shape[1:], (shape[0], 1), (1, shape[1]), shape])
        return (np.asarray(random_values(rng, part, dtype)),) * 2
    return random_pair(rng, (shape[0], 1) if rng.random() < 0.1 else shape, dtype)


def test_functions_of_one_array_stay_sparse(rng):
    for _ in range(ROUNDS):
        array, dense = random_pair(rng)
        for func in UNARY:
            if dense.size:
                assert isinstance(check(func, [array], [dense], exact=False), SparseArray | None)


@pytest.mark.filterwarnings("ignore:Casting complex")
def test_astype(rng):
    for _ in range(ROUNDS):
        array, dense = random_pair(rng)
        array, dense = (np.abs(np.nan_to_num(x, posinf=1, neginf=1)) for x in (array, dense))
        for dtype in (*DTYPES, ">f8", str):
            check(operator.methodcaller("astype", dtype), [array], [dense])


@pytest.mark.parametrize("func", BINARY)
def test_functions_of_two_operands(rng, func):
    for _ in range(ROUNDS):
        first = random_pair(rng, tuple(rng.integers(1, 7, 2)))
        pairs = [first, random_operand(rng, first[1].shape)][:: pick(rng, [1, -1])]
        check(func, *zip(*pairs, strict=True))


@pytest.mark.parametrize("func", [np.where, np.clip])
def test_functions_of_three_operands(rng, func):
    for _ in range(3 * ROUNDS):
        first = random_pair(rng, tuple(rng.integers(1, 7, 2)))
        pairs = [first, *(random_operand(rng, first[1].shape) for _ in range(2))]
        if func is np.where:
            pairs = [pairs[number] for number in rng.permutation(3)]
        check(func, *zip(*pairs, strict=True))


def test_concatenate(rng):
    for _ in range(3 * ROUNDS):
        axis, shared = pick(rng, [0, 1]), int(rng.integers(5))
        shapes = [(int(rng.integers(5)), shared)[:: -1 if axis else 1] for _ in range(3)]
        arrays, denses = zip(*(random_pair(rng, shape) for shape in shapes), strict=True)
        mixed = [arrays[0], pick(rng, [arrays, denses])[1], arrays[2]]
        result = check(partial(np.concatenate, axis=axis), [mixed], [denses])
        assert isinstance(result, SparseArray)
        stored = matrix_of(result).stored
        assert type(stored)(stored).has_canonical_format


@pytest.mark.parametrize("func", [np.matmul, np.dot, partial(np.tensordot, axes=1)])
def test_products(rng, func):
    for _ in range(2 * ROUNDS):
        n, m, k = (int(length) for length in rng.integers(1, 6, 3))
        dtypes = [pick(rng, DTYPES) for _ in range(2)]
        if "complex128" in dtypes:  # BLAS builds disagree on complex products with infinities.
            dtypes = ["complex128", "int8"]
        (a, dense_a), (b, dense_b) = map(partial(random_pair, rng), [(n, m), (m, k)], dtypes)
        expected = np.einsum("ij,jk", dense_a, dense_b)
        for operands in ((a, b), (a, dense_b), (dense_a, b)):
            assert_same(func(*operands), expected, exact=False)
        assert_same(func(a, dense_b[:, 0]), expected[:, 0], exact=False)
        assert_same(func(dense_a[0], b), expected[0], exact=False)


@pytest.mark.parametrize(
    "subscripts",
    [
        "ij,j->i",
        "ij,i->j",
        "ij,j->ji",
        "ij,ij->i",
        "ij,ji->",
        "ij,kj->ki",
        "ij,jk",
        "ij,jkl->lik",
        "ij->j",
        "ij,j->",
        "ij,k->ik",
        "ij,i,j->",
        "ij,jk,k->i",
        "...j,...j->...",
        "...ij,...j->...i",
        "ij,ik->ijk",
        "ii->i",
        "ij,j->k",
    ],
)
def test_einsum(rng, subscripts):
    for _ in range(ROUNDS // 4):
        lengths = dict(zip("ijkl", rng.integers(1, 5, 4).tolist(), strict=True))
        pairs = []
        for labels in subscripts.partition("->")[0].split(","):
            labels = labels.replace("...ij", "ij").replace(
                "...", "" if "->...i" in subscripts else "i"
            )
            shape = tuple(lengths[label] for label in labels)
            dtype = pick(rng, ["bool", "int8", "uint16", "int64"])
            dense = random_values(rng, shape, dtype)
            pairs.append(random_pair(rng, shape, dtype) if len(shape) == 2 else (dense, dense))
        check(partial(np.einsum, subscripts), *zip(*pairs, strict=True))


def test_einsum_with_infinities(rng):
    for _ in range(ROUNDS):
        array, dense = random_pair(rng, (3, 4), "float64")
        vector = random_values(rng, 4, "float64")
        vector[0] = pick(rng, [1, np.inf])
        for subscripts in ("ij,j->i", "ij,j->"):
            expected = (dense * vector).sum(axis=1 if subscripts.endswith("i") else None)
            assert_same(np.einsum(subscripts, array, vector), expected)


@pytest.mark.parametrize(
    "func",
    [
        lambda x: x.cumsum(axis=1),
        lambda x: np.sort(x, axis=0),
        lambda x: np.stack([x, x]),
        lambda x: x.reshape(-1),
        lambda x: x.reshape(5, 4),
        lambda x: x.sum(axis=0, where=x > 0),
        lambda x: x.sum(axis=2),
        lambda x: x.max(initial=7),
        lambda x: x.sum(axis=1, out=np.empty(4)),
        lambda x: np.add.reduce(x),
        lambda x: np.add.accumulate(x),
        lambda x: x + np.ones((2, 4, 5)),
        lambda x: x + np.ones(4),
        lambda x: x @ np.ones(4),
        lambda x: np.where(x),
        lambda x: np.tensordot(x, x.T, axes=([0, 1], [1, 0])),
        lambda x: np.concatenate([x, x.T]),
        lambda x: x.take([3, -1], axis=1),
        lambda x: x.swapaxes(0, 1),
        lambda x: x.transpose(0, 1),
        lambda x: x.item(7),
        lambda x: x.item(-1),
        lambda x: x.item(1, 2),
        lambda x: x.tolist(),
        lambda x: list(x),
        lambda x: bool(x),
        lambda x: np.array_equal(x, x + 0),
        lambda x: np.allclose(x, x + 1),
        lambda x: np.full_like(x, 3, shape=(2,)),
        lambda x: np.asarray([1, 2], like=x),
    ],
)
def test_other_calls(rng, func):
    array, dense = random_pair(rng, (4, 5), "int32")
    check(func, [array], [dense])
