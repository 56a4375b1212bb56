"""Visium, Visium HD and Xenium folders, all synthetic."""

import json
import pickle
import shutil
import sys

import cellxr
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from cellxr import CellxrError, CellxrWarning
from numpy.testing import assert_array_equal
from support.tenx_samples import BARCODES, COUNTS, write_files, write_h5, write_mtx

XY = np.arange(12).reshape(6, 2) * 10.5
SCALES = {"tissue_hires_scalef": 0.25, "spot_diameter_fullres": 89.5}
# In another order than the matrix, and with a spot that it lacks.
SPOTS = pd.DataFrame(
    {
        "barcode": [*BARCODES, "TTTTTTTTTTTTTTTT-1"],
        "in_tissue": [1] * 6 + [0],
        "array_row": range(7),
        "array_col": range(7, 14),
        "pxl_row_in_fullres": [*XY[:, 1], 0],
        "pxl_col_in_fullres": [*XY[:, 0], 0],
    }
)[::-1]
H5 = "filtered_feature_bc_matrix.h5"


def write_positions(folder, name="tissue_positions.csv", spots=SPOTS):
    if name.endswith(".parquet"):
        pytest.importorskip("pyarrow")
        content = spots.to_parquet(index=False)
    else:
        content = spots.to_csv(index=False, header="list" not in name)
    return write_files(folder, {name: content})


def write_visium(folder, name="tissue_positions.csv", spots=SPOTS, counts=COUNTS):
    write_positions(folder / "spatial", name, spots)
    write_files(folder / "spatial", {"scalefactors_json.json": json.dumps(SCALES)})
    write_h5(folder / H5, counts)
    return folder


def check(ds, counts=COUNTS):
    assert_array_equal(ds.X, counts)
    assert ds.spatial.dims == ("cell", "spatial_dim")
    assert_array_equal(ds.spatial, XY)
    assert_array_equal(ds.array_row, range(6))


@pytest.mark.parametrize("name", ["s.csv", "s_list.csv", "s.parquet"])
def test_visium(tmp_path, s3, name):
    folder = write_visium(tmp_path / "outs", f"tissue_position{name}")
    check(cellxr.open_dataset(folder / H5))
    check(cellxr.open_dataset(s3.put(folder), storage_options=s3.storage_options))
    adata = cellxr.open_dataset(folder).cellxr.to_anndata()
    assert_array_equal(adata.obsm["spatial"], XY)
    assert adata.uns["spatial"]["synthetic"]["scalefactors"] == SCALES


@pytest.mark.parametrize(
    "save",
    [
        lambda text: "sep=;\n" + text.replace(",", ";"),
        lambda text: text.replace(",", ", ").replace("barcode", "Barcode "),
        lambda text: (text + ",,,,,\n,,,,,\n").replace("\n", "\r\n").encode("utf-16"),
    ],
)
def test_however_the_positions_were_saved(tmp_path, save):
    text = save(SPOTS.to_csv(index=False))
    write_files(write_visium(tmp_path) / "spatial", {"tissue_positions.csv": text})
    check(cellxr.open_dataset(tmp_path))


def test_a_whole_run_opens_its_filtered_matrix(tmp_path):
    outs = write_visium(tmp_path / "run/outs")
    write_h5(outs / "raw_feature_bc_matrix.h5", COUNTS * 2)
    write_mtx(outs / "filtered_feature_bc_matrix", counts=COUNTS * 3)
    archive = shutil.make_archive(tmp_path / "run", "zip", outs.parent)
    for source in (outs.parent, archive):
        check(cellxr.open_dataset(source))
        check(cellxr.open_dataset(source, group="raw_feature_bc_matrix.h5"), COUNTS * 2)
        ds = cellxr.open_dataset(source, "mtx", cache=False)
        ds.close()  # so that it is found again from its address
        check(pickle.loads(pickle.dumps(ds)), COUNTS * 3)
    shutil.rmtree(outs / "spatial")
    with pytest.raises(CellxrError, match="holds 3 datasets"):
        cellxr.open_dataset(outs)


