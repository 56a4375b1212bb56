"""Results equal scanpy's, and `to_anndata` gives what anndata reads."""

import shutil
from importlib.metadata import version

import awkward as ak
import cellxr
import dask.array as da
import matplotlib
import numpy as np
import pandas as pd
import pytest
import scanpy as sc
import scipy.sparse as sp
import xarray as xr
from distributed import Client
from packaging.version import Version
from support.anndata_samples import read_reference, sample_anndata, write_h5ad
from support.compute import (
    assert_metrics,
    assert_same_anndata,
    computed,
    dict_of,
    synthetic_sample,
    with_csr_matrices,
)
from support.corpus import load_cases

pytestmark = pytest.mark.filterwarnings("ignore:.*([Aa]wkward|names are not unique)")
CASES = [case for case in load_cases() if np.prod(case.shape) < 20_000_000]
#: anndata takes R's factors and logicals for integers, and 0.14 makes objects of some text in uns.
READ_OTHERWISE = ("r_anndataR.h5ad", "r_seuratdisk.h5ad", "ad014_indexed.h5ad")
READ_OTHERWISE += ("rust_snapatac2.h5ad",)  # h5py lacks its filter
if version("anndata").startswith("0.12."):  # it ignores how text is marked as missing
    READ_OTHERWISE += ("ad013.h5ad",)
if version("zarr").startswith("3.1."):  # it cannot read the record arrays in their uns
    READ_OTHERWISE += ("ad013.zarr.zip", "scanpy_pbmc68k.zarr.zip")
HOLDERS = {
    "lazy": lambda ds: ds,
    "loaded": lambda ds: ds.load(),
    "transposed": lambda ds: ds.transpose(),
    "sparse blocks": lambda ds: ds.cellxr.chunk(cell=5),
    "xarray's blocks": lambda ds: ds.chunk(cell=5),
}


def opened(tmp_path, adata, name="sample", **keywords):
    return cellxr.open_dataset(write_h5ad(tmp_path / f"{name}.h5ad", adata), **keywords)


def random_anndata(seed):
    """Something of every kind in every slot, with names that collide."""
    rng = np.random.default_rng(seed)
    adata = sample_anndata(cells := int(rng.integers(9, 15)), seed=seed)
    missing = rng.random(cells) < 0.3
    adata.X = [sp.csr_matrix, sp.csc_matrix, np.asarray][seed % 3](adata.X.toarray())
    adata.obs["n"], adata.var["n"] = pd.arrays.IntegerArray(np.arange(cells), missing), 1.5
    adata.obs["X"] = pd.array(np.where(missing, None, "text"), "string")
    adata.obs["gene"] = rng.choice(["a", "Müller"], cells).astype(object)
    adata.layers["n"] = sp.csc_matrix(rng.poisson(0.5, adata.shape).astype(np.uint8))
    adata.obsm["cube"], adata.obsm["sparse"] = rng.random((cells, 2, 3)), adata.layers["n"].tocsr()
    adata.obsm["uniform"] = pd.DataFrame(rng.random((cells, 2)), adata.obs_names, ["b", "a"])
    adata.obsm["mixed"] = adata.obs[["cell_type", "n"]].copy()
    adata.obsm["ragged"] = ak.values_astype([[1] * n for n in rng.integers(1, 4, cells)], "int16")
    adata.obsp["dense"], adata.varp["n"] = rng.random((cells, cells)), sp.csc_matrix(np.tri(7))
    adata.uns["graph"] = sp.csr_matrix(np.eye(2))
    adata.obs_names = pd.Index(adata.obs_names, name="barcode")
    if seed % 2:
        adata.var_names = list("aabacde")
    return adata


@pytest.mark.parametrize(("seed", "holder"), list(enumerate([*HOLDERS, "lazy", "loaded", "lazy"])))
@pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
def test_random_objects_and_selections(tmp_path, seed, holder):
    path = write_h5ad(tmp_path / "random.h5ad", random_anndata(seed))
    ds, expected = HOLDERS[holder](cellxr.open_dataset(path)), read_reference(path)
    assert_same_anndata(ds.cellxr.to_anndata(), expected)
    cells, genes = np.random.default_rng(seed).permutation(9)[:7], [5, 1, 0]
    part, expected = ds.isel(cell=cells, gene=genes), expected[cells, genes].copy()
    assert_same_anndata(part.cellxr.to_anndata(), expected)
    assert_same_anndata(computed(part.cellxr.to_anndata(lazy=True)), with_csr_matrices(expected))


