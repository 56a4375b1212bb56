"""Blocks in either order equal scipy's, from one pass and in bounded memory."""

import tracemalloc

import cellxr
import numpy as np
import pytest
import scipy.sparse as sp
from cellxr._write.output import StagedOutput
from cellxr.plugin import CompressedMatrix, as_array, concatenate
from hypothesis import given
from hypothesis import strategies as st


def blocks_of(array, axis, scratch, **keywords):
    output = StagedOutput(scratch / "result", scratch, None, "none", None, [].append)
    return output.blocks(array, axis, **keywords)


@given(
    shape=st.tuples(st.integers(1, 25), st.integers(1, 25)),
    stored=st.sampled_from([sp.csr_array, sp.csc_array, np.asarray, "transposed"]),
    dtype=st.sampled_from(["bool", "uint8", "int64", "float32", "complex64"]),
    axis=st.sampled_from([0, 1]),
    sparse=st.booleans(),
    budget=st.sampled_from([64, 2000, 1 << 20]),
    seed=st.integers(0, 99),
)
def test_blocks_make_up_the_matrix(tmp_path, shape, stored, dtype, axis, sparse, budget, seed):
    rng = np.random.default_rng(seed)
    dense = rng.poisson(rng.random(shape[1]) ** 3 * 3, shape).astype(dtype)
    array = as_array(dense.T.copy()).T if stored == "transposed" else as_array(stored(dense))
    with cellxr.set_options(memory_budget=budget):
        blocks = list(blocks_of(array, axis, tmp_path, sparse=sparse))
    if sparse or array.is_sparse:
        for block in blocks:
            expected = type(block)(block.toarray())
            assert block.format == ("csr", "csc")[axis]
            np.testing.assert_array_equal(block.indices, expected.indices)
        blocks = [block.toarray() for block in blocks]
    np.testing.assert_array_equal(np.concatenate(blocks, axis), dense, strict=True)
    assert not list(tmp_path.iterdir())


def test_stored_zeros_survive_the_transposition(tmp_path):
    matrix = sp.csr_array(np.ones((20, 5)))
    matrix.data[::3] = 0
    with cellxr.set_options(memory_budget=800):
        assert sum(block.nnz for block in blocks_of(as_array(matrix), 1, tmp_path)) == 100


class Counted(CompressedMatrix):
    entries_read = 0

    def read(self, selection):
        block = super().read(selection)
        self.entries_read += block.nnz
        return block


def test_parts_of_another_layout_are_read_once(tmp_path):
    dense = np.random.default_rng(0).poisson(1, (60, 9))
    across = sp.csc_array(dense[20:])
    counted = Counted(across.data, across.indices, across.indptr, across.shape, "csc")
    counted.read = lambda selection: (
        reads.append(selection[1].size) or Counted.read(counted, selection)
    )
    reads, joined = [], concatenate([as_array(sp.csr_array(dense[:20])), counted])
    with cellxr.set_options(memory_budget=4000):
        blocks = list(blocks_of(joined, 0, tmp_path))
    np.testing.assert_array_equal(sp.vstack(blocks).toarray(), dense)
    assert sum(reads) == 9


@pytest.mark.parametrize("empty_genes", [0, 20_000], ids=["even", "all in one bucket"])
def test_transposition_reads_once_in_bounded_memory(tmp_path, empty_genes):
    cells, genes, budget = 4000, 500, 4 << 20
    indices = np.tile(np.arange(genes, dtype=np.int32), cells)
    data = np.arange(cells * genes, dtype=np.float64)
    matrix = Counted(data, indices, np.arange(cells + 1) * genes, (cells, genes + empty_genes))
    sums = []
    tracemalloc.start()
    try:
        with cellxr.set_options(memory_budget=budget):
            sums += [block.sum(axis=0) for block in blocks_of(matrix, 1, tmp_path)]
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert matrix.entries_read == cells * genes
    assert peak < 3 * budget <= (data.nbytes + indices.nbytes) * 0.6
    np.testing.assert_array_equal(np.concatenate(sums)[:genes], data.reshape(cells, -1).sum(axis=0))