def test_visium_hd(tmp_path):
    for factor, name in enumerate(["square_008um", "square_016um"], 1):
        folder = tmp_path / "binned_outputs" / name
        write_visium(folder, "tissue_positions.parquet", counts=COUNTS * factor)
        write_h5(folder / "raw_feature_bc_matrix.h5", COUNTS * 9)
    check(cellxr.open_dataset(tmp_path, group="square_016um"), COUNTS * 2)
    with pytest.raises(CellxrError, match="square_008um"):
        cellxr.open_dataset(tmp_path)


def test_geo_samples_keep_their_own_positions(tmp_path):
    write_h5(tmp_path / f"GSM1_{H5}")
    write_mtx(tmp_path, prefix="GSM2_")
    write_h5(tmp_path / f"GSM3_{H5}")
    write_positions(tmp_path, "GSM1_tissue_positions_list.csv.gz")
    write_positions(tmp_path, "GSM2_tissue_positions.csv.gz")
    write_positions(tmp_path / "spatial")
    check(cellxr.open_dataset(tmp_path, group=f"GSM1_{H5}"))
    check(cellxr.open_dataset(tmp_path, group="GSM2"))
    assert "spatial" not in cellxr.open_dataset(tmp_path, group=f"GSM3_{H5}")


def test_without_listings(tmp_path, http_server):
    url = http_server.put(write_visium(tmp_path / "outs"))
    http_server.fail("no_listing")
    check(xr.open_dataset(f"{url}/{H5}", engine="tenx-h5"))


@pytest.mark.parametrize("name", ["cells.csv.gz", "cells.parquet"])
def test_xenium(tmp_path, name):
    cells = {"cell_id": range(1, 7), "x_centroid": XY[:, 0], "y_centroid": XY[:, 1]}
    write_positions(tmp_path, name, pd.DataFrame(cells | {"array_row": range(6)})[::-1])
    write_h5(tmp_path / "cell_feature_matrix.h5", barcodes=list("123456"))
    write_mtx(tmp_path / "cell_feature_matrix", barcodes=list("123456"))
    check(cellxr.open_dataset(tmp_path))
    check(cellxr.open_dataset(tmp_path, group="cell_feature_matrix"))


def test_cells_without_a_position(tmp_path):
    with pytest.warns(CellxrWarning, match="lacks 1 of the 6 cells"):
        ds = cellxr.open_dataset(write_visium(tmp_path, spots=SPOTS[:-1]))
    assert_array_equal(ds.spatial, [[np.nan] * 2, *XY[1:]])
    assert ds.cellxr.obs("array_row").array_row.tolist() == [pd.NA, 1, 2, 3, 4, 5]


@pytest.mark.parametrize(
    ("spots", "message"),
    [
        (SPOTS[:1], "lists none of the matrix's cells"),
        (pd.concat([SPOTS, SPOTS]), "more than once"),
        (SPOTS.assign(pxl_col_in_fullres="1,5"), "no column of numbers called pxl_col"),
    ],
)
def test_positions_that_cannot_be_right_are_left_out(tmp_path, spots, message):
    with pytest.warns(CellxrWarning, match=message):
        assert "spatial" not in cellxr.open_dataset(write_visium(tmp_path, spots=spots))
    assert not cellxr.validate(tmp_path).ok


def test_parquet_without_pyarrow(tmp_path, monkeypatch):
    write_files(tmp_path / "spatial", {"tissue_positions.parquet": "PAR1"})
    monkeypatch.setitem(sys.modules, "pyarrow.parquet", None)
    with pytest.warns(CellxrWarning, match="pip install pyarrow"):
        assert_array_equal(cellxr.open_dataset(write_h5(tmp_path / H5)).X, COUNTS)


@pytest.mark.parametrize("name", ["tissue_positions.csv", "tissue_positions.parquet"])
def test_many_cells_are_joined_on_first_use(tmp_path, monkeypatch, name):
    monkeypatch.setattr("cellxr_tenx._spatial.positions.MAX_CELLS_JOINED_AT_ONCE", 0)
    ds = cellxr.open_dataset(write_visium(tmp_path, name, SPOTS[:-1]))
    with pytest.warns(CellxrWarning, match="lacks 1"):
        assert_array_equal(ds.spatial[1:], XY[1:])
    assert ds.cellxr.obs("array_row").array_row.tolist() == [pd.NA, 1, 2, 3, 4, 5]