@pytest.mark.parametrize("case", CASES, ids=lambda case: case.id)
@pytest.mark.filterwarnings("ignore")
@pytest.mark.one_stack
def test_the_corpus(case, tmp_path):
    with xr.open_dataset(case.source, engine=case.engine, **case.keywords()) as ds:
        found = ds.cellxr.to_anndata()
        assert list(found.shape) == case.shape
        if "X" in ds:
            dense, mito = ds.X.copy().values, np.arange(case.shape[1]) < 2
            assert_metrics(ds.cellxr.qc(mito), dense, mito)
            np.testing.assert_array_equal(
                found.X.toarray() if sp.issparse(found.X) else found.X, dense
            )
    if case.engine == "anndata" and not case.options and case.source.name not in READ_OTHERWISE:
        assert_same_anndata(found, read_reference(unzipped(case.source, tmp_path)))


def unzipped(path, folder):
    if path.suffix != ".zip":
        return path
    shutil.unpack_archive(path, folder)
    return min(folder.rglob("obs"), key=lambda found: len(found.parts)).parent


def test_added_and_renamed_variables(tmp_path):
    ds = opened(tmp_path, adata := sample_anndata()).rename(depth="size", X="counts")
    ds["X"] = np.log1p(ds.counts).T
    ds["kind"], ds["first"] = ds.cell_type, ds.X_pca.isel(X_pca_dim=0)
    ds["means"] = ds.cellxr.aggregate(ds.cell_type.rename("type"), "mean")
    ds["seed"], ds.attrs["lab"] = 7, "synthetic"
    ds["odd"] = (("cell", "gene", "z"), np.zeros((12, 7, 2)))
    with pytest.warns(cellxr.CellxrWarning, match="odd: left out"):
        found = ds.assign_coords(plate=("cell", ["p"] * 12)).cellxr.to_anndata()
    assert set(found.obs) == {"cell_type", "size", "kind", "first", "plate"}
    assert set(dict_of(found, "layers")) == {"counts", "dense"}
    assert list(found.varm["means"]) == ["T", "B", "NK"]
    assert (found.uns["seed"], found.uns["lab"], found.uns["title"]) == (
        7,
        "synthetic",
        "synthetic",
    )
    np.testing.assert_array_equal(found.X.toarray(), np.log1p(adata.X.toarray()))


def test_new_labels_win_over_stored_ones(tmp_path):
    adata = sample_anndata()
    adata.obs_names = ["a", "b"] * 6
    ds = opened(tmp_path, adata).isel(cell=[3, 2])
    assert list(ds.cellxr.to_anndata().obs_names) == ["b", "a"]
    found = ds.assign_coords(cell=["x", "y"]).cellxr.to_anndata()
    assert (list(found.obs_names), list(found.obs["cell_original"])) == (["x", "y"], ["b", "a"])
    np.testing.assert_array_equal(found.raw.X.toarray(), adata.raw.X[[3, 2]].toarray())
    np.testing.assert_array_equal(found.obsp["distances"].toarray(), [[0, 0], [1, 0]])


def test_one_cell_and_none(tmp_path):
    ds = opened(tmp_path, adata := sample_anndata())
    found = ds.sel(cell="cell3").cellxr.to_anndata()
    assert found.obs["cell_type"].tolist() == ["T"]
    np.testing.assert_array_equal(sp.csr_array(found.X).toarray(), adata.X[3].toarray())
    assert ds.isel(cell=[]).cellxr.to_anndata().raw.shape == (0, 9)


def test_another_gene_index_can_be_written(tmp_path):
    adata = sample_anndata()
    adata.var["gene_id"] = adata.var["gene_id"].astype("category")
    found = opened(tmp_path, adata, gene_index="gene_id").load().cellxr.to_anndata()
    assert found.raw is not None
    written = read_reference(write_h5ad(tmp_path / "again.h5ad", found))
    assert list(written.var_names) == list(adata.var["gene_id"])
    assert list(written.var["var_names"]) == list(adata.var_names)


def halves(first, second):
    parts = [first.isel(cell=slice(6)), second.isel(cell=slice(6, None))]
    return xr.concat(parts, "cell", data_vars="minimal", compat="override", coords="minimal")


@pytest.mark.parametrize(
    "confuse",
    [
        halves,
        lambda first, second: halves(first.chunk(), second.chunk()),
        lambda first, second: first.load().assign_coords(cell=first.cell.values[::-1]),
    ],
)
@pytest.mark.filterwarnings("ignore:.*uns. left out")
def test_raw_is_left_out_when_in_doubt(tmp_path, confuse):
    ds = confuse(*(opened(tmp_path, sample_anndata(seed=n), str(n)) for n in range(2)))
    with pytest.warns(cellxr.CellxrWarning, match="raw: left out"):
        assert ds.cellxr.to_anndata().raw is None


