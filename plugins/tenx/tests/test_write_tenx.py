"""The `mtx` and `tenx-h5` writers, read back by scanpy and scipy."""

import anndata
import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.io
import scipy.sparse as sp
from cellxr import CellxrError, CellxrWarning
from numpy.testing import assert_array_equal
from support.tenx_samples import BARCODES, COUNTS, IDS, SYMBOLS, TYPES, write_h5, write_mtx

WRITERS = pytest.mark.parametrize("to", ["mtx", "tenx-h5"])


def source(folder, counts=COUNTS, cells=None, **slots):
    adata = anndata.AnnData(counts, **slots)
    if cells is not None:
        adata.obs_names = cells
    adata.write_h5ad(folder / "in.h5ad")
    return folder / "in.h5ad"


@pytest.mark.one_stack
@pytest.mark.filterwarnings("ignore::cellxr.CellxrWarning")
@WRITERS
def test_scanpy_reads_many_blocks(tmp_path, to, monkeypatch):
    scanpy = pytest.importorskip("scanpy")
    monkeypatch.setattr("cellxr_tenx._write.mtx.PIECE_ENTRIES", 700)
    monkeypatch.setattr("cellxr_tenx._write.h5.CHUNK_ENTRIES", 128)
    counts = np.random.default_rng(0).poisson(0.3, (400, 90)).astype(np.float32)
    var = pd.DataFrame(
        {"feature_name": [f"g{n}" for n in range(90)], "feature_type": "protein_coding"},
        index=[f"ENSG{n:011}" for n in range(90)],
    )
    cells = [f"c{n}" for n in range(400)]
    path = source(tmp_path, sp.csc_matrix(counts), cells, var=var)
    with cellxr.set_options(memory_budget=200_000):
        cellxr.convert(path, tmp_path / "out", to=to)
    adata = (scanpy.read_10x_mtx if to == "mtx" else scanpy.read_10x_h5)(tmp_path / "out")
    assert_array_equal(adata.X.toarray(), counts)
    assert (list(adata.obs_names), list(adata.var_names)) == (cells, list(var.feature_name))
    assert list(adata.var.gene_ids) == list(var.index)
    assert cellxr.validate(tmp_path / "out").findings == []


@WRITERS
def test_cell_ranger_data_loses_nothing(tmp_path, s3, to):
    url, options = f"{s3.new_prefix()}/out", s3.storage_options
    report = cellxr.convert(write_mtx(tmp_path), url, to=to, target_options=options)
    assert report.findings == []
    ds = cellxr.open_dataset(url, storage_options=options)
    assert_array_equal(ds.X, COUNTS)
    names = ("cell", "gene", "gene_id", "feature_type")
    assert [ds[name].values.tolist() for name in names] == [BARCODES, SYMBOLS, IDS, TYPES]


@WRITERS
@pytest.mark.parametrize(
    "counts",
    [
        np.float32([[1, 0], [0.1, np.nan], [-np.inf, 1e30]]),
        np.int64([[2**62 + 1, 0, -3]]),
        COUNTS > 0,
        np.zeros((3, 2)),
        np.zeros((0, 2)),
    ],
    ids=range(5),
)
def test_every_value_is_kept(tmp_path, to, counts):
    cellxr.convert(source(tmp_path, counts), tmp_path / "out", to=to)
    assert_array_equal(cellxr.open_dataset(tmp_path / "out").X, counts)
    if to == "mtx":
        assert_array_equal(scipy.io.mmread(tmp_path / "out/matrix.mtx.gz").toarray().T, counts)


@pytest.mark.filterwarnings("ignore:.*only ASCII is stored")
@WRITERS
@pytest.mark.parametrize("cells", [["a,1", "b,2", "c,3"], ['"é', "x y", "nan"]])
def test_odd_labels_are_kept(tmp_path, to, cells):
    cellxr.convert(source(tmp_path, COUNTS[:3], cells), tmp_path / "out", to=to)
    assert cellxr.open_dataset(tmp_path / "out").cell.values.tolist() == cells


@WRITERS
def test_all_that_is_left_out_is_named(tmp_path, to):
    slots = {
        "obs": {"donor": list("aabbcc")},
        "var": {"mean": range(4)},
        "layers": {"logged": COUNTS},
        "obsm": {"X_pca": COUNTS},
        "varm": {"PCs": COUNTS.T},
        "obsp": {"distances": np.eye(6)},
        "varp": {"links": np.eye(4)},
        "uns": {"title": "synthetic"},
    }
    with pytest.warns(CellxrWarning):
        report = cellxr.convert(source(tmp_path, **slots), tmp_path / "out", to=to)
    lost = {finding.element: finding.message for finding in report.findings}
    assert lost == {slot: f"{to} cannot hold {next(iter(own))}" for slot, own in slots.items()}


def test_a_failure_leaves_nothing(tmp_path):
    with pytest.raises(CellxrError, match="cannot hold 'a"):
        cellxr.convert(source(tmp_path, COUNTS[:1], ["a\tb"]), tmp_path / "out", to="mtx")
    assert [path.name for path in tmp_path.iterdir()] == ["in.h5ad"]


def test_an_overwrite_spares_other_files(tmp_path):
    folder = write_mtx(tmp_path / "out")
    (folder / "notes.txt").write_text("mine")
    before = {path.name: path.read_bytes() for path in folder.iterdir()}
    with pytest.raises(FileExistsError, match="kept"):
        cellxr.convert(source(tmp_path), folder, to="mtx", overwrite=True)
    assert {path.name: path.read_bytes() for path in folder.iterdir()} == before
    (folder / "notes.txt").unlink()
    cellxr.convert(source(tmp_path, COUNTS * 2), folder, to="mtx", overwrite=True)
    assert_array_equal(cellxr.open_dataset(folder).X, COUNTS * 2)


@pytest.mark.filterwarnings("ignore::cellxr.CellxrWarning")
def test_which_writer_a_target_gets(tmp_path):
    path = write_h5(tmp_path / "in.h5")
    assert cellxr.convert(path, tmp_path / "a.h5").format == "tenx-h5"
    assert cellxr.convert(path, tmp_path / "b.h5", to="h5ad").format == "h5ad"
    cellxr.convert(path, tmp_path / "folder", to="mtx")
    assert cellxr.convert(path, tmp_path / "folder", overwrite=True).format == "korg"
