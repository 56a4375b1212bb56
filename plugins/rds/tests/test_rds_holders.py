"""Bare matrices, lists, workspaces, monocle, and matrices that lie in other files."""

import gzip

import cellxr
import h5py
import numpy as np
import pytest
import scipy.sparse
import xarray as xr
from cellxr import CellxrError, CellxrWarning
from support import rds_samples as r
from support import seurat_samples as s
from support.bpcells_samples import bpcells_arrays, write_group

GENES, CELLS = ["ACTB", "LYZ", "VIM", "CD4"], [f"AAACCTG{base}-1" for base in "ACG"]
COUNTS = np.array([[1, 0, 2], [0, 0, 3], [4, 5, 0], [0, 6, 0]], np.int32)  # genes by cells
SPARSE = scipy.sparse.csc_array(COUNTS)
COLUMNS = dict(zip(CELLS, COUNTS.T, strict=True))
SEURAT = s.seurat(
    {"RNA": s.assay(GENES, CELLS, SPARSE), "ADT": s.assay("p", CELLS, SPARSE[:1])}, CELLS
)
BARE = {
    "sparse": r.labelled(SPARSE, GENES, CELLS),
    "dense": r.labelled(COUNTS, GENES, CELLS),
    "cells in rows": r.labelled(COUNTS.T, CELLS, GENES),
    "frame": r.data_frame(COLUMNS | {CELLS[1]: COUNTS[:, 1] * 1.0}, GENES),
    "tibble": r.data_frame({"symbol": GENES} | COLUMNS, 4),
}
pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")


@pytest.mark.parametrize("name", BARE)
def test_a_bare_matrix(name):
    ds = cellxr.open_dataset(gzip.compress(gzip.compress(r.serialise(BARE[name]))))
    np.testing.assert_array_equal(ds.X.sel(cell=CELLS, gene=GENES), COUNTS.T)


def test_integer_row_names_are_labels():
    columns = {cell: r.encode(column) for cell, column in COLUMNS.items()}
    entrez_ids = {"row.names": r.integers([60, 4069, 7431, 920])}
    frame = r.r_list(columns, cls=r.strings(["data.frame"]), **entrez_ids)
    ds = cellxr.open_dataset(r.serialise(frame))
    assert ds.gene.values.tolist() == ["60", "4069", "7431", "920"]


def test_without_labels_the_orientation_is_a_guess():
    data = r.serialise(r.encode(COUNTS))
    with pytest.warns(CellxrWarning, match="cells_in_rows"):
        np.testing.assert_array_equal(cellxr.open_dataset(data).X, COUNTS.T)
    np.testing.assert_array_equal(cellxr.open_dataset(data, cells_in_rows=True).X, COUNTS)


def test_na_late_in_a_long_integer_matrix(monkeypatch):
    monkeypatch.setattr("cellxr_rds._vectors._SCANNED_AT_ONCE", 100)
    data = r.serialise(r.integers([1] * 599 + [r.NA], dim=r.integers([20, 30])))
    ds = cellxr.open_dataset(data, cells_in_rows=False)
    assert (ds.X[0].values.dtype, np.isnan(ds.X.values).sum()) == (np.float64, 1)


def test_the_only_annotated_object_of_a_workspace_is_the_default():
    umap = r.labelled(np.ones((3, 2)), CELLS, ["UMAP_1", "UMAP_2"])
    data = r.workspace({"n": r.doubles([1]), "raw": BARE["dense"], "pbmc": SEURAT, "umap": umap})
    assert cellxr.open_dataset(data).attrs["r_class"] == "Seurat"
    assert set(xr.open_datatree(data, engine="rds").children) == {"ADT", "raw"}
    assert cellxr.open_dataset(data, group="pbmc/ADT").sizes["gene"] == 1


