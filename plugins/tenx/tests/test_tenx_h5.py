"""10x HDF5, as Cell Ranger and its imitators write it."""

import anndata
import cellxr
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr import CellxrError, CellxrWarning, FormatError
from numpy.testing import assert_array_equal
from support import tenx_samples as samples
from support.tenx_samples import BARCODES, COUNTS, IDS, SYMBOLS, TYPES


@pytest.fixture
def path(tmp_path):
    return samples.write_h5_sample(tmp_path)


def edited(path, changes, **keywords):
    with h5py.File(path, "a") as file:
        for name, value in changes.items():
            file.pop(name, None)
            if value is not None:
                file[name] = value
    return xr.open_dataset(path, engine="tenx-h5", **keywords)


def test_current_layout(path):
    ds = cellxr.open_dataset(path)
    assert_array_equal(ds.X.values, COUNTS, strict=True)
    assert set(ds) == {"X", "gene_id", "gene_symbol", "feature_type", "genome"}
    assert ds.cell.values.tolist() == BARCODES
    assert ds.gene.values.tolist() == ds.gene_symbol.values.tolist() == SYMBOLS
    assert ds.feature_type.dtype == "category"
    assert ds.feature_type.values.tolist() == TYPES
    assert (ds.attrs["version"], list(ds.attrs["library_ids"])) == (2, ["synthetic"])
    assert cellxr.open_dataset(path, gene_index="gene_id").gene.values.tolist() == IDS
    assert cellxr.validate(path).findings == []


def test_hdf5_matrix_market_and_h5ad_agree(path, tmp_path):
    obs, var = (pd.DataFrame(index=pd.Index(names, dtype=object)) for names in (BARCODES, SYMBOLS))
    anndata.AnnData(sp.csr_matrix(COUNTS), obs, var).write_h5ad(tmp_path / "a.h5ad")
    sources = path, samples.write_mtx_sample(tmp_path), tmp_path / "a.h5ad"
    h5, mtx, h5ad = map(cellxr.open_dataset, sources)
    assert_array_equal(h5.X.values, COUNTS)
    xr.testing.assert_equal(h5.X, h5ad.X)
    xr.testing.assert_equal(h5.drop_vars("genome"), mtx)


@pytest.mark.parametrize("name", ["cr12", "cr30"])
def test_real_files_agree_with_their_matrix_market_form(corpus, name):
    h5 = cellxr.open_dataset(corpus / f"tenx/{name}.h5")
    mtx = cellxr.open_dataset(corpus / f"tenx/{name}_mtx.tar.gz")
    xr.testing.assert_equal(h5.drop_vars("genome", errors="ignore"), mtx)


def test_genomes_are_groups(tmp_path):
    path = samples.write_legacy_h5(tmp_path / "a.h5", {"hg19": COUNTS, "mm10": COUNTS[:, :2] * 2})
    ds = edited(path, {"mm10/stray": 5}, group="mm10")
    assert_array_equal(ds.X.values, COUNTS[:, :2] * 2)
    assert (ds.gene.values.tolist(), ds.gene_id.values.tolist()) == (SYMBOLS[:2], IDS[:2])
    with pytest.raises(CellxrError, match="group=: 'hg19', 'mm10'"):
        cellxr.open_dataset(path)


@pytest.mark.parametrize(("values", "indices"), [("f8", "i4"), ("i8", "i8"), ("u4", "u8")])
def test_descending_indices_of_any_type(path, values, indices):
    flipped = sp.csr_array(COUNTS[:, ::-1])
    changes = {
        "matrix/data": flipped.data.astype(values),
        "matrix/indices": (3 - flipped.indices).astype(indices),
        "matrix/indptr": flipped.indptr.astype(indices),
    }
    assert_array_equal(edited(path, changes).X.values, COUNTS.astype(values), strict=True)


def test_text_of_both_kinds(path):
    changes = {
        "matrix/features/name": np.array([b"TNF-&#945;", b"a&#38;b", b"&#9999999;", b"d"], "S256"),
        "matrix/barcodes": np.array(BARCODES, h5py.string_dtype()),
    }
    ds = edited(path, changes)
    assert ds.gene.values.tolist() == ["TNF-\u03b1", "a&#38;b", "&#9999999;", "d"]
    assert ds.cell.values.tolist() == BARCODES


def test_probes_and_further_columns(path):
    changes = {
        "matrix/features/gene_id": np.array([b"g1", b"g1", b"g2", b"g2"]),
        "matrix/features/gene_name": np.array([b"A", b"A", b"B", b"B"]),
        "matrix/features/filtered_probes": [True, False, True, True],
        "matrix/features/interval": np.array([b"chr1:1-9"] * 4),
        "matrix/features/target_sets/panel": [0, 2],
        "matrix/features/genome": None,
        "matrix/filtered_barcodes": np.arange(6) < 2,
    }
    ds = edited(path, changes)
    assert (ds.gene.values.tolist(), ds.probe_id.values.tolist()) == (SYMBOLS, IDS)
    assert ds.gene_symbol.values.tolist() == list("AABB")
    assert ds.gene_id.values.tolist() == ["g1", "g1", "g2", "g2"]
    assert (ds.filtered_probes.sum(), ds.filtered_barcodes.sum()) == (3, 2)
    assert ds.interval[0] == "chr1:1-9"
    assert "/uns/target_sets" in xr.open_groups(path, engine="tenx-h5")


