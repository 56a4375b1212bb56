"""Results, aligned to cells and genes."""

import cellxr
import numpy as np
import pytest
import xarray as xr
from cellxr import CellxrWarning
from support import kana_samples as k
from support.kana_samples import COUNTS, RESULTS, listed

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
DISCARDS, KEPT = [0, 1, 0, 0, 1, 0], [0, 2, 3, 5]
PCS = np.arange(1.0, 9).reshape(4, 2)
STATE = {
    f"{RESULTS}/feature_identities/RNA": [2, 0, 1],
    f"{RESULTS}/feature_identities/ADT": [3],
    "rna_quality_control/results/discards": DISCARDS,
    "rna_quality_control/results/metrics/sums": COUNTS[:, :3].sum(axis=1),
    "rna_quality_control/results/thresholds/sums": [2.5],
    "rna_pca/results/pcs": PCS,
    "adt_pca/results/pcs": -PCS,
    "umap/results/x": PCS[:, 0],
    "umap/results/y": PCS[:, 1],
    "umap/parameters/min_dist": 0.1,
    "tsne/results": {},
    "choose_clustering/parameters/method": "kmeans",
    "kmeans_cluster/results/clusters": [10, 2, 2, 10],
    "snn_graph_cluster/results/clusters": [0, 0, 0, 0],
    "feature_selection/results/resids": [1.0, 2, 3],
    "custom_selections/parameters/selections/mine": [1],
    "custom_selections/results/per_selection/mine/ADT/auc": [0.5],
}


def opened(changes=None, inputs=None):
    return xr.open_dataset(k.small_kana(STATE | (changes or {}), inputs), engine="kana")


def test_dropped_cells_are_missing():
    ds = opened()
    assert np.flatnonzero(ds.retained).tolist() == KEPT
    assert listed(ds.cluster) == [10, None, 2, 2, None, 10]
    assert list(ds.cluster.dtype.categories) == [2, 10]
    assert listed(ds.selection_mine) == [False, None, True, False, None, False]
    assert "X_tsne" not in ds
    for name, expected in {"X_pca": PCS, "X_pca_adt": -PCS, "X_umap": PCS}.items():
        np.testing.assert_array_equal(ds[name][KEPT], expected)
        assert ds[name][[1, 4]].isnull().all()


@pytest.mark.parametrize(
    ("changes", "dropped"),
    [
        ({"cell_filtering/results/discards": [1, 1, 0, 0, 0, 0]}, [0, 1]),
        ({"cell_filtering/parameters/use_rna": 0, "cell_filtering/parameters/use_adt": 1}, [5]),
        ({"cell_filtering/parameters/use_rna": 0, "cell_filtering/parameters/use_adt": 0}, []),
        ({"adt_quality_control/parameters/skip": 1}, [1, 4]),
    ],
)
def test_which_flags_drop_cells(changes, dropped):
    flags = {
        "rna_quality_control/results/discards": DISCARDS,
        "adt_quality_control/results/discards": [0, 0, 0, 0, 0, 1],
    }
    ds = cellxr.open_dataset(k.small_kana(flags | changes))
    assert np.flatnonzero(~ds.retained).tolist() == dropped


@pytest.mark.parametrize(
    "layout", ["per_cluster/RNA/{}", "per_cluster/{}/RNA", "clusters/{}"], ids=range(3)
)
def test_markers(layout):
    changes = {}
    for cluster in (2, 10):
        path = f"marker_detection/results/{layout.format(cluster)}"
        changes |= {f"{path}/means": [cluster, 0.0, 1], f"{path}/lfc/min": [0.0, -cluster, 1]}
    ds = opened(changes)
    assert listed(ds.marker_means_dim) == ["2", "10"]
    assert listed(ds.marker_means.sel(marker_means_dim="10")) == [10, 0, 1, None]
    assert listed(ds.marker_lfc_min.sel(gene="Aa")) == [-2, -10]
    assert listed(ds.feature_selection_resids) == [1, 2, 3, None]
    assert listed(ds.custom_marker_auc[:, 0]) == [None, None, None, 0.5]


def test_steps_under_their_older_names():
    old = {"quality_control/results/discards": DISCARDS, "pca/results/pcs": PCS}
    ds = cellxr.open_dataset(k.small_kana(old | {"pca/results/corrected": PCS + 1}))
    np.testing.assert_array_equal(ds.X_pca[KEPT], PCS)
    np.testing.assert_array_equal(ds.X_corrected[KEPT], PCS + 1)


def test_a_result_of_the_wrong_length_is_skipped():
    with pytest.warns(CellxrWarning, match="rna_pca/results/pcs: has length 3, not 4"):
        ds = opened({"rna_pca/results/pcs": PCS[:3]})
    assert "X_pca" not in ds


def test_an_annotation_gives_way_to_a_result():
    ds = opened(inputs=[k.mtx_input(COUNTS, cells=zip(["cluster", *"aabbcc"]))])
    assert (listed(ds.cluster)[0], listed(ds.input_cluster)[0]) == (10, "a")


def test_parameters_are_in_the_tree():
    tree = xr.open_datatree(k.small_kana(STATE), engine="kana")
    assert tree["uns/parameters/umap"].attrs == {"min_dist": 0.1}
    assert tree["uns/parameters/inputs/datasets/0"].attrs["format"] == "MatrixMarket"
    assert listed(tree["uns/results/rna_quality_control/thresholds/sums"]) == [2.5]
    tree = xr.open_datatree(k.export([k.small_input()]), engine="kana")
    assert tree["uns/parameters/umap"].attrs == {"k": 15}


def test_validate_compares_x_with_the_stored_totals():
    assert cellxr.validate(k.small_kana(STATE)).findings == []
    (finding,) = cellxr.validate(k.small_kana(STATE, [k.small_input(counts=COUNTS + 1)])).findings
    assert finding.element == "rna_sums"