def test_lists_within_lists_need_a_group():
    data = r.serialise(r.r_list({"a": SEURAT, "more": r.r_list([SEURAT, BARE["sparse"]])}))
    with pytest.raises(CellxrError, match="'a', 'a/ADT', 'more/1', 'more/1/ADT', 'more/2'"):
        cellxr.open_dataset(data)
    np.testing.assert_array_equal(cellxr.open_dataset(data, group="more/2").X, COUNTS.T)


def test_monocle_2():
    item = r.s4(
        "CellDataSet",
        assayData=r.environment({"exprs": BARE["sparse"]}),
        phenoData=r.s4("AnnotatedDataFrame", data=r.data_frame({"time": [3, 1, 2]}, CELLS)),
        featureData=r.s4("AnnotatedDataFrame", data=r.data_frame({}, GENES)),
        reducedDimS=r.encode(COUNTS[:2] * 1.0),
    )
    cell = cellxr.open_dataset(r.serialise(item)).sel(cell=CELLS[2])
    assert [cell[name].values.tolist() for name in ("X", "time", "reducedDimS")] == [
        [2, 3, 0, 0],
        2,
        [2, 3],
    ]


def write_hdf5(path, values=COUNTS):
    path.parent.mkdir(exist_ok=True)
    with h5py.File(path, "w") as file:
        file["dense"] = values.T
        for name in ("data", "indices", "indptr"):
            file[f"matrix/{name}"] = getattr(SPARSE, name)
    return path


def seed(path, kind="HDF5ArraySeed", **place):
    place = {key: r.strings([name]) for key, name in (place or {"name": "/dense"}).items()}
    return r.s4(kind, filepath=r.strings([str(path)]), dim=r.integers([4, 3]), **place)


def saved(folder, item):
    folder.mkdir(exist_ok=True)
    (path := folder / "object.rds").write_bytes(r.serialise(item))
    return path


def experiment(**seeds):
    return r.experiment({k: r.s4("DelayedMatrix", seed=own) for k, own in seeds.items()}, (4, 3))


def test_delayed_matrices(tmp_path):
    write_hdf5(tmp_path / "assays.h5")
    dense = seed("C:\\Users\\assays.h5")
    twice = r.s4(
        "DelayedAbind", seeds=r.r_list([r.encode(SPARSE * 2), dense]), along=r.integers([2])
    )
    item = experiment(
        counts=dense,
        tenx=seed("assays.h5", "TENxMatrixSeed", group="matrix"),
        picked=r.s4("DelayedSubset", seed=twice, index=r.r_list([r.NULL, r.integers([6, 1, 4])])),
        log=r.s4("DelayedUnaryIsoOpStack", seed=dense),
    )
    with pytest.warns(CellxrWarning, match="layers/log: skipped.*DelayedUnaryIsoOpStack"):
        ds = cellxr.open_dataset(saved(tmp_path, item))
    np.testing.assert_array_equal(ds.X, COUNTS.T)
    np.testing.assert_array_equal(ds.tenx, COUNTS.T)
    np.testing.assert_array_equal(ds.picked, [COUNTS[:, 2], 2 * COUNTS[:, 0], COUNTS[:, 0]])


@pytest.mark.parametrize("stored", ["{}/other/assays.h5", "../other/assays.h5"])
def test_a_stored_path_is_not_followed(tmp_path, stored):
    target = write_hdf5(tmp_path / "other" / "assays.h5")
    path = saved(tmp_path / "here", experiment(counts=seed(stored.format(tmp_path))))
    with pytest.warns(CellxrWarning, match="not beside the file"):
        ds = cellxr.open_dataset(path)
    with pytest.raises(CellxrError, match="linked_files="):
        ds.X.load()
    for given in (target.parent, {"assays.h5": target}, {"assays.h5": target}.get):
        np.testing.assert_array_equal(cellxr.open_dataset(path, linked_files=given).X, COUNTS.T)


def test_one_file_does_not_stand_for_two(tmp_path):
    write_hdf5(tmp_path / "assays.h5")
    path = saved(tmp_path, experiment(counts=seed("/a/assays.h5"), other=seed("/b/assays.h5")))
    with pytest.warns(CellxrWarning, match="layers/other: skipped"):
        cellxr.open_dataset(path)
    write_hdf5(tmp_path / "b" / "assays.h5", COUNTS * 2)
    np.testing.assert_array_equal(cellxr.open_dataset(path).other, COUNTS.T * 2)