def test_no_edge_joins_two_files(tmp_path):
    parts = [opened(tmp_path, sample_anndata(seed=n), str(n), chunks={}) for n in range(2)]
    ds = xr.concat(parts, "cell", data_vars="minimal", compat="override", coords="minimal")
    for held in (ds, ds.compute()):
        with pytest.warns(cellxr.CellxrWarning, match="(raw|uns): left out"):
            graph = held.cellxr.to_anndata().obsp["distances"]
        np.testing.assert_array_equal(
            sp.csr_array(graph).toarray(), np.kron(np.eye(2), np.eye(12, k=1))
        )
    relabelled = ds.compute().assign_coords(cell=ds.cell.values)
    with pytest.warns(cellxr.CellxrWarning, match="left out") as caught:
        assert not relabelled.cellxr.to_anndata().obsp
    assert any("distances: left out" in str(warning.message) for warning in caught)


def test_metrics_and_aggregates_equal_scanpy(tmp_path):
    ds = opened(tmp_path, adata := synthetic_sample(0)[0])
    adata.var["mt"] = adata.var_names.str.upper().str.startswith("MT-")
    cells, genes = sc.pp.calculate_qc_metrics(adata, qc_vars=["mt"], percent_top=None)
    genes = genes.rename(columns={"total_counts": "gene_total_counts"})
    for name, found in ds.cellxr.qc().items():
        np.testing.assert_allclose(found, (cells if "cell" in found.dims else genes)[name], 1e-6)
    for func in ("sum", "mean", "var", "count_nonzero"):
        expected, found = (
            sc.get.aggregate(adata, "cell_type", func),
            ds.cellxr.aggregate("cell_type", func),
        )
        assert list(found.cell_type.values) == list(expected.obs_names)
        np.testing.assert_allclose(found, sp.csr_array(expected.layers[func]).toarray(), 1e-6)


def test_groups_by_several_columns_equal_scanpy(tmp_path):
    adata = synthetic_sample(0)[0]
    donors = np.where(adata.obs.cell_type == "B", 0, np.arange(40) % 3 - 1)
    adata.obs["donor"] = pd.Categorical.from_codes(donors, ["y", "x", "unused"])
    found = opened(tmp_path, adata).cellxr.aggregate(["cell_type", "donor"], "mean")
    expected = sc.get.aggregate(adata[donors >= 0], ["cell_type", "donor"], "mean")
    assert ["_".join(pair) for pair in found.group.values] == list(expected.obs_names)
    np.testing.assert_allclose(found, sp.csr_array(expected.layers["mean"]).toarray(), 1e-6)
    assert list(found.sel(cell_type="B").donor.values) == ["y"]


def analyse(adata):
    sc.pp.normalize_total(adata, target_sum=1e4)
    sc.pp.log1p(adata)
    sc.pp.highly_variable_genes(adata, n_top_genes=30)
    sc.pp.pca(adata, n_comps=5)
    return adata


def test_scanpy_from_normalisation_to_pca(tmp_path):
    ds = opened(tmp_path, adata := synthetic_sample(0, cells=150, genes=60)[0])
    found = analyse(ds.sel(cell=ds.cell_type != "NK").cellxr.to_anndata())
    expected = analyse(adata[adata.obs["cell_type"] != "NK"].copy())
    np.testing.assert_allclose(found.obsm["X_pca"], expected.obsm["X_pca"], atol=1e-4)


@pytest.mark.one_stack
@pytest.mark.skipif(Version(version("scanpy")) < Version("1.12"), reason="too old for sparse dask")
def test_scanpy_out_of_core_on_a_worker(tmp_path):
    adata, counts = synthetic_sample(0, cells=150, genes=60)
    ds, wanted = opened(tmp_path, adata), (adata.obs["cell_type"] != "NK").to_numpy()
    with cellxr.set_options(memory_budget=40_000):
        found = ds.sel(cell=wanted).cellxr.to_anndata(lazy=True)
    assert found.X.numblocks[0] > 2
    # Compiling scanpy's kernels again would take the worker longer than running them in Python.
    options = {"n_workers": 1, "threads_per_worker": 1, "env": {"NUMBA_DISABLE_JIT": "1"}}
    with Client(host="127.0.0.1", dashboard_address=None, **options):
        cells, _ = sc.pp.calculate_qc_metrics(found, percent_top=None)
        scores = np.asarray(analyse(found).obsm["X_pca"])
    assert isinstance(found.X, da.Array)
    np.testing.assert_array_equal(cells["total_counts"], counts[wanted].sum(axis=1))
    expected = analyse(adata[wanted].copy())
    np.testing.assert_allclose(np.abs(scores), np.abs(expected.obsm["X_pca"]), atol=2e-3)


@pytest.mark.one_stack
def test_a_selection_can_be_plotted(tmp_path):
    matplotlib.use("agg")
    ds = opened(tmp_path, sample_anndata())
    found = ds.sel(cell=ds.cell_type == "B").cellxr.to_anndata()
    plot = sc.pl.dotplot(found, ["gene0", "gene1"], "cell_type", return_fig=True)
    assert list(plot.dot_size_df.index) == ["B"]
