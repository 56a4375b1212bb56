"""Construction, hand-over to scipy, and the guard on dense arrays."""

import operator
import pickle
import subprocess
import sys

import numpy as np
import pytest
import xarray as xr
from cellxr import CellxrError, SparseArray
from cellxr._base import allocation
from cellxr._sparse import check_fits_in_memory, densify, wrap_canonical
from scipy import sparse
from support.sparse_arrays import assert_same

DENSE = np.array([[0, 2, 0], [3, 0, 4]], "int16")


@pytest.fixture
def array():
    return SparseArray(sparse.csr_array(DENSE))


@pytest.mark.parametrize("layout", ["csr", "csc", "coo", "lil", "dok", "dia", "bsr"])
@pytest.mark.parametrize("kind", [sparse.coo_array, sparse.coo_matrix])
def test_takes_any_scipy_matrix(kind, layout):
    array = SparseArray(kind(DENSE).asformat(layout))
    assert_same(array, DENSE)
    assert type(array.to_scipy()) is (sparse.csc_array if layout == "csc" else sparse.csr_array)


def test_sorts_and_sums_a_copy():
    matrix = sparse.csr_array(([1, 2, 4], [2, 0, 2], [0, 3]), (1, 3))
    array = SparseArray(matrix)
    assert (array.tolist(), array.nnz) == ([[2, 0, 5]], 2)
    assert matrix.indices.tolist() == [2, 0, 2]


@pytest.mark.parametrize("wrap", [SparseArray, wrap_canonical])
def test_canonical_matrices_pass_through_without_a_copy(wrap):
    matrix = sparse.csc_array(DENSE)
    assert np.shares_memory(wrap(matrix).T.to_scipy().data, matrix.data)


def test_read_only_buffers_are_enough():
    matrix = sparse.csr_array(DENSE)
    for buffer in (matrix.data, matrix.indices, matrix.indptr):
        buffer.flags.writeable = False
    array = SparseArray(matrix)
    assert_same((array + array[:, ::-1]) @ array.T, (DENSE + DENSE[:, ::-1]) @ DENSE.T)


@pytest.mark.parametrize(
    ("matrix", "fill_value", "message"),
    [
        (DENSE, 0, "scipy sparse"),
        (sparse.coo_array([1, 0]), 0, "two-dimensional"),
        (sparse.csr_array(([1], [9], [0, 1]), (1, 3)), 0, "malformed"),
        (sparse.csr_array(([1, 1], [0, 1], [0, 3, 2]), (2, 3)), 0, "malformed"),
        *((sparse.csr_array(DENSE), bad, "fill_value") for bad in (np.nan, 0.5, 2**20, [0], "0")),
    ],
)
def test_refuses_bad_arguments(matrix, fill_value, message):
    with pytest.raises(CellxrError, match=message):
        SparseArray(matrix, fill_value)


def test_fill_value(array):
    assert_same(array.fill_value, np.int16(0))
    assert (array + 1).fill_value == 1
    assert (array * np.array([1.0, -1.0, 2.0])).fill_value.shape == ()
    assert (array + np.array([[1], [2]])).fill_value.tolist() == [[1], [2]]


def test_to_scipy_needs_zero_fill(array):
    shifted = array + np.array([[0], [1]])
    with pytest.raises(CellxrError, match="fillna"):
        shifted.to_scipy()
    assert shifted[:1].to_scipy().toarray().tolist() == [[0, 2, 0]]


def test_changing_a_result_in_scipy_spares_its_source(array):
    result = (array > 2).to_scipy()
    assert result.nnz == 2
    result.indices[:] = 0
    assert_same(array, DENSE)


def test_a_ufunc_onto_its_own_input_spares_other_arrays(array):
    before = array.T
    assert np.add(array, 1, out=array) is array
    assert_same(array, DENSE + 1)
    assert_same(before, DENSE.T)


def test_float16_reaches_scipy_as_float32(array):
    half = array.astype("float16")
    assert half.dtype == pickle.loads(pickle.dumps(half)).dtype == "float16"
    assert_same(half.to_scipy().toarray(), DENSE.astype("float32"))


@pytest.mark.parametrize(
    "write",
    [
        lambda x: operator.setitem(x, (0, 0), 1),
        lambda x: operator.setitem(xr.DataArray(x), 0, 1),
        lambda x: np.add(x[:1], 1, out=x[:1]),
        lambda x: np.add(x, DENSE, out=x),
        lambda x: np.add.at(x, 0, 1),
        lambda x: np.clip(x, 0, 1, out=x),
        lambda x: np.clip(x, 0, 1, x),
        lambda x: np.copyto(x, 1),
        lambda x: np.copyto(dst=x, src=1),
        lambda x: np.fill_diagonal(x, 1),
        lambda x: np.nan_to_num(x, copy=False),
    ],
)
def test_writing_is_refused_and_never_lost(array, write):
    with pytest.raises(TypeError, match="cannot be changed in place"):
        write(array)


@pytest.mark.parametrize(
    "func",
    [
        np.asarray,
        np.sort,
        lambda x: densify(x.to_scipy()),
        lambda x: xr.DataArray(x).values,
        lambda x: xr.DataArray(x).cumsum("dim_0"),
        lambda x: x[None],
        lambda x: x.astype(str),
        lambda x: x[:, :1] * np.ones(x.shape[1]),
        lambda x: x + np.arange(x.shape[1]) + np.arange(x.shape[0])[:, None],
    ],
)
def test_guard_gives_the_size_and_the_alternatives(func):
    array = SparseArray(sparse.csr_array((10**6, 10**6)))
    with pytest.raises(CellxrError, match=r"1,000,000 x 1,000,000 .* TB.*to_scipy.*qc") as caught:
        func(array)
    assert isinstance(caught.value, MemoryError)


@pytest.mark.parametrize(
    ("membership", "folder", "names"),
    [
        ("0::/job/step", "job", ("memory.max", "memory.current", "inactive_file")),
        (
            "3:cpu:/\n2:memory:/hidden",
            "memory",
            ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file"),
        ),
    ],
)
def test_guard_allows_half_of_what_the_cgroup_has_left(
    tmp_path, monkeypatch, membership, folder, names
):
    (tmp_path / "own").write_text(membership)
    group = tmp_path / folder
    (group / "step").mkdir(parents=True)
    (group / "step" / names[0]).write_text("max\n")
    (group / names[0]).write_text("100000000\n")
    (group / names[1]).write_text("70000000\n")
    (group / "memory.stat").write_text(f"anon 1\n{names[2]} 20000000\n")
    monkeypatch.setattr(allocation, "_CGROUP_ROOT", tmp_path)
    monkeypatch.setattr(allocation, "_OWN_CGROUPS", tmp_path / "own")
    check_fits_in_memory((25_000_000,), "uint8")
    with pytest.raises(MemoryError, match=r"25\.0 MB, more than half of the 50\.0 MB"):
        check_fits_in_memory((25_000_001,), "uint8")
    allocation.allocate((50_000_000,), "uint8")
    with pytest.raises(MemoryError, match=r"more than the 50\.0 MB"):
        allocation.allocate((50_000_001,), "uint8")


def test_small_work_imports_neither_numba_nor_dask():
    code = (
        "import sys, numpy, scipy.sparse, cellxr\n"
        "x = cellxr.SparseArray(scipy.sparse.eye_array(3))\n"
        "numpy.asarray(x[[1, 0, 2]] + x), x.sum()\n"
        "assert not {'numba', 'dask.array'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)
