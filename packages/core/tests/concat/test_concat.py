"""`cellxr.concat` against `anndata.concat`, and what it does with awkward samples."""

import pickle
import tarfile

import anndata as ad
import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr._concat.naming import sample_names
from cellxr._concat.opening import FEW_SOURCES
from cellxr._model import variables
from cellxr._xarray.provenance import sources_of
from hypothesis import given, settings
from hypothesis import strategies as st
from support.anndata_samples import write_h5ad
from support.compute import assert_aggregates, assert_metrics
from support.toy import toy_bytes

GENES = np.array([f"g{number}" for number in range(12)], object)


def sample(rng, genes=None, cells=None, layout=sp.csr_matrix, dtype="float32", **var):
    genes = GENES if genes is None else genes
    cells = int(rng.integers(1, 9)) if cells is None else cells
    counts = rng.poisson(1, (cells, len(genes))).astype(dtype)
    obs = pd.DataFrame(index=[f"c{number}" for number in range(cells)])
    return ad.AnnData(layout(counts), obs, pd.DataFrame(var, index=list(genes)))


def random_sample(rng):
    genes = rng.permutation(GENES) if rng.random() < 0.3 else GENES
    layout = [sp.csr_matrix, sp.csc_matrix, np.asarray][rng.integers(3)]
    genes = genes[np.sort(rng.choice(12, rng.integers(10, 13), replace=False))]
    adata = sample(rng, genes, None, layout, rng.choice(["int32", "float32"]))
    cells = adata.n_obs
    columns = {
        "kind": pd.Categorical(rng.choice(rng.permutation(["T", "B", "NK"])[:2], cells)),
        "depth": rng.integers(0, 9, cells),
        "share": rng.random(cells),
        "flag": rng.random(cells) < 0.5,
        "nullable": pd.arrays.IntegerArray(np.arange(cells), rng.random(cells) < 0.3),
        "text": np.array([f"t{number}" for number in range(cells)], object),
    }
    for name, values in columns.items():
        if rng.random() < 0.7:
            adata.obs[name] = values
    adata.var["length"] = [int(gene[1:]) for gene in genes]
    adata.layers["twice"], adata.obsm["X_pca"] = sp.csr_matrix(adata.X * 2), rng.random((cells, 2))
    return adata


def written(folder, adatas):
    return {name: write_h5ad(folder / f"{name}.h5ad", adata) for name, adata in adatas.items()}


def as_objects(column):
    return [None if pd.isna(value) else value for value in np.asarray(column, object)]


@settings(max_examples=20)
@given(seed=st.integers(0, 10**6), join=st.sampled_from(["outer", "inner"]), lazy=st.booleans())
@pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
def test_equal_to_anndata(tmp_path_factory, monkeypatch, seed, join, lazy):
    monkeypatch.setattr(variables, "EAGER_LABELS", 0 if lazy else 100)
    rng, folder = np.random.default_rng(seed), tmp_path_factory.mktemp("samples")
    adatas = {f"s{number}": random_sample(rng) for number in range(rng.integers(1, 5))}
    ds = cellxr.concat(list(written(folder, adatas).values()), join=join)
    for name, adata in adatas.items():
        adata.X, adata.obs_names = sp.csr_matrix(adata.X), f"{name}_" + adata.obs_names
    expected = ad.concat(adatas, join=join, label="sample")
    expected.obs = ad.concat(adatas, join="outer", label="sample").obs
    assert sorted(ds.gene.values) == sorted(expected.var_names)
    cells, genes = rng.integers(0, expected.n_obs, 9), rng.permutation(ds.gene.values)[:7]
    for part, wanted in (
        (ds, expected[:, ds.gene.values]),
        (ds.isel(cell=cells).sel(gene=genes), expected[cells][:, genes]),
    ):
        dense, mito = wanted.X.toarray(), np.arange(wanted.n_vars) < 2
        assert_metrics(part.cellxr.qc(mito), dense, mito)
        cellxr.convert(part, folder / "all.h5ad", overwrite=True)
        found = ad.read_h5ad(folder / "all.h5ad")
        assert list(found.obs_names) == list(part.cell.values) == list(wanted.obs_names)
        np.testing.assert_array_equal(found.X.toarray(), dense, strict=True)
        np.testing.assert_array_equal(part.twice.data.to_scipy().toarray(), dense * 2)
        np.testing.assert_array_equal(found.obsm["X_pca"], wanted.obsm["X_pca"])
        assert set(found.obs) == set(wanted.obs)
        for name, column in wanted.obs.items():
            assert as_objects(found.obs[name]) == as_objects(column), name
        assert found.var["length"].tolist() == [int(gene[1:]) for gene in wanted.var_names]
        for name, adata in adatas.items():
            has_gene = wanted.var_names.isin(adata.var_names).tolist()
            assert found.varm["gene_in_sample"][name].tolist() == has_gene


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture
def pair(tmp_path, rng):
    adatas = {"a": sample(rng, GENES[:9], 5), "b": sample(rng, GENES[2:], 4, sp.csc_matrix)}
    for adata in adatas.values():
        adata.obs["kind"] = pd.Categorical(rng.choice(["T", "B"], adata.n_obs))
    dense = np.zeros((9, 12), np.float32)
    dense[:5, :9], dense[5:, 2:] = (adata.X.toarray() for adata in adatas.values())
    return written(tmp_path, adatas), dense


