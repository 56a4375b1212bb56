"""Values and labels, from disk, archives and servers."""

import gzip
import json
import pickle
import zipfile

import cellxr
import numpy as np
import pytest
import xarray as xr
from cellxr_korg import _mapped, _matrix
from support.korg_samples import field, korg_bytes, random_counts, with_header, write_korg

COUNTS = random_counts(90, 300)


@pytest.fixture
def path(tmp_path):
    return write_korg(tmp_path / "kira-organelle.bin", COUNTS)


@pytest.fixture
def small_blocks(monkeypatch):
    monkeypatch.setattr(_mapped, "ENTRIES_PER_TASK", 500)
    monkeypatch.setattr(_matrix, "ENTRIES_PER_TASK", 300)
    monkeypatch.setattr(_matrix, "ENTRIES_PER_FETCH", 1000)


def test_labels_and_values_are_kept_as_stored(tmp_path):
    genes, path = ["TNF-α", "", "a\0", "TNF-α", "🧬"], tmp_path / "x"  # noqa: RUF001
    path.write_bytes(korg_bytes(genes, ["c\t1", "c\t1"], [0, 0, 2], [1, 4], [0, 2**32 - 1]))
    ds = cellxr.open_dataset(path)
    assert ds.gene_symbol.values.tolist() == ds.gene_original.values.tolist() == genes
    assert ds.gene.values[3] == f"{genes[0]}-1"
    assert ds.cell.values.tolist() == ["c\t1", "c\t1-1"]
    assert ds.X.dtype == np.uint32
    assert ds.X.values.tolist() == [[0] * 5, [0, 0, 0, 0, 2**32 - 1]]


@pytest.mark.parametrize("shape", [(2, 3), (0, 3), (2, 0), (0, 0)])
def test_no_entries(shape, tmp_path, http_server):
    path = write_korg(tmp_path / "empty", np.zeros(shape, np.uint32))
    for source in (path, http_server.put(path)):
        assert cellxr.open_dataset(source).X.values.shape == shape
        assert cellxr.validate(source).ok


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("density", [0.02, 0.5])
@pytest.mark.parametrize("is_remote", [False, True])
def test_selections_agree_with_numpy(density, is_remote, tmp_path, http_server):
    counts, rng = random_counts(90, 300, density), np.random.default_rng(0)
    path = write_korg(tmp_path / "x", counts)
    ds = xr.open_dataset(http_server.put(path) if is_remote else path, engine="korg", cache=False)
    np.testing.assert_array_equal(ds.X.values, counts)
    for size in (0, 1, 5, 60):
        cells, genes = rng.integers(90, size=size), rng.integers(300, size=size)
        np.testing.assert_array_equal(ds.X[cells].values, counts[cells])
        np.testing.assert_array_equal(ds.X[:, genes].values, counts[:, genes])


@pytest.mark.usefixtures("small_blocks")
@pytest.mark.parametrize("cell", [0, 47, 89])
def test_a_fault_is_found_in_any_block(cell, path, http_server):
    data = bytearray(path.read_bytes())
    offset = field(data, "row_idx_offset") + 4 * (np.count_nonzero(COUNTS[: cell + 1]) - 1)
    data[offset + 2] = 1
    path.write_bytes(data)
    for source in (path, http_server.put(path)):
        with pytest.raises(cellxr.FormatError, match=f"in cell {cell}, at offset {offset:,}"):
            cellxr.open_dataset(source, validate="full")


@pytest.mark.parametrize("name", ["a/kira-organelle.bin", "ab/kira-organelle.bin"])
@pytest.mark.parametrize("method", [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED])
def test_in_a_zip_at_any_alignment(name, method, path, tmp_path):
    with zipfile.ZipFile(tmp_path / "x.zip", "w", method) as archive:
        archive.write(path, name)
    np.testing.assert_array_equal(cellxr.open_dataset(tmp_path / "x.zip").X.values, COUNTS)