def test_na_in_hdf5_is_no_number(tmp_path):
    write_hdf5(tmp_path / "assays.h5", np.where(COUNTS == 6, r.NA, COUNTS))
    with pytest.raises(CellxrError, match="has NA"):
        cellxr.open_dataset(saved(tmp_path, experiment(counts=seed("assays.h5")))).load()


def write_bpcells(folder, matrix, rows, columns):
    folder.mkdir()
    texts = {
        "version": ["unpacked-uint-matrix-v2"],
        "storage_order": ["col" if matrix.format == "csc" else "row"],
        "row_names": rows,
        "col_names": columns,
    }
    for name, lines in texts.items():
        (folder / name).write_text("".join(f"{line}\n" for line in lines))
    for name, values in {
        "shape": matrix.shape,
        "index": matrix.indices,
        "val": matrix.data,
    }.items():
        (folder / name).write_bytes(b"UINT32v1" + np.array(values, "<u4").tobytes())
    (folder / "idxptr").write_bytes(b"UINT64v1" + matrix.indptr.astype("<u8").tobytes())


def step(name, shape=(4, 3), transpose=False, **slots):
    return r.s4(name, dim=r.integers(shape), transpose=r.logicals([transpose]), **slots)


def folder_step(transpose=False):
    names = r.dimnames(GENES, CELLS)
    return step("MatrixDir", transpose=transpose, dir=r.strings(["/x/counts"]), dimnames=names)


@pytest.mark.parametrize("layout", ["csc", "csr"])
def test_bpcells_recipes(tmp_path, layout):
    """With `transpose`, an operation's rows are the matrix's columns."""
    write_bpcells(tmp_path / "counts", SPARSE.asformat(layout), GENES, CELLS)
    flip = layout == "csr"
    cell_axis, gene_axis = ("row", "col") if flip else ("col", "row")
    picks = {f"{cell_axis}_selection": r.integers([3, 1]), f"{gene_axis}_selection": r.integers([])}
    subset = step("MatrixSubset", (4, 2), flip, matrix=folder_step(flip), **picks)
    kept = COUNTS[:, [2, 0]]

    def scaled(shift):
        return step(
            "TransformScaleShift",
            *((4, 2), flip),
            matrix=subset,
            active_transforms=r.logicals([flip, not flip, 1, 0, 0, shift]),
            global_params=r.doubles([1e4, shift]),
            **{f"{cell_axis}_params": r.encode(np.array([1 / kept.sum(0), [0, 0]]))},
        )

    layers = {
        "counts": step("RenameDims", (4, 2), flip, matrix=subset),
        "data": step("TransformLog1p", (4, 2), flip, matrix=scaled(0)),
        "scale.data": scaled(1),
    }
    item = s.seurat({"RNA": s.assay5(GENES, "yz", layers)}, "yz")
    with pytest.warns(CellxrWarning, match="scale.data: skipped: is only a recipe"):
        ds = cellxr.open_dataset(saved(tmp_path, item))
    np.testing.assert_array_equal(ds.X, kept.T)
    np.testing.assert_allclose(ds["data"][:, 1:], np.log1p(kept / kept.sum(0) * 1e4).T[:, 1:])


def open_counts(folder, counts):
    item = s.seurat({"RNA": s.assay5(GENES, CELLS, {"counts": counts})}, CELLS)
    return cellxr.open_dataset(saved(folder, item))


def file_step(name, group, transpose=False):
    slots = {"path": r.strings(["/x/m.h5"]), "group": r.strings([group])}
    return step(name, transpose=transpose, dimnames=r.dimnames(GENES, CELLS), **slots)


