"""With many cells, labels are read on first use, and are then the same as ever."""

import pickle

import anndata
import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr._model import label_arrays, variables
from cellxr._xarray import labels
from cellxr.plugin import Array, Content, DeferredCategories, as_array
from support.anndata_samples import sample_anndata, write_h5ad
from support.toy import random_counts

CELLS = 400
STORED = np.array([f"c{number % 390}" for number in range(CELLS)], object)
SHOWN = pd.Index(anndata.utils.make_index_unique(pd.Index(STORED)), dtype=object, name="cell")
COUNTS = random_counts((CELLS, 5))
KINDS = pd.Categorical.from_codes(np.arange(CELLS) % 3, ["T", "B", "NK"])


class Counted(Array):
    def __init__(self, values):
        self.values, self.shape, self.dtype, self.count = values, values.shape, values.dtype, 0

    def read(self, selection):
        self.count += selection[0].size
        return self.values[selection[0].key()].copy()


@pytest.fixture(autouse=True)
def _few_are_many(monkeypatch):
    monkeypatch.setattr(variables, "EAGER_LABELS", 10)
    monkeypatch.setattr(label_arrays, "FIRST_LABELS", 5)
    monkeypatch.setattr(labels, "PRINTED", 20)


@pytest.fixture
def stored():
    return Counted(STORED)


@pytest.fixture
def content(stored):
    return Content(
        cells=stored,
        genes=["MT-A", *"bcde"],
        X=sp.csr_array(COUNTS),
        obs={"kind": KINDS, "depth": np.arange(CELLS)},
        obsp={"graph": sp.eye(CELLS)},
    )


@pytest.fixture
def ds(open_given, content):
    return open_given(content)


WITHOUT_LABELS = {
    "mask": lambda ds: ds.sel(cell=(ds.kind == "B") & (ds.depth > 5)).X.values,
    "isel": lambda ds: ds.isel(cell=[399, 7]).isel(cell=slice(1)).X.load(),
    "first cell": lambda ds: (ds.isel(cell=0).X.values, ds.cell[:3].values),
    "arithmetic": lambda ds: np.log1p(ds.X / ds.X.sum("gene")) + ds.depth,
    "equal selections": lambda ds: ds.X[ds.kind == "B"] * ds.depth[ds.kind == "B"],
    "groupby": lambda ds: ds.X.groupby(ds.kind).mean().values,
    "groupby by name": lambda ds: ds[["X", "kind"]].groupby("kind").sum().X.values,
    "qc": lambda ds: ds.sel(cell=ds.cellxr.qc().total_counts > 2).cellxr.qc(),
    "aggregate": lambda ds: ds.cellxr.normalize().cellxr.aggregate("kind", "mean"),
    "assign": lambda ds: ds.assign(double=ds.depth * 2).copy(deep=True).rename(gene="feature"),
    "chunk": lambda ds: ds.cellxr.chunk(cell=150).X.sum("gene").compute(),
    "xarray's concat": lambda ds: xr.concat([ds.X[:9], ds.X[200:]], "cell"),
    "repr": lambda ds: [show(part) for part in (ds, ds.X, ds.cell) for show in (repr, _html)],
}


def _html(shown):
    return shown._repr_html_()


@pytest.mark.parametrize("name", WITHOUT_LABELS)
def test_work_that_needs_no_labels(ds, stored, name):
    assert stored.count == 0
    WITHOUT_LABELS[name](ds)
    assert stored.count <= (80 if name == "repr" else 4)


def test_the_repr_shows_the_ends(ds):
    assert "'c0' 'c1' 'c2'" in repr(ds)
    assert ds.cell.values.tolist() == SHOWN.tolist()


