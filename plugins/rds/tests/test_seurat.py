import cellxr
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from cellxr import CellxrWarning
from support import rds_samples as r
from support import seurat_samples as s

GENES, CELLS = "abcd", "uvwxyz"
COUNTS = np.arange(24.0).reshape(4, 6) % 5  # genes by cells
SPARSE = scipy.sparse.csc_array(COUNTS)
RNA = s.assay(GENES, CELLS, SPARSE)
pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")


def opened(assays, columns=None, *, group=None, **slots):
    data = r.serialise(s.seurat(assays, CELLS, columns, **slots))
    return xr.open_dataset(data, engine="rds", group=group)


def with_layers(layers):
    return opened({"RNA": s.assay5(GENES, CELLS, layers)})


def part(genes, cells, values=SPARSE):
    rows, columns = [GENES.index(g) for g in genes], [CELLS.index(c) for c in cells]
    return values[rows][:, columns], genes, cells


def test_assays_are_groups_and_the_active_one_is_the_default():
    assays = {"ADT": s.assay("pq", "zv", SPARSE[:2, :2]), "RNA": RNA}
    for group in (None, "RNA"):
        ds = opened(assays, active="RNA", group=group)
        assert (ds.attrs["assay"], ds.attrs["main_layer"]) == ("RNA", "counts")
    tags = opened(assays, {"n": range(6)}, active="RNA", group="ADT")
    assert tags.n.to_series().to_dict() == {"z": 5, "v": 1}


@pytest.mark.parametrize(
    "derived",
    [
        s.assay("ab", CELLS, data=SPARSE[:2]),
        s.assay("ab", CELLS, SPARSE[:2], **{"SCTModel.list": r.NULL}),
    ],
    ids=["integrated", "corrected"],
)
def test_a_warning_leads_to_the_raw_counts(derived):
    tags = s.assay("pq", CELLS, SPARSE[:2])
    assays = {"derived": derived, "ADT": tags, "RNA": RNA}
    with pytest.warns(CellxrWarning, match="not the raw counts.*group='RNA'"):
        opened(assays)
    np.testing.assert_array_equal(opened(assays, group="RNA").X, COUNTS.T)
    assert opened({"derived": derived, "ADT": tags}).sizes["gene"] == 2


@pytest.mark.parametrize("values", [SPARSE, COUNTS], ids=["sparse", "dense"])
def test_split_layers_are_joined_by_label(values):
    ds = with_layers(
        {"counts.day.2": part("abd", "uwy", values), "counts.1": part("bc", "vxz", values)}
    )
    expected = COUNTS.copy()
    expected[2, ::2] = expected[[0, 3], 1::2] = 0
    np.testing.assert_array_equal(ds.X[::-1, 1:], expected.T[::-1, 1:])
    np.testing.assert_array_equal(ds.X.sum("gene"), expected.sum(0))


def test_layers_split_by_feature_type_are_joined():
    parts = {"counts.Gene Expression": part("acd", CELLS), "counts.Antibody": part("b", CELLS)}
    np.testing.assert_array_equal(with_layers(parts).X, COUNTS.T)


def test_layers_that_overlap_stay_apart():
    ds = with_layers({"counts.raw": SPARSE * 2, "data": SPARSE * 3, "counts": SPARSE})
    assert [ds[name].values[1, 0] for name in ("X", "counts.raw", "data")] == [1, 2, 3]


def test_cells_that_a_layer_lacks():
    layers = {
        "counts": SPARSE,
        "data.a": part(GENES, "uv"),
        "scale.data": part(GENES, "uv", COUNTS),
    }
    with pytest.warns(CellxrWarning, match="layers/data: is not stored for some cells"):
        ds = with_layers(layers)
    assert ds["scale.data"].isnull().all("gene").values.tolist() == [False] * 2 + [True] * 4


@pytest.mark.parametrize("band_bytes", [1, 96, 1 << 20])
def test_scaled_values_of_some_genes_have_their_own_dimension(band_bytes, monkeypatch):
    monkeypatch.setattr("cellxr_rds._arrays.BAND_BYTES", band_bytes)
    scaled = r.labelled(COUNTS[[3, 0, 1]], "dab", CELLS)
    ds = opened({"RNA": s.assay(GENES, CELLS, SPARSE, **{"scale.data": scaled})})
    assert ds["scale.data"][2].sel({"scale.data_dim": "d"}) == COUNTS[3, 2]
    expected = pd.DataFrame(COUNTS.T, list(CELLS), list(GENES))[list("abd")]
    assert ds.cellxr.to_anndata().obsm["scale.data"].to_dict() == expected.to_dict()


