"""Every kind of matrix, against the arrays that it was written from."""

import anndata
import cellxr
import numpy as np
import pytest
import xarray as xr
from cellxr import CellxrWarning, FormatError
from cellxr.plugin import Source, open_content
from support.bpcells_samples import (
    barcodes,
    bpcells_arrays,
    random_counts,
    write_folder,
    write_group,
)
from support.wild import needs_wild, wild_cases

CELLS, GENES = barcodes(60), [f"é{n}" for n in range(45)]
COUNTS = random_counts(60, 45)


def labelled(counts=COUNTS, **options):
    return bpcells_arrays(counts.T, GENES, CELLS, **options)


def check(ds, counts=COUNTS):
    np.testing.assert_array_equal(ds.X.values, counts, strict=True)
    assert (ds.cell.values.tolist(), ds.gene.values.tolist()) == (CELLS, GENES)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("write", [write_folder, write_group])
@pytest.mark.parametrize("dtype", [np.uint32, np.float32, np.float64])
@pytest.mark.parametrize("packed", [True, False])
@pytest.mark.parametrize(("order", "version"), [("col", 2), ("row", 2), ("col", 1)])
def test_every_kind(tmp_path, write, dtype, packed, order, version):
    counts = COUNTS.astype(dtype)
    path = write(tmp_path / "m", labelled(counts, packed=packed, order=order, version=version))
    ds = xr.open_dataset(path, engine="bpcells")
    cells, genes = [59, 3, 4, 5, 31], [44, 0, 7]
    np.testing.assert_array_equal(ds.X[cells, genes].values, counts[cells][:, genes])
    check(ds, counts)
    assert ds.attrs["orientation"] == "cells in columns (by labels)"


def test_cells_in_rows_are_told_by_their_labels(tmp_path):
    check(cellxr.open_dataset(write_folder(tmp_path, bpcells_arrays(COUNTS, CELLS, GENES))))


def test_a_matrix_without_labels_warns_unless_told_its_orientation(tmp_path):
    write_folder(tmp_path, bpcells_arrays(COUNTS))
    with pytest.warns(CellxrWarning, match="cells_in_rows=True"):
        assert cellxr.open_dataset(tmp_path).X.shape == (45, 60)
    content = open_content(Source.at(tmp_path), "bpcells", cells_in_rows=True)
    np.testing.assert_array_equal(content.X.load().toarray(), COUNTS)


def test_labels_on_one_axis_only(tmp_path):
    with pytest.warns(CellxrWarning, match="the genes have no labels"):
        ds = cellxr.open_dataset(write_folder(tmp_path, bpcells_arrays(COUNTS, CELLS)))
    assert (ds.cell.values.tolist(), ds.gene.values[-1]) == (CELLS, "44")


@pytest.mark.parametrize("shape", [(0, 4), (3, 0), (3, 4)])
def test_no_entries(tmp_path, shape):
    write_folder(tmp_path, bpcells_arrays(np.zeros(shape, np.uint32)))
    values = cellxr.open_dataset(tmp_path, cells_in_rows=True).X.values
    np.testing.assert_array_equal(values, np.zeros(shape))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_text_from_windows(tmp_path, encoding):
    write_folder(tmp_path, labelled())
    for name in ("version", "storage_order", "row_names", "col_names"):
        text = (tmp_path / name).read_text("utf-8")
        (tmp_path / name).write_text(text, encoding, newline="\r\n")
    check(cellxr.open_dataset(tmp_path))


def test_several_groups_of_one_file(tmp_path):
    path = write_group(
        tmp_path / "m.h5", labelled(), "assays/rna", compression="gzip", shuffle=True
    )
    check(cellxr.open_dataset(path))
    write_group(path, labelled(COUNTS * 2), "twice")
    write_group(path, {"version": ["packed-fragments-v2"]}, "fragments")
    check(cellxr.open_dataset(path, group="assays/rna"))
    check(cellxr.open_dataset(path, group="twice"), COUNTS * 2)
    with pytest.raises(ValueError, match="holds 2 datasets"):
        cellxr.open_dataset(path)


def test_fragments_are_named_for_what_they_are(tmp_path):
    write_folder(tmp_path, {"version": ["packed-fragments-v2"]})
    with pytest.raises(FormatError, match="holds BPCells fragments"):
        cellxr.open_dataset(tmp_path)


@pytest.mark.parametrize("write", [write_folder, write_group])
def test_from_a_bucket_and_a_web_server(tmp_path, write, s3, http_server):
    path = write(tmp_path / "m", labelled())
    check(cellxr.open_dataset(s3.put(path), storage_options=s3.storage_options))
    check(cellxr.open_dataset(http_server.put(path)))


def converts(ds, target):
    cellxr.convert(ds, target)
    written = anndata.read_h5ad(target)
    np.testing.assert_array_equal(written.X.toarray(), ds.X.values, strict=True)
    assert written.obs_names.tolist() == ds.cell.values.tolist()
    assert written.var_names.tolist() == ds.gene.values.tolist()


@pytest.mark.parametrize("order", ["col", "row"])
def test_converting(tmp_path, order):
    ds = cellxr.open_dataset(write_folder(tmp_path / "m", labelled(order=order)))
    converts(ds, tmp_path / "m.h5ad")


@needs_wild
@pytest.mark.one_stack
@pytest.mark.filterwarnings("ignore:.*nothing tells cells from genes")
@pytest.mark.parametrize("case", wild_cases("bpcells"), ids=lambda case: case.id)
def test_what_bpcells_wrote(case, s3, tmp_path):
    case.check(case.open())
    url = s3.put(case.source)
    case.check(cellxr.open_dataset(url, storage_options=s3.storage_options, **case.options))
    converts(case.open(), tmp_path / "m.h5ad")
