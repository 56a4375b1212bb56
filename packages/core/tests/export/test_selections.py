"""`to_anndata` and `convert` give what anndata gives for the same selection."""

import anndata as ad
import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr.plugin import Array, Content
from support.anndata_samples import read_reference, sample_anndata, write_h5ad
from support.compute import assert_same_anndata, computed, dict_of

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
EVERYTHING = slice(None)
SELECTIONS = {
    "one type": ([1, 4], EVERYTHING),
    "genes": (EVERYTHING, [6, 0]),
    "reversed": (slice(None, None, -1), EVERYTHING),
    "no cells": ([], EVERYTHING),
}


@pytest.fixture
def path(tmp_path):
    adata = sample_anndata()
    for frame, name in ((adata.obs, "cell"), (adata.obs, "stale"), (adata.var, "kind")):
        codes = np.arange(len(frame)) % 4 - 1
        frame[name] = pd.Categorical.from_codes(codes, ["z", "y", "x", "unused"], ordered=True)
        adata.uns[f"{name}_colors"] = np.array(["red", "green", "blue", "black"], object)
    adata.uns["stale_colors"] = adata.uns["cell_type_colors"] = adata.uns["cell_colors"][:3]
    adata.obsm["table"] = adata.obs[["cell", "depth"]].copy()
    return write_h5ad(tmp_path / "sample.h5ad", adata)


def handed_over(dataset, tmp_path):
    cellxr.convert(dataset, tmp_path / "out.h5ad")
    return dataset.cellxr.to_anndata(), read_reference(tmp_path / "out.h5ad")


@pytest.mark.parametrize("selection", SELECTIONS)
@pytest.mark.parametrize("load", [False, True])
def test_unused_categories_and_their_colours_go(path, tmp_path, selection, load):
    ds, (cells, genes) = cellxr.open_dataset(path), SELECTIONS[selection]
    part = (ds.load() if load else ds).isel(cell=cells, gene=genes)
    expected = read_reference(
        write_h5ad(tmp_path / "b.h5ad", read_reference(path)[cells, genes].copy())
    )
    found, converted = handed_over(part, tmp_path)
    assert_same_anndata(found, read_reference(path)[cells, genes].copy())
    assert_same_anndata(converted, expected)


@pytest.mark.parametrize(
    "hold", [lambda ds: ds, lambda ds: ds.load(), lambda ds: ds.cellxr.chunk()]
)
def test_a_whole_dataset_keeps_them(path, tmp_path, hold):
    for found in handed_over(hold(cellxr.open_dataset(path)), tmp_path):
        assert_same_anndata(found, read_reference(path))


def test_anndatas_own_setting_keeps_them(path):
    with ad.settings.override(remove_unused_categories=False):
        found = cellxr.open_dataset(path).isel(cell=[1]).cellxr.to_anndata()
        assert_same_anndata(found, read_reference(path)[[1]].copy())


def test_without_raw(path):
    ds = cellxr.open_dataset(path, drop_variables="distances").load()
    assert ds.cellxr.to_anndata(raw=False).raw is None
    assert ds.assign_coords(cell=list("abcdefghijkl")).cellxr.to_anndata(raw=False).raw is None


def test_unique_names(open_given):
    raw = Content(cells=3, genes=["g", "g", "g"], X=np.eye(3))
    given = Content(cells=["a", "b", "a"], genes=["g", "g"], X=np.eye(3, 2), groups={"raw": raw})
    found = open_given(given).cellxr.to_anndata(unique_names=True)
    assert (list(found.obs_names), list(found.var_names)) == (["a", "b", "a-1"], ["g", "g-1"])
    assert list(found.raw.var_names) == ["g", "g-1", "g-2"]
    assert list(found.obs["cell_original"]) == ["a", "b", "a"]


def test_other_groups_get_a_warning(open_given, tmp_path):
    groups = {"ADT": Content(cells=3, genes=1, X=np.ones((3, 1)))}
    ds = open_given(Content(cells=3, genes=2, X=np.eye(3, 2), groups=groups))
    with pytest.warns(cellxr.CellxrWarning, match="ADT: left out.*group='ADT'") as caught:
        handed_over(ds, tmp_path)
    assert len(caught) == 2


def test_a_dataset_that_lost_its_encoding_says_what_is_left_out(path):
    with pytest.warns(cellxr.CellxrWarning, match=r"sample\.h5ad: (raw|uns): left out") as caught:
        xr.Dataset({"X": cellxr.open_dataset(path).X}).cellxr.to_anndata()
    assert len(caught) == 2


