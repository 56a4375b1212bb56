"""Sparse structure is checked before anything relies on it."""

import itertools

import cellxr
import numpy as np
import pytest
import scipy.sparse as sp
from cellxr._array import canonical
from cellxr.plugin import CompressedMatrix, as_array
from hypothesis import given
from hypothesis import strategies as st
from support.toy import random_counts, toy_bytes, toy_header

pytestmark = pytest.mark.usefixtures("toy")
GOOD = {"data": [1, 2, 3, 4], "indices": [0, 2, 1, 2], "indptr": [0, 2, 2, 4]}


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"indptr": [1, 2, 2, 4]}, "starts at 1"),
        ({"indptr": [0, 3, 2, 4]}, "falls from 3 to 2"),
        ({"indptr": [0, 2, 2, 3]}, "ends at 3"),
        ({"indptr": [0, 2, 2, 5]}, "ends at 5"),
        ({"indptr": np.array([0, 2**31 - 5, -(2**31) + 5, 4], "i4")}, "wrapped negative"),
        ({"indptr": np.array([0, 2**63 + 1, 2**63 + 2, 4], "u8")}, "falls"),
        ({"indices": [0, 3, 1, 2]}, "holds 3"),
        ({"indices": np.array([0, -1, 1, 2], "i1")}, "holds -1"),
        ({"indices": np.array([0, 2**32 + 1, 1, 2], "u8")}, "holds 4294967297"),
    ],
)
@pytest.mark.parametrize("genes", [slice(None), [0]])
def test_damage_is_found_when_reading(change, message, genes):
    content = toy_bytes(shape=(3, 3), **GOOD | change)
    ds = cellxr.open_dataset(content)
    with pytest.raises(cellxr.FormatError, match=f"<bytes>: X: .*{message}"):
        ds.X[:, genes].load()
    assert not cellxr.validate(content).ok


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"data": [1, 2, 3]}, "differ in length"),
        ({"indptr": [0, 2, 4]}, "indptr has length 3"),
        ({"indices": np.ones(4, bool)}, "indices cannot have"),
    ],
)
def test_a_matrix_that_is_wrong_at_first_sight_does_not_block_opening(change, message):
    with pytest.warns(cellxr.CellxrWarning, match=message):
        ds = cellxr.open_dataset(toy_bytes(shape=(3, 3), **GOOD | change))
    with pytest.raises(cellxr.FormatError, match=message):
        ds.X.load()


@pytest.mark.parametrize(
    ("indices", "indptr"),
    list(itertools.product(["u1", "i2", ">u2", "i4", "u4", "u8"], ["u1", "i4", ">i8", "u8"])),
)
def test_any_pair_of_integer_types(indices, indptr):
    matrix = sp.csr_array(random_counts((6, 200), density=0.15))
    parts = {"indices": matrix.indices.astype(indices), "indptr": matrix.indptr.astype(indptr)}
    ds = cellxr.open_dataset(toy_bytes(shape=matrix.shape, data=matrix.data, **parts), cache=False)
    np.testing.assert_array_equal(ds.X.values, matrix.toarray())
    np.testing.assert_array_equal(ds.X[:, 130:].values, matrix.toarray()[:, 130:])


@given(seed=st.integers(0, 999), order=st.sampled_from(["any", "descending"]))
def test_indices_in_any_order_and_repeated(seed, order, monkeypatch):
    monkeypatch.setattr(canonical, "_STEP", 5)
    monkeypatch.setattr(canonical, "_TASK", 10)
    rng = np.random.default_rng(seed)
    rows = [rng.integers(0, 7, rng.integers(0, 9)) for _ in range(8)]
    if order == "descending":
        rows = [np.unique(row)[::-1] for row in rows]
    indices, indptr = np.concatenate(rows), np.cumsum([0, *map(len, rows)])
    data = rng.integers(1, 9, len(indices))
    expected = sp.csr_array((data, indices, indptr), shape=(8, 7)).toarray()
    content = toy_bytes(shape=(8, 7), data=data, indices=indices, indptr=indptr)
    ds = cellxr.open_dataset(content, cache=False)
    loaded = ds.X.data.to_scipy()
    np.testing.assert_array_equal(loaded.toarray(), expected)
    np.testing.assert_array_equal(loaded.indices, sp.csr_array(expected).indices)
    np.testing.assert_array_equal(ds.X[:, [5, 1]].values, expected[:, [5, 1]])


def test_repeats_that_overflow_are_an_error():
    data = np.array([200, 200], "u1")
    with pytest.raises(cellxr.FormatError, match="more than uint8"):
        cellxr.open_dataset(
            toy_bytes(shape=(1, 2), data=data, indices=[1, 1], indptr=[0, 2])
        ).load()
    with pytest.raises(cellxr.FormatError, match="more than uint8"):
        as_array(sp.coo_array((data, ([0, 0], [1, 1])), shape=(1, 2))).load()


def write_with_holes(path, indptr_type):
    """Cell 0 has 2^31 + 8 entries, all in a hole of the file; cell 1 has two real ones."""
    first = 2**31 + 8
    indptr = np.array([0, first, first + 2]).astype(indptr_type)
    parts = {
        "indptr": [0, [3], indptr_type],
        "indices": [64, [first + 2], "u1"],
        "data": [64 + first + 2, [first + 2], "u1"],
    }
    header = toy_header((2, 5), "csr", parts)
    with path.open("wb") as file:
        file.write(header + indptr.tobytes())
        for name, values in [("indices", [1, 4]), ("data", [7, 9])]:
            file.seek(len(header) + parts[name][0] + first)
            file.write(bytes(values))


def test_offsets_past_two_to_the_31(tmp_path):
    write_with_holes(tmp_path / "a", "<i8")
    ds = cellxr.open_dataset(tmp_path / "a")
    assert ds.X[1].values.tolist() == [0, 7, 0, 0, 9]
    assert ds.X[1:, [4]].values.tolist() == [[9]]


def test_an_int32_indptr_that_wrapped(tmp_path):
    write_with_holes(tmp_path / "a", "<i4")
    with pytest.raises(cellxr.FormatError, match=r"int32 and overflowed.*64-bit"):
        cellxr.open_dataset(tmp_path / "a").X[1].load()


@pytest.mark.parametrize("wrong", [-1, 9])
@pytest.mark.parametrize("position", range(6))
def test_an_index_outside_is_found_wherever_it_lies(position, wrong):
    indices = np.array([1, 4, 7, 0, 2, 8], np.int32)
    indices[position] = wrong
    matrix = CompressedMatrix(np.ones(6), indices, np.array([0, 0, 3, 3, 6, 6]), (5, 9))
    with pytest.raises(cellxr.FormatError, match=f"holds {wrong}, which is outside"):
        matrix.load()