def test_cellbender_latents_of_some_droplets(path):
    changes = {
        "droplet_latents/barcode_indices_for_latents": [4, 0],
        "droplet_latents/cell_probability": np.float32([0.5, 1]),
        "droplet_latents/gene_expression_encoding": np.float32([[1, 2], [3, 4]]),
        "droplet_latents/unplaced": [1.0, 2.0, 3.0],
        "global_latents/ambient_expression": [0.1, 0.2, 0.3, 0.4],
    }
    ds = edited(path, changes)
    assert_array_equal(ds.cell_probability.values, [1, np.nan, np.nan, np.nan, 0.5, np.nan])
    assert_array_equal(ds.gene_expression_encoding[[0, 1, 4]], [[3, 4], [np.nan] * 2, [1, 2]])
    assert ds.ambient_expression.dims == ("gene",)
    rest = xr.open_groups(path, engine="tenx-h5")["/uns/droplet_latents"]
    assert "unplaced" not in ds
    assert "unplaced" in {*rest.variables, *rest.attrs}


@pytest.mark.parametrize(
    ("positions", "analysed", "expected"),
    [
        ([5, 4, 3, 2, 1, 0], BARCODES[::-1], [5, 4, 3, 2, 1, 0]),
        ([5, 4, 3, 2, 1, 0], None, [5, 4, 3, 2, 1, 0]),
        # Filtered files keep the positions of the unfiltered one.
        ([5, 4, 3, 2, 1, 0], BARCODES, range(6)),
        ([90, 3, 70, 1, 2, 8, 11], [*BARCODES, "ACGT"], range(6)),
    ],
)
def test_cellbender_latents_of_every_cell(path, positions, analysed, expected):
    changes = {
        "droplet_latents/barcode_indices_for_latents": positions,
        "droplet_latents/cell_size": np.arange(6.0),
        "metadata/barcodes_analyzed": analysed and np.array(analysed, "S"),
    }
    assert_array_equal(edited(path, changes).cell_size.values, expected)


def test_early_cellbender_latents(path):
    changes = {"matrix/barcode_indices_for_latents": [1], "matrix/latent_cell_probability": [0.5]}
    assert edited(path, changes).latent_cell_probability[1] == 0.5


@pytest.mark.parametrize("engine", ["tenx-h5", "cellxr"])
def test_molecule_info_is_named(tmp_path, engine):
    with h5py.File(tmp_path / "m.h5", "w") as file:
        file.update({"barcodes": [b"AC"], "features/id": [b"g"], "barcode_idx": [0], "umi": [1]})
    with pytest.raises(FormatError, match=r"molecule_info.h5.*filtered_feature_bc_matrix"):
        xr.open_dataset(tmp_path / "m.h5", engine=engine)


def test_missing_features_are_numbered(path):
    with pytest.warns(CellxrWarning, match="genes are numbered"):
        assert edited(path, {"matrix/features": None}).gene.values.tolist() == list("0123")


@pytest.mark.filterwarnings("ignore::cellxr.CellxrWarning")
@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"matrix/shape": [6, 4]}, r"barcodes: has shape \(6,\).* 4 "),
        ({"matrix/shape": [-4, 6]}, "not the shape"),
        ({"matrix/shape": None}, "matrix/shape: is missing"),
        ({"matrix/indptr": None}, "matrix/indptr: is missing"),
        ({"matrix/indices": np.full(10, 4)}, "outside 0 to 3"),
        ({"matrix": None}, "holds no 10x matrix"),
    ],
)
def test_damage(path, changes, message):
    with pytest.raises(FormatError, match=message):
        edited(path, changes).load()
    assert not cellxr.validate(path, format="tenx-h5").ok


def test_opening_reads_nothing_per_cell(tmp_path, http_server):
    count, rng = 120_000, np.random.default_rng(0)
    counts = sp.csr_array(rng.integers(0, 2, (count, 4), np.int32))
    barcodes = rng.choice(np.frombuffer(b"ACGT", "u1"), (count, 24)).view("S24").ravel()
    path = samples.write_h5(tmp_path / "raw_feature_bc_matrix.h5", counts, barcodes)
    with h5py.File(path, "a") as file:  # as CellBender adds them
        file["droplet_latents/cell_probability"] = np.arange(count)[::-1] / count
        file["metadata/barcodes_analyzed"] = barcodes[::-1]
    ds = xr.open_dataset(http_server.put(path), engine="tenx-h5")
    assert http_server.bytes_sent < 4 * count
    assert ds.cell[-1].item() == barcodes[-1].decode()
    assert ds.cell_probability[1] == 1 / count