def test_every_way_to_use_the_result(pair, tmp_path):
    ds, dense = pickle.loads(pickle.dumps(cellxr.concat(pair[0]))), pair[1]
    assert ds.gene.values.tolist() == GENES.tolist()
    assert isinstance(ds.X.copy().data, cellxr.SparseArray)
    assert ds["sample"].dtype.categories.tolist() == ["a", "b"]
    assert ds.sel(cell="b_c1", gene="g5").X.item() == dense[6, 5]
    assert_aggregates(ds, dense, ds["sample"].values)
    totals = np.maximum(dense.sum(axis=1, keepdims=True), 1)
    normalized = ds.cellxr.normalize(1, log1p=False)
    for held in (normalized, normalized.cellxr.chunk(cell=4)):
        np.testing.assert_allclose(held.X[::-1, 1:], (dense / totals)[::-1, 1:], rtol=1e-6)
    np.testing.assert_array_equal(ds.X.groupby(ds["sample"]).sum()[1], dense[5:].sum(axis=0))
    np.testing.assert_array_equal(ds.cellxr.to_anndata().X.toarray(), dense)
    for name, layout in (("x.zarr", None), ("x.h5ad", "gene"), ("x.korg", None)):
        with cellxr.set_options(memory_budget=800), pytest.warns() if "korg" in name else ds:
            cellxr.convert(ds, tmp_path / name, layout=layout)
        np.testing.assert_array_equal(cellxr.open_dataset(tmp_path / name).X, dense)
    with pytest.raises(ValueError, match="is the source"):
        cellxr.convert(ds, pair[0]["b"], overwrite=True)


def test_datasets_lazy_loaded_and_chunked(pair):
    first, second = (cellxr.open_dataset(path) for path in pair[0].values())
    made = xr.Dataset({"X": (("gene", "cell"), np.ones((12, 1)))}, {"gene": GENES})
    parts = [first.isel(cell=[4, 0]), second.compute(), first.chunk(cell=2), made]
    ds = cellxr.concat(parts, label="batch")
    expected = np.vstack([pair[1][[4, 0]], pair[1][5:], pair[1][:5], np.ones(12)])
    np.testing.assert_array_equal(ds.X, expected)
    assert ds.cell.values[[0, 2, -1]].tolist() == ["0_c4", "1_c0", "3_0"]
    assert ds.kind.isnull().values.tolist() == [False] * 11 + [True]
    assert cellxr.concat([first, second])["sample"].dtype.categories.tolist() == ["a", "b"]


