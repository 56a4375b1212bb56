"""Files from the field, against the values that R computed from them."""

import json
import shutil
import warnings
from functools import cache

import anndata
import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
from support.wild import WILD, needs_wild, wild_cases

pytestmark = [
    needs_wild,
    pytest.mark.one_stack,
    pytest.mark.filterwarnings("ignore:.*not the raw counts"),
]
LISTING = WILD / "r" / "details.json"
DETAILS = json.loads(LISTING.read_text(encoding="utf-8")) if LISTING.exists() else []
MAIN = [case for case in DETAILS if case["is_X"]]


@cache
def opened(path, group):
    with warnings.catch_warnings():
        warnings.simplefilter("error", cellxr.CellxrWarning)
        warnings.filterwarnings("ignore", ".*not the raw counts")
        return cellxr.open_dataset(WILD / path, group=group)


def values_of(path, group, layer):
    """A stored layer as a data frame. A part of a split layer gives the whole."""
    ds = opened(path, group)
    main = ds.attrs.get("main_layer", ds.attrs.get("main_assay", "counts"))
    name = layer if layer in ds or layer == main else layer.partition(".")[0]
    return ds["X" if name == main else name].to_pandas()


@pytest.fixture(scope="module")
def bucket(s3):
    url = s3.new_prefix()
    for folder in sorted({case.path.rpartition("/")[0] for case in wild_cases("r")}):
        if not (s3.path(url) / folder).exists():
            shutil.copytree(WILD / folder, s3.path(url) / folder, copy_function=shutil.copyfile)
    return url


@pytest.mark.parametrize("case", wild_cases("r"), ids=lambda case: case.id)
def test_cases(case):
    case.check(opened(case.path, case.options.get("group")))


def test_cases_over_s3(s3, bucket):
    datasets = {}
    for case in wild_cases("r"):
        if (key := (case.path, case.options.get("group"))) not in datasets:
            datasets[key] = case.open(bucket, storage_options=s3.storage_options)
        case.check(datasets[key])


@pytest.mark.parametrize("case", DETAILS, ids=lambda case: case["id"])
def test_layers(case):
    table = values_of(case["path"], case["group"], case["layer"])
    tolerance = 1e-5 if "bpcells" in case["path"] else 1e-12
    for cell, gene, value in case["probes"]:
        assert table.loc[cell, gene] == pytest.approx(value, rel=tolerance)
    if list(table.shape) != case["shape"]:
        whole = next(
            c
            for c in DETAILS
            if case["layer"] in c.get("joined_from", ()) and c["path"] == case["path"]
        )
        assert list(table.shape) == whole["shape"]
        assert {case["first_cell"], case["last_cell"]} <= set(table.index)
        return
    assert [*table.index[[0, -1]], *table.columns[[0, -1]]] == [
        case[key] for key in ("first_cell", "last_cell", "first_gene", "last_gene")
    ]
    values = table.to_numpy(float)
    assert np.abs(values).sum() == pytest.approx(case["abs_sum"], rel=tolerance)
    assert values.sum() == pytest.approx(case["sum"], abs=tolerance * case["abs_sum"])
    assert (values.min(), np.count_nonzero(values)) == pytest.approx((case["min"], case["nnz"]))


def check_column(variable, expected):
    values = pd.Series(variable.compute().data)
    assert values.isna().sum() == expected["n_missing"]
    kinds = {"integer": "i", "double": "f", "logical": "b", "Date": "M"}
    assert values.dtype.kind == kinds.get(expected["type"], "O")
    if "levels" in expected:
        assert list(values.cat.categories) == expected["levels"]
        assert values.cat.ordered == (expected["type"] == "ordered")
    for found, wanted in zip(values, expected["first"], strict=False):
        if wanted in (None, "NaN"):
            assert pd.isna(found)
        elif expected["type"] == "Date":
            assert found == pd.Timestamp(wanted)
        else:
            assert found == (pytest.approx(wanted) if isinstance(wanted, float) else wanted)


def in_slot(ds, slot):
    own = [variable for variable in ds.values() if variable.encoding.get("slot") == slot]
    return {variable.encoding["stored_name"]: variable for variable in own}