WITH_LABELS = {
    "values": lambda ds: ds.cell.values,
    "a selection's": lambda ds: ds.isel(cell=[395, 5, 5]).cell.values,
    "one": lambda ds: ds.isel(cell=399).cell.item(),
    "sel": lambda ds: ds.sel(cell=["c5-1", "c5", "c389"]).depth.values,
    "sel of one": lambda ds: ds.sel(cell="c2-1").depth.item(),
    "sel of a slice": lambda ds: ds.sel(cell=slice("c7", "c9")).depth.values,
    "str": lambda ds: ds.cell.str.endswith("-1").values,
    "isin": lambda ds: ds.cell.isin(["c3", "c3-1"]).values,
    "indexes": lambda ds: ds.indexes["cell"].str.upper().get_indexer(["C4-1", "none"]),
    "original": lambda ds: ds.isel(cell=[399, 9]).cell_original.values,
    "graph's": lambda ds: ds.graph.sel(cell="c1-1").idxmax("cell_2").item(),
    "align": lambda ds: (ds.depth[380:] + ds.depth[::-7]).cell.values,
    "align with plain": lambda ds: (ds.depth * xr.DataArray([2], {"cell": ["c8-1"]})).values,
    "reindex": lambda ds: ds.depth.reindex(cell=["new", "c0-1"]).values,
    "sortby": lambda ds: ds.sortby("cell").depth.values,
    "drop": lambda ds: ds.drop_sel(cell="c0-1").depth.values,
    "concat": lambda ds: xr.concat([ds.depth[395:], ds.depth[:2]], "cell").cell.values,
    "pickle": lambda ds: pickle.loads(pickle.dumps(ds.isel(cell=[398]))).cell.values,
    "frame": lambda ds: ds.depth.to_dataframe().to_csv(),
}


@pytest.mark.parametrize("name", WITH_LABELS)
def test_the_same_labels_as_when_read_at_once(ds, content, open_given, name):
    content.cells = STORED
    np.testing.assert_array_equal(*map(WITH_LABELS[name], (ds, open_given(content))))


def test_the_index_passes_for_a_plain_one(ds):
    pd.testing.assert_index_equal(ds.indexes["cell"], SHOWN)
    plain = xr.DataArray(np.arange(CELLS), {"cell": SHOWN}, name="depth")
    xr.testing.assert_identical(ds.depth, plain)
    assert b"cellxr" not in pickle.dumps(ds.depth.to_dataframe())


def test_a_series_of_the_labels_is_a_copy(ds):
    series = pd.Series(ds.indexes["cell"])
    series[0] = "changed"
    assert ds.cell.values[0] == "c0"


def test_labels_are_read_once(ds, stored):
    for cell in ("c1", "c2-1"):
        ds.isel(cell=slice(1, None)).sel(cell=cell).cell_original.item()
    assert stored.count == CELLS


@pytest.mark.parametrize("cells", [CELLS, 5])
def test_without_default_indexes(open_given, cells):
    ds = open_given(Content(cells=Counted(STORED[:cells]), genes=2), create_default_indexes=False)
    assert not ds.xindexes
    assert ds.set_xindex("cell").sel(cell=["c3"]).cell.item() == "c3"


def test_a_loaded_dataset_outlives_its_file(tmp_path):
    path = write_h5ad(tmp_path / "a.h5ad", adata := sample_anndata())
    ds = xr.load_dataset(path, engine="anndata")
    path.unlink()
    assert ds.cell.values.tolist() == list(adata.obs_names)


def test_categories_are_read_on_first_use(open_given):
    reads = []
    dtype = DeferredCategories(lambda: reads.append(1) or KINDS.dtype)
    obs = {"kind": as_array(KINDS).map(lambda values: values, dtype), "n": np.arange(CELLS)}
    ds = open_given(Content(cells=CELLS, genes=["MT-A", *"bcde"], X=COUNTS, obs=obs))
    part = ds.sel(cell=ds.n > 5).copy(deep=True)
    repr(part), _html(part), part.cellxr.qc(), part.cellxr.chunk(), part.X.groupby(part.n % 2).sum()
    assert reads == []
    assert list(part.kind.dtype.categories) == ["T", "B", "NK"]
    assert part.kind.dtype == KINDS.dtype == pickle.loads(pickle.dumps(part.kind.dtype))
    pd.testing.assert_extension_array_equal(part.kind.data, KINDS[6:])


def test_many_categories_of_an_h5ad_stay_on_the_server(tmp_path, http_server):
    names = pd.Categorical([f"cell number {number:030}" for number in range(200_000)])
    adata = anndata.AnnData(sp.csr_matrix((50, 2)), pd.DataFrame(index=list(STORED[:50])))
    adata.obs["barcode"], adata.obs["n"] = names[:50], np.arange(50)
    path = write_h5ad(tmp_path / "a.h5ad", adata)
    ds = cellxr.open_dataset(http_server.put(path))
    assert ds.n.sum() == 1225
    assert http_server.bytes_sent < path.stat().st_size / 5
    pd.testing.assert_extension_array_equal(ds.barcode.data, adata.obs["barcode"].array)