def test_globs_and_archives_here_and_in_a_bucket(pair, tmp_path, s3):
    study = tmp_path / "study"
    for name, path in zip(("s2", "s10"), pair[0].values(), strict=True):
        (study / name / "outs").mkdir(parents=True)
        path.rename(study / name / "outs" / "counts.h5ad")
    (study / "s3" / "logs").mkdir(parents=True)
    (study / "s3" / "logs" / "log.txt").write_text("failed")
    with tarfile.open(study / "RAW.tar", "w") as archive:
        for name in ("s2", "s10"):
            archive.add(study / name / "outs" / "counts.h5ad", f"{name}.h5ad")
    for root, options in ((study, None), (s3.put(study), s3.storage_options)):
        for tail in ("*/outs/counts.h5ad", "**/*.h5ad", "s[12]*/outs", "RAW.tar"):
            ds = cellxr.concat(f"{root}/{tail}", storage_options=options)
            assert ds["sample"].dtype.categories.tolist() == ["s2", "s10"]
            np.testing.assert_array_equal(ds.X, pair[1])
        with pytest.raises(FileNotFoundError, match=r"\*\.loom: nothing matches"):
            cellxr.concat(f"{root}/*.loom", storage_options=options)


@pytest.mark.parametrize(
    ("paths", "names"),
    [
        ("x/a/outs/m.h5 x/b/outs/m.h5", "a b"),
        ("x/a.h5ad y/b.loom z/c.mtx.gz", "a b c"),
        ("x/a.h5ad x/a.loom", "a.h5ad a.loom"),
        ("a/r1.h5 a/r2.h5 b/r1.h5", "a_r1 a_r2 b_r1"),
        ("x/a/m.h5 x/b/outs/m.h5 x/c/outs/m.h5", "a b c"),
        ("GSM1_filtered_feature_bc_matrix.h5 GSM2_ko.h5ad.gz", "GSM1 GSM2_ko"),
        ("day1.5.h5ad day1.7.h5ad", "day1.5 day1.7"),
        ("x/a.h5ad x/a.h5ad x/a_2.h5ad", "a a_3 a_2"),
        ("x/only.h5ad", "only"),
        ("x/a.rds\0RNA x/b.h5ad", "a b"),
        ("x/mtx\0GSM1 x/mtx\0GSM2", "GSM1 GSM2"),
    ],
)
def test_sample_names(paths, names):
    assert sample_names(paths.split()) == names.split()


def test_genes_are_matched_by_id(tmp_path, rng):
    adatas = {
        "old": sample(rng, ["A", "B", "SEPT1"], gene_id=["E1", "E2", "E3"]),
        "new": sample(rng, ["SEPTIN1", "A", "A"], gene_id=["E3", "E4", "E1"]),
    }
    ds = cellxr.concat(written(tmp_path, adatas))
    assert ds.gene_id.values.tolist() == ["E1", "E2", "E3", "E4"]
    assert ds.gene.values.tolist() == ["A", "B", "SEPT1", "A-1"]
    assert ds.gene_original.values.tolist() == ["A", "B", "SEPT1", "A"]
    new = ds.X.sel(cell=ds["sample"] == "new").values
    np.testing.assert_array_equal(new[:, [2, 3, 0]], adatas["new"].X.toarray())
    assert not new[:, 1].any()


def test_the_union_keeps_every_samples_order(tmp_path, rng):
    lists = {"a": "bdef", "b": "abcdf", "c": "cdefg"}
    adatas = {name: sample(rng, list(genes)) for name, genes in lists.items()}
    assert "".join(cellxr.concat(written(tmp_path, adatas)).gene.values) == "abcdefg"


def test_counts_beside_normalised_values(pair):
    first, second = (cellxr.open_dataset(path) for path in pair[0].values())
    with pytest.warns(cellxr.CellxrWarning, match="X may mix counts .*b has 'data'"):
        cellxr.concat([first, second.assign_attrs(main_layer="data")])


def test_little_overlap(tmp_path, rng):
    paths = written(
        tmp_path, {"human": sample(rng, ["CD4", "CD19"]), "mouse": sample(rng, ["Cd4"])}
    )
    with pytest.warns(cellxr.CellxrWarning, match="'mouse'.*'Cd4'.*shares 0.*'CD4'.*species"):
        assert cellxr.concat(paths).sizes["gene"] == 3
    with pytest.raises(ValueError, match=r"mouse\.h5ad: gene: .*no overlap"):
        cellxr.concat(paths, join="inner")