@pytest.mark.parametrize("order", ["col", "row"])
def test_bpcells_in_hdf5(tmp_path, order):
    arrays = bpcells_arrays(SPARSE.astype(np.uint32), GENES, CELLS, order=order)
    write_group(tmp_path / "m.h5", arrays, "rna")
    ds = open_counts(tmp_path, file_step("MatrixH5", "rna", order == "row"))
    np.testing.assert_array_equal(ds.X, COUNTS.T)


@pytest.mark.parametrize("layout", ["csr", "csc", "dense"])
def test_bpcells_over_anndata(tmp_path, layout):
    anndata = pytest.importorskip("anndata")
    values = COUNTS.T if layout == "dense" else SPARSE.T.asformat(layout)
    with h5py.File(tmp_path / "m.h5", "w") as file:
        anndata.io.write_elem(file, "X", values)
    ds = open_counts(tmp_path, file_step("AnnDataMatrixH5", "X", layout == "csc"))
    np.testing.assert_array_equal(ds.X, COUNTS.T)


def test_bpcells_over_10x(tmp_path):
    def write(barcodes, shape):
        with h5py.File(write_hdf5(tmp_path / "m.h5"), "r+") as file:
            file["matrix/barcodes"], file["matrix/shape"] = np.array(barcodes, "S"), shape

    counts = file_step("10xMatrixH5", "matrix")
    write(CELLS, (4, 3))
    with open_counts(tmp_path, counts) as ds:
        np.testing.assert_array_equal(ds.X, COUNTS.T)
    for barcodes, shape, problem in (CELLS[::-1], (4, 3), "other labels"), (CELLS, (5, 3), "shape"):
        write(barcodes, shape)
        with pytest.warns(CellxrWarning, match=f"X: cannot be read.*{problem}"):
            open_counts(tmp_path, counts).close()


@pytest.mark.parametrize("transpose", [False, True])
@pytest.mark.parametrize("axis", [0, 1])
def test_bpcells_bound_matrices(tmp_path, axis, transpose):
    """BPCells binds transposed matrices along the other axis, and transposes the result."""
    parts = [
        step(
            "Iterable_dgCMatrix_wrapper",
            *(part.shape, transpose),
            mat=r.encode(scipy.sparse.csc_array(part.T if transpose else part)),
        )
        for part in np.split(COUNTS, [1], axis)
    ]
    name = "ColBindMatrices" if axis != transpose else "RowBindMatrices"
    bound = step(name, transpose=transpose, matrix_list=r.r_list(parts))
    converted = step(
        "ConvertMatrixType", (4, 3), transpose, matrix=bound, type=r.strings(["float"])
    )
    ds = open_counts(tmp_path, converted)
    np.testing.assert_array_equal(ds.X.values, COUNTS.T.astype(np.float32), strict=True)


def test_the_folder_of_another_sample_is_refused(tmp_path):
    write_bpcells(tmp_path / "counts", SPARSE, GENES, CELLS[::-1])
    item = s.seurat({"RNA": s.assay5(GENES, CELLS, {"counts": folder_step()})}, CELLS)
    with pytest.warns(CellxrWarning, match="X: cannot be read.*other labels"):
        cellxr.open_dataset(saved(tmp_path, item))


def test_layers_that_save_seurat_rds_took_out(tmp_path):
    write_bpcells(tmp_path / "counts", SPARSE, GENES, CELLS)
    same = {"path": "counts", "class": "RenameDims", "assay": "RNA"}
    same["fxn"] = "function(x) BPCells::open_matrix_dir(dir = x)"
    table = r.data_frame({"layer": ["data", "counts"]} | {k: [v] * 2 for k, v in same.items()}, 2)
    cells = [CELLS[2], CELLS[0]]
    item = s.seurat({"RNA": s.assay5(GENES, cells, {})}, cells, tools={"SaveSeuratRds": table})
    with pytest.warns(CellxrWarning, match="layers/data: skipped: was computed from 'counts'"):
        ds = cellxr.open_dataset(saved(tmp_path, item))
    np.testing.assert_array_equal(ds.X, COUNTS.T[[2, 0]])