@pytest.mark.parametrize("case", MAIN, ids=lambda case: case["id"])
def test_annotations(case):
    ds = opened(case["path"], case["group"])
    ident = {"active.ident": case["active_ident"]} if "active_ident" in case else {}
    for slot, columns in (("obs", case.get("obs", {}) | ident), ("var", case.get("var", {}))):
        for name, expected in (columns or {}).items():
            if name == "vst.variable":  # LoadH5Seurat leaves this logical column as its codes
                expected = expected | {"type": "logical"}
            check_column(in_slot(ds, slot)[name], expected)
    if (variable := case.get("variable_features", {"n": 0}))["n"]:
        assert ds.highly_variable.sum() == variable["n"]
        assert list(ds.highly_variable_rank.to_series().nsmallest(3).index) == variable["first"]
    assert set(in_slot(ds, "obsm")) - {"scale.data", "spatial"} == set(case.get("embeddings", ()))
    for name, expected in case.get("embeddings", {}).items():
        table = ds[name].to_pandas().dropna()
        assert list(table.shape) == expected["shape"]
        first = table.loc[expected.get("first_cell") or table.index[0]]
        assert first.iloc[0] == pytest.approx(expected["first"])
    assert set(in_slot(ds, "obsp")) == set(case.get("graphs", ()))
    for name, expected in case.get("graphs", {}).items():
        graph = ds[name].values
        found = [np.count_nonzero(graph), graph.sum(), graph[0].sum(), graph[:, 0].sum()]
        keys = ("nnz", "sum", "first_row_sum", "first_column_sum")
        assert found == pytest.approx([expected[key] for key in keys])
    if "first_range" in case:
        found = [ds[name].values[0] for name in ("seqnames", "start", "end")]
        assert found == list(case["first_range"].values())


@pytest.mark.parametrize("case", [c for c in MAIN if "images" in c], ids=lambda case: case["id"])
def test_images(case):
    ds = opened(case["path"], case["group"])
    uns = ds.cellxr.to_anndata().uns["images"]
    assert ds.spatial[:, 0].count() == sum(own["n_cells"] for own in case["images"].values())
    for name, image in case["images"].items():
        first = image["first"]
        wanted = [first.get("imagecol", first.get("x")), first.get("imagerow", first.get("y"))]
        assert ds.spatial.sel(cell=image["first_cell"]).values.tolist() == wanted
        assert (uns[name]["class"], list(uns[name]["image"].shape)) == (
            image["class"],
            image["image_shape"],
        )
        assert uns[name]["scale.factors"] == pytest.approx(image["scale_factors"])


def dense(values):
    return values.toarray() if scipy.sparse.issparse(values) else np.asarray(values)


@pytest.mark.filterwarnings("ignore::cellxr.CellxrWarning")
@pytest.mark.parametrize("case", MAIN, ids=lambda case: case["id"])
def test_converts_to_h5ad(case, tmp_path):
    ds = opened(case["path"], case["group"])
    cellxr.convert(WILD / case["path"], tmp_path / "out.h5ad", group=case["group"])
    adata = anndata.read_h5ad(tmp_path / "out.h5ad")
    assert (list(adata.obs_names), list(adata.var_names)) == (
        list(ds.cell.values),
        list(ds.gene.values),
    )
    np.testing.assert_array_equal(dense(adata.X), ds.X)
    for slot in ("layers", "obsm", "varm", "obsp"):
        for name, variable in in_slot(ds, slot).items():
            np.testing.assert_array_equal(dense(getattr(adata, slot)[name]), variable)
    for slot in ("obs", "var"):
        for name, variable in in_slot(ds, slot).items():
            found, wanted = getattr(adata, slot)[name], variable.to_series()
            assert found.isna().tolist() == wanted.isna().tolist(), name
            if wanted.dtype.kind == "M":
                found = pd.to_datetime(found.astype(object))
            assert found.dropna().tolist() == wanted.dropna().tolist(), name


def test_a_promise_in_the_metadata_is_passed_over():
    with pytest.warns(cellxr.CellxrWarning, match="function"):
        adata = cellxr.open_dataset(WILD / "reports" / "promise.rds").cellxr.to_anndata()
    assert adata.X.sum() > 0