def test_one_warning_lists_what_is_not_joined(tmp_path, rng):
    first, second = (
        sample(rng, GENES[:3], 2, n_cells=[5, 6, n], note=list(f"xy{n}")) for n in (1, 2)
    )
    first.layers["spliced"], first.uns["title"], first.raw = first.X, "synthetic", first
    first.obsm["X_pca"], second.obsm["X_pca"] = np.ones((2, 3)), np.ones((2, 4))
    first.obsp["graph"], first.obs["sample"] = sp.eye(2, format="csr"), [7, 8]
    with pytest.warns(cellxr.CellxrWarning) as caught:
        ds = cellxr.concat(written(tmp_path, {"a": first, "b": second}))
    (message,) = (str(w.message) for w in caught if w.category is cellxr.CellxrWarning)
    for name in ("spliced", "X_pca", "graph", "raw", "uns", "n_cells", "note", "sample_original"):
        assert name in message
    assert as_objects(ds.n_cells.data) == [5, 6, None]
    assert ds.note.values.tolist() == ["x", "y", "1"]
    assert as_objects(ds.sample_original.data) == [7, 8, None, None]


@pytest.mark.parametrize("eager", [0, 100])
@pytest.mark.filterwarnings("ignore:Observation names are not unique")
def test_cell_labels_stay_unique(tmp_path, rng, monkeypatch, eager):
    monkeypatch.setattr(variables, "EAGER_LABELS", eager)
    adatas = {"a": sample(rng, cells=3), "a_b": sample(rng, cells=1)}
    adatas["a"].obs_names = ["x", "x", "b_c0"]
    ds = cellxr.concat(written(tmp_path, adatas))
    assert ds.cell.values.tolist() == ["a_x", "a_x-1", "a_b_c0", "a_b_c0-1"]
    assert ds.cell_original.values.tolist() == ["a_x", "a_x", "a_b_c0", "a_b_c0"]


def test_a_selection_reads_only_its_own_files(tmp_path, rng, http_server):
    paths = written(tmp_path, {name: sample(rng, cells=9) for name in "abc"})
    ds = cellxr.concat({name: http_server.put(path) for name, path in paths.items()})
    http_server.reset()
    ds.sel(cell=ds["sample"] == "b").cellxr.normalize().load()
    assert {request.path.rpartition("/")[2] for request in http_server.log} == {"b.h5ad"}


@pytest.mark.parametrize("is_remote", [False, True])
def test_many_sources_keep_no_bytes_from_opening(
    tmp_path, rng, http_server, monkeypatch, is_remote
):
    monkeypatch.setattr(variables, "EAGER_LABELS", 0)
    adatas = {f"s{number}": sample(rng) for number in range(FEW_SOURCES + 1)}
    paths = written(tmp_path, adatas)
    ds = cellxr.concat([http_server.put(p) if is_remote else p for p in paths.values()])
    for source in sources_of(ds):
        file = source.location.place
        assert (file._pages if is_remote else file._memo.peek("pages")).peek(0) is None
    np.testing.assert_array_equal(ds.X.values, ad.concat(adatas, index_unique="_").X.toarray())


def test_errors_name_the_source(pair, tmp_path, toy):
    (tmp_path / "bad.h5ad").write_bytes(pair[0]["a"].read_bytes()[:2000])
    with pytest.raises(cellxr.FormatError, match=r"bad\.h5ad \(sample 'c'\)"):
        cellxr.concat({**pair[0], "c": tmp_path / "bad.h5ad"})
    (tmp_path / "toy").write_bytes(toy_bytes(shape=(2, 3), data=[1], indices=[9], indptr=[0, 1, 1]))
    with pytest.raises(cellxr.FormatError, match="toy: X: indices holds 9"), pytest.warns():
        cellxr.concat([pair[0]["a"], tmp_path / "toy"]).X.load()
    without = cellxr.open_dataset(pair[0]["b"], drop_variables="X")
    with pytest.raises(ValueError, match=r"b\.h5ad: X: sample 'b' has no matrix"):
        cellxr.concat([pair[0]["a"], without])


@pytest.mark.parametrize(
    ("keywords", "message"),
    [
        ({}, "nothing to concatenate"),
        ({"join": "left"}, "no join"),
        ({"label": "X"}, "cannot name"),
    ],
)
def test_wrong_arguments(keywords, message):
    with pytest.raises(ValueError, match=message):
        cellxr.concat([], **keywords)