def test_reductions_graphs_and_columns_are_placed_by_label():
    loadings = {"feature.loadings": r.labelled(np.array([[1.0], [2.0]]), "ca", None)}
    slots = {"i": r.integers([0]), "p": r.integers([0, 0, 1]), "x": r.doubles([0.5])}
    graph = r.s4("Graph", **slots, Dim=r.integers([2, 2]), Dimnames=r.dimnames("zu", "zu"))
    features = {"meta.features": r.data_frame({"n": [7, 8]}, "db"), "var.features": r.strings("ca")}
    ds = opened(
        {"RNA": s.assay(GENES, CELLS, SPARSE, **features)},
        reductions={"pca": s.reduction(np.array([[3.0], [4.0]]), "yv", **loadings)},
        graphs={"nn": graph},
    )
    np.testing.assert_array_equal(ds.pca[:, 0], [np.nan, 4, np.nan, np.nan, 3, np.nan])
    np.testing.assert_array_equal(ds.pca_loadings[:, 0], [2, np.nan, 1, np.nan])
    assert (ds.nn.sel(cell="z", cell_2="u"), ds.nn.sum()) == (0.5, 0.5)
    assert ds.n.to_series().dropna().to_dict() == {"b": 8, "d": 7}
    np.testing.assert_array_equal(ds.highly_variable_rank, [1, np.nan, 0, np.nan])


def test_metadata_without_row_names_is_in_the_objects_order():
    table = {"meta.data": r.data_frame({"n": range(6)}, 6)}
    assert opened({"ADT": s.assay("p", "zv", SPARSE[:1, :2])}, **table).n.values.tolist() == [5, 1]


def test_metadata_of_other_cells_is_skipped():
    with pytest.warns(CellxrWarning, match="obs/n: skipped: has none of the assay's cell labels"):
        assert "n" not in opened(
            {"RNA": RNA}, **{"meta.data": r.data_frame({"n": range(6)}, "123456")}
        )


def test_images_give_positions():
    spots = r.data_frame({"imagerow": [1, 2], "imagecol": [3, 4]}, "wu")
    centres = r.s4("Centroids", coords=r.encode(np.array([[5.0, 6.0]])), cells=r.strings("z"))
    images = {
        "old": r.s4("VisiumV1", coordinates=spots),
        "new": r.s4("FOV", boundaries=r.r_list({"centroids": centres})),
    }
    ds = opened({"RNA": RNA}, images=images)
    assert ds.spatial.dropna("cell").values.tolist() == [[4, 2], [3, 1], [5, 6]]
    assert ds.image.to_series().dropna().to_dict() == {"u": "old", "w": "old", "z": "new"}


def test_version_2_keeps_the_unfiltered_counts_as_a_group():
    slots = {
        "raw.data": r.data_frame(dict(zip(CELLS, COUNTS.T, strict=True)), GENES),
        "data": r.labelled(SPARSE[:, [4, 1]], GENES, "yv"),
        "cell.names": r.strings("yv"),
    }
    data = r.serialise(r.s4("seurat", **slots, ident=None))
    np.testing.assert_array_equal(cellxr.open_dataset(data).X, COUNTS.T[[4, 1]])
    np.testing.assert_array_equal(cellxr.open_dataset(data, group="raw").X, COUNTS.T)


@pytest.mark.parametrize("longest", [2, 100])
def test_columns_of_h5seurat(tmp_path, monkeypatch, longest):
    monkeypatch.setattr("cellxr_rds._seurat.from_hdf5.LONGEST_SEARCHED", longest)
    with h5py.File(path := s.write_h5seurat(tmp_path / "a.h5seurat", COUNTS.T[:3]), "r+") as file:
        table = file["meta.data"]
        table.attrs.update(logicals=["flag"], colnames=["n", "kind", "flag"])
        table["flag"], table["n"] = np.int32([0, 2, 1]), np.int32([r.NA, 2, 1])
        table["kind/levels"], table["kind/values"] = ["z", "a"], np.int32([2, r.NA, 1])
        file["reductions/pca/cell.embeddings"] = np.arange(6.0).reshape(2, 3)
    ds = xr.open_dataset(path, engine="h5seurat")
    found = {name: ds[name].to_series().dropna().to_dict() for name in list(ds)[1:4]}
    assert list(found.items()) == [
        ("n", {"c1": 2, "c2": 1}),
        ("kind", {"c0": "a", "c2": "z"}),
        ("flag", {"c0": False, "c2": True}),
    ]
    assert ds.pca[0].values.tolist() == [0, 3]


def test_images_of_h5seurat(tmp_path):
    with h5py.File(path := s.write_h5seurat(tmp_path / "a.h5seurat", COUNTS.T[:3]), "r+") as file:
        spots = file.create_group("images/slice/coordinates")
        spots.attrs.update(_index="_index", colnames=["imagerow", "imagecol"])
        spots["_index"], spots["imagerow"], spots["imagecol"] = ["c2", "c0"], [1, 2], [10, 20]
        file["images/slice/scale.factors/lowres"] = [0.5]
        centroids = file.create_group("images/fov/boundaries/centroids")
        centroids["cells"], centroids["coords"] = ["c1"], [[7.5], [8.5]]
    ds = xr.open_dataset(path, engine="h5seurat")
    assert ds.spatial.values.tolist() == [[20, 2], [7.5, 8.5], [10, 1]]
    assert ds.image.values.tolist() == ["slice", "fov", "slice"]
    details = ds.cellxr.to_anndata().uns["images"]["slice"]
    assert details["scale.factors"] == {"lowres": 0.5}
    assert details["coordinates"].loc["c0"].tolist() == [2, 20]
