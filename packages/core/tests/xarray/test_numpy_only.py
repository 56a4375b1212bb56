"""Categorical, nullable and text columns in the parts of xarray that know only NumPy's dtypes."""

import anndata
import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from matplotlib.figure import Figure

COUNTS = np.arange(12, dtype="f4").reshape(4, 3)
OBS = pd.DataFrame(
    {
        "kind": pd.Categorical(["B", "T", None, "B"]),
        "donor": pd.Categorical(["Ann", "Bo", "Ann", "Cy"]),
        "cluster": pd.Categorical([1, 2, 2, 1]),
        "depth": [3.0, 1, 2, 0],
        "age": pd.array([1, None, 3, 4], "Int64"),
        "huge": pd.array([2**53 + 1, None, 3, 4], "Int64"),
        "passed": pd.array([True, None, False, True], "boolean"),
    },
    pd.Index(list("abcd"), dtype=object),
)
VAR = pd.DataFrame(
    {"type": pd.Categorical(["RNA", "RNA", "ADT"]), "id": np.array(["E1", "E2", "E3"], object)},
    pd.Index(["G1", "G2", "G3"], dtype=object),
)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    path = tmp_path_factory.mktemp("columns") / "a.h5ad"
    anndata.AnnData(sp.csr_matrix(COUNTS), OBS.copy(), VAR.copy()).write_h5ad(path)
    return path


@pytest.fixture(params=["lazy", "loaded", "selected", "chunked"])
def ds(request, path):
    ds = cellxr.open_dataset(path, chunks={} if request.param == "chunked" else None)
    if request.param == "selected":
        return ds.isel(cell=[3, 2, 1, 0]).sortby("cell")
    return ds.compute() if request.param == "loaded" else ds


def listed(values):
    return [None if pd.isna(value) else value for value in values]


@pytest.mark.parametrize("kept", [[0], [0, 2], [0, 2, 3]], ids=len)  # three, as there are genes
def test_where_drops_cells(ds, kept):
    found = ds.where(ds.cell.isin(OBS.index[kept]), drop=True)
    np.testing.assert_array_equal(found.X.values, COUNTS[kept])
    for name, column in OBS.items():
        assert found[name].dtype == column.dtype
        assert listed(np.asarray(found[name].data, object)) == listed(column.iloc[kept])
    for name, column in VAR.items():
        repeated = found[name].transpose("cell", "gene").values
        assert repeated.tolist() == [column.tolist()] * len(kept)


def test_where_masks(ds):
    found = ds.where(ds.depth > 1).compute()
    assert listed(found.donor.values) == ["Ann", None, "Ann", None]
    assert listed(found["type"].sel(gene="G3").values) == ["ADT", None, "ADT", None]
    assert listed(ds.where(ds.X > 0).age.sel(gene="G1").values) == [None, None, 3, 4]
    assert ds.donor.where(ds.depth > 1, "?").values.tolist() == ["Ann", "?", "Ann", "?"]


@pytest.mark.parametrize("name", ["type", "id"])
def test_where_refuses_to_fill_the_memory(path, name):
    condition = xr.DataArray(np.ones(2**20, bool), dims="cell")
    with pytest.raises(MemoryError, match=r"ds\.sel\(cell=condition\)"):
        cellxr.open_dataset(path)[name].isel(gene=np.zeros(2**20, int)).where(condition)


def test_str(ds):
    expected = OBS.donor.str
    assert ds.donor.str.lower().values.tolist() == expected.lower().tolist()
    assert ds.donor.str.contains("^[AB]").values.tolist() == expected.contains("^[AB]").tolist()
    assert ds.donor.str.replace("n", "m").values.tolist() == expected.replace("n", "m").tolist()
    assert (ds.donor.str + "_" + ds.cell).values[0] == "Ann_a"
    assert ds.sel(cell=ds.donor.str.startswith("A")).cell.values.tolist() == ["a", "c"]
    assert type(ds.donor.data) is pd.Categorical


def test_str_names_the_way_round_missing_values(ds):
    with pytest.raises(ValueError, match=r'kind: .* 1 of .*astype\(object\).fillna\(""\)'):
        ds.kind.str.lower()
    assert ds.kind.astype(object).fillna("").str.lower().values.tolist() == ["b", "t", "", "b"]


@pytest.mark.filterwarnings("ignore:.*(Consolidated metadata|Zarr V3 spec)")
@pytest.mark.parametrize("engine", ["zarr", "h5netcdf"])
def test_xarrays_writers(ds, engine, tmp_path):
    pytest.importorskip(engine)

    def write(dataset, path):
        return dataset.to_zarr(path) if engine == "zarr" else dataset.to_netcdf(path, engine=engine)

    with pytest.raises(ValueError, match=r"huge: .*would round"):
        write(ds, tmp_path / "rounded")
    write(ds.drop_vars("huge"), tmp_path / "a")
    back = xr.load_dataset(tmp_path / "a", engine=engine)
    np.testing.assert_array_equal(back.X, COUNTS)
    assert back.kind.values.tolist() == ["B", "T", "", "B"]
    for name in ("donor", "cluster", "age", "passed"):
        assert listed(back[name].values) == listed(OBS[name])
    assert ds.kind.dtype == OBS.kind.dtype


def test_scatter_plots(ds):
    def points(**roles):
        axes = Figure().subplots()
        drawn = ds.plot.scatter(**roles, ax=axes, add_colorbar=False)
        return drawn, [label.get_text() for label in axes.get_yticklabels()]

    drawn, _ = points(x="depth", y="age", hue="kind")
    assert drawn.get_offsets().tolist() == [[3, 1], [2, 3], [0, 4]]
    colours = drawn.get_array().tolist()
    assert colours[0] == colours[2] != colours[1]
    assert points(x="donor", y="kind")[1] == ["B", "T", "nan"]


def test_a_histogram_leaves_out_missing_values(ds):
    assert ds.kind.plot.hist(ax=Figure().subplots())[0].sum() == 3