def test_gzipped(path, tmp_path):
    (tmp_path / "x.gz").write_bytes(gzip.compress(path.read_bytes()))
    np.testing.assert_array_equal(cellxr.open_dataset(tmp_path / "x.gz").X.values, COUNTS)


def test_pickled_after_closing(path):
    with xr.open_dataset(path) as ds:
        pass
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(ds)).X.values, COUNTS)


def test_a_file_that_shrinks_after_opening_is_an_error(path):
    ds = cellxr.open_dataset(path)
    ds.X[0].load()
    path.write_bytes(b"")
    with pytest.raises(cellxr.CellxrError, match="changed"):
        ds.X.load()


def test_entries_past_2_to_the_32(tmp_path):
    n_genes = n_cells = (1 << 16) + 16
    pointers = np.append(np.arange(n_cells) * n_genes, (n_cells - 1) * n_genes + 2)
    labels, nnz = [""] * n_cells, int(pointers[-1])
    head = korg_bytes(labels, labels, pointers, [], [])
    values_offset = len(head) + -(-4 * nnz // 64) * 64
    end = values_offset + 4 * nnz
    with (tmp_path / "x").open("wb") as file:  # a hole, but for the last cell
        file.write(with_header(head, nnz=nnz, values_u32_offset=values_offset, file_bytes=end))
        for offset, pair in [(len(head), [3, 9]), (values_offset, [11, 12])]:
            file.seek(offset + 4 * (nnz - 2))
            file.write(np.array(pair, "<u4").tobytes())
    last = cellxr.open_dataset(tmp_path / "x", validate="lazy").X[-1].values
    assert nnz > 1 << 32
    assert (last[[3, 9]].tolist(), last.sum()) == ([11, 12], 23)


@pytest.fixture(scope="module")
def large(tmp_path_factory):
    counts = random_counts(4000, 1000, 0.4)
    return counts, write_korg(tmp_path_factory.mktemp("korg") / "kira-organelle.bin", counts)


def test_200_remote_cells_move_at_most_twice_their_bytes(large, http_server):
    counts, path = large
    cells = np.random.default_rng(0).choice(len(counts), 200, replace=False)
    ds = cellxr.open_dataset(http_server.s3_url(path), storage_options=http_server.storage_options)
    assert http_server.requests <= 5
    np.testing.assert_array_equal(ds.X[cells].values, counts[cells])
    labels_and_pointers = field(path.read_bytes(), "row_idx_offset")
    assert http_server.bytes_sent <= 2 * 8 * np.count_nonzero(counts[cells]) + labels_and_pointers


def test_opening_many_cells_reads_nothing_per_cell(tmp_path, http_server):
    counts, cells = random_counts(150_000, 2), [f"é{n}" * (n % 3) for n in range(150_000)]
    path = write_korg(tmp_path / "kira-organelle.bin", counts, cells)
    some = [149_999, 70_000, 70_001, 70_002, 5]
    for source in (path, http_server.put(path)):
        ds = cellxr.open_dataset(source)
        assert ds.cell_original[some].values.tolist() == [cells[n] for n in some]
        assert http_server.bytes_sent < 400_000
        np.testing.assert_array_equal(ds.X[some].values, counts[some])
        assert ds.cell_original.values.tolist() == cells


def test_remote_validation_reads_no_values(large, http_server):
    assert cellxr.validate(http_server.put(large[1])).ok
    values_offset = field(large[1].read_bytes(), "values_u32_offset")
    assert values_offset - 256 < http_server.bytes_sent < 1.02 * values_offset


def test_files_of_the_reference_writer_are_valid(corpus):
    for expected in sorted(corpus.glob("korg/*/expected.json")):
        facts, ds = json.loads(expected.read_text()), cellxr.open_dataset(expected.parent)
        assert cellxr.validate(expected.parent).findings == []
        assert ds.gene_symbol.values.tolist() == facts["genes"]
        matrix = ds.X.data.to_scipy()
        assert matrix.indptr.tolist() == facts["col_ptr"]
        assert matrix.indices.tolist() == facts["row_idx"]
        assert matrix.data.tolist() == facts["values"]