@pytest.mark.parametrize("index_name", [None, "barcode"])
def test_a_series_that_lands_in_uns_gets_a_warning(path, index_name):
    ds = cellxr.open_dataset(path)
    ds["score"] = pd.Series(np.arange(12), pd.Index(ds.cell.values, name=index_name))
    for held in (ds, ds.isel(cell=[0, 1])):
        with pytest.warns(cellxr.CellxrWarning, match=r"score: goes to uns.*rename_axis\('cell'\)"):
            assert len(held.cellxr.to_anndata().uns["score"]) == 12


def test_other_loose_variables_go_to_uns_quietly(path):
    ds = cellxr.open_dataset(path).assign(variance=("pc", np.ones(12))).assign_coords(study="s")
    uns = ds.cellxr.to_anndata().uns
    assert (uns["study"], len(uns["variance"])) == ("s", 12)


class Recorded(Array):
    def __init__(self, values):
        self.values, self.shape, self.dtype, self.count = values, values.shape, values.dtype, 0

    def read(self, selection):
        self.count += selection[0].size
        return self.values[np.ix_(*(runs.indices() for runs in selection))]


def test_lazy_reads_no_matrix(open_given):
    main, raw = Recorded(np.eye(40, 3)), Recorded(np.eye(40, 5))
    groups = {"raw": Content(cells=40, genes=5, X=raw)}
    ds = open_given(Content(cells=40, genes=3, X=main, layers={"a": main}, groups=groups))
    with cellxr.set_options(memory_budget=1000):
        found = ds.cellxr.normalize(1, log1p=False).cellxr.to_anndata(lazy=True)
    assert (main.count, raw.count, found.X.numblocks[0] > 1) == (0, 0, True)
    found = computed(found)
    for matrix in (found.X, dict_of(found, "layers")["a"], found.raw.X[:, :3]):
        np.testing.assert_array_equal(matrix.toarray(), main.values)


@pytest.mark.parametrize("hold", [lambda ds: ds, lambda ds: ds.cellxr.chunk(gene=3).persist()])
def test_lazy_blocks_may_be_changed_in_place(path, hold):
    found = hold(cellxr.open_dataset(path).load()).cellxr.to_anndata(lazy=True)
    found.X.blocks[0].compute().data[:] = -1
    np.testing.assert_array_equal(found.X.compute().toarray(), sample_anndata().X.toarray())


def test_a_matrix_stored_by_gene_gets_advice(open_given):
    ds = open_given(Content(cells=40, genes=3, X=sp.csc_array(values := np.tri(40, 3))))
    with cellxr.set_options(memory_budget=300):
        with pytest.warns(cellxr.CellxrWarning, match="stored by gene.*layout='cell'"):
            found = ds.cellxr.to_anndata(lazy=True)
        with pytest.warns(cellxr.CellxrWarning, match="stored by gene"):
            assert len(list(ds.cellxr.batches(4))) == 10
    np.testing.assert_array_equal(found.X.compute().toarray(), values)


def test_only_the_labels_of_the_selection_are_read(open_given, tmp_path):
    count, cells = 100_001, [100_000, 7, 50_000]
    labels = Recorded(np.array([f"c{n % 100_000}" for n in range(count)], object))
    matrix, graph = sp.eye_array(count, 2, format="csr"), sp.eye_array(count, format="csr")
    given = Content(
        cells=labels,
        genes=["MT-1", "g"],
        X=matrix,
        obs={"kind": pd.Categorical.from_codes(np.arange(count) % 2, ["a", "b"])},
        obsp={"graph": graph},
        groups={"raw": Content(cells=labels, genes=2, X=matrix)},
    )
    ds = open_given(given)
    part, names = ds.isel(cell=cells), ["c0", "c7", "c50000"]
    labels.count = 0
    assert ds.cellxr.qc().total_counts.sum() == ds.cellxr.aggregate(ds.kind).sum() == 2
    assert ds.cellxr.aggregate("kind").n_cells.values.tolist() == [50_001, 50_000]
    assert len(list(ds.cellxr.batches(60_000, columns=["kind"]))) == 2
    assert labels.count == 0
    for found in (*handed_over(part, tmp_path), part.cellxr.to_anndata(lazy=True)):
        assert (list(found.obs_names), list(found.obs)) == (names, ["kind"])
        assert found.raw.shape[0] == found.obsp["graph"].nnz == 3
    assert list(part.cellxr.obs().index) == names
    assert part.cellxr.aggregate(part.cellxr.obs().kind).n_cells.values.tolist() == [2, 1]
    assert labels.count < 100
    assert list(part.cellxr.to_anndata(unique_names=True).obs_names) == ["c0-1", *names[1:]]
    assert list(part.cellxr.obs().index) == names
