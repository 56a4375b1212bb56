"""Tables among other files: which are datasets, and what CosMx and MERSCOPE join to them."""

import cellxr
import numpy as np
import pytest
from cellxr.plugin import Folder, Source
from cellxr_csv._format import CsvFormat
from support import anndata_samples, tenx_samples
from support.csv_samples import barcodes, counts, write_cosmx, write_merscope, write_table

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")


def rows(header, fields):
    return header + "\n" + "".join(f"{barcode},{fields}\n" for barcode in barcodes(5))


NEIGHBOURS = {
    "positions": rows("barcode,in_tissue,array_row,array_col,pxl_row_in_fullres", "1,0,2,9"),
    "positions with no header": rows("", "1,0,2,9,8"),
    "Seurat's metadata": rows(",orig.ident,nCount_RNA,nFeature_RNA,percent.mt", "s1,900,80,1.5"),
    "other metadata": rows("cell,donor,day,dose", "d1,3,10"),
    "wide metadata": rows("cell," + ",".join(f"Mean.M{n}" for n in range(60)), "1," * 59 + "1"),
    "an embedding": rows("Barcode,UMAP-1,UMAP-2", "1.5,2"),
    "clusters": rows("Barcode,Cluster", "1"),
    "metrics": "Cells,Reads,Genes\n1222,54104,1919\n",
    "markers": ",p_val,avg_log2FC,pct.1\nCD3E,0,1.5,0.9\nACTB,0,2.5,0.8\n",
    "genes": "id\tsymbol\tstart\tend\nENSG00000000003\tCD3E\t1\t9\nENSG00000000005\tLYZ\t3\t8\n",
    "peaks": "chr1\t100\t200\nchr1\t300\t400\nchr2\t5\t9\n",
    "distances": ",a,b\na,0,1\nb,1,0\n",
    "a long table": "gene\tcell\tcount\nCD3E\tACAAGG\t3\nACTB\tACAAGG\t2\n",
    "MatrixMarket": "%%MatrixMarket matrix coordinate integer general\n3 3 2\n1 1 4\n2 2 5\n",
    "JSON": '{\n"a": [1, 2, 3],\n"b": [4, 5, 6],\n"c": [4, 5, 6]\n}',
}


@pytest.mark.parametrize("text", NEIGHBOURS.values(), ids=NEIGHBOURS)
def test_other_tables_are_no_datasets(text):
    assert not CsvFormat().recognise(Source.at(text.encode()))


@pytest.mark.parametrize("name", ["X{}", "P1_A{}", "cluster1_cell{}", "{}"])
@pytest.mark.parametrize("corner", ["", "gene"])
def test_a_matrix_is_recognised_whatever_its_cells_are_called(name, corner):
    count = 60 if "cluster" in name else 5
    header = ",".join([corner, *map(name.format, range(count))])
    text = header + "".join(f"\n{gene}" + ",1" * count for gene in ("CD3E", "ACTB", "FOO"))
    assert CsvFormat().recognise(Source.at(text.encode()))


def test_a_folder_opens_its_one_matrix(tmp_path):
    for number, name in enumerate(["Seurat's metadata", "an embedding", "markers"]):
        (tmp_path / f"{number}.csv").write_text(NEIGHBOURS[name])
    write_table(tmp_path / "GSM1.count.gz", sep=" ")
    np.testing.assert_array_equal(cellxr.open_dataset(tmp_path).X.values, counts(30, 20))


@pytest.mark.parametrize(
    ("format", "write"),
    [
        ("anndata", lambda folder: anndata_samples.write_h5ad(folder / "a.h5ad")),
        ("mtx", lambda folder: tenx_samples.write_mtx(folder / "mtx")),
    ],
)
def test_a_table_leaves_a_folder_its_default(tmp_path, format, write):
    write(write_merscope(tmp_path))
    with pytest.warns(cellxr.CellxrWarning, match="also holds 'cell_by_gene.csv'"):
        assert cellxr.open_dataset(tmp_path).encoding["format"] == format
    assert "spatial" in cellxr.open_dataset(tmp_path, "csv")
    assert "spatial" in cellxr.open_dataset(tmp_path, group="cell_by_gene.csv")


@pytest.mark.parametrize("names", [{}, {"prefix": "GSM1_cellpose_", "suffix": ".gz"}])
def test_merscope(tmp_path, names):
    ds = cellxr.open_dataset(write_merscope(tmp_path, **names))
    np.testing.assert_array_equal(ds.X.values, counts(30, 20))
    assert ds.cell.values[1] == str(10**30 + 1)
    assert ds.spatial.dims == ("cell", "spatial_dim")
    assert ds.spatial.values.tolist() == [[n, -n / 2] for n in range(30)]
    assert ds.fov.values.tolist() == [n // 7 for n in range(30)]
    np.testing.assert_array_equal(ds.cellxr.to_anndata().obsm["spatial"], ds.spatial)


def test_cosmx(tmp_path, s3):
    url = s3.put(write_cosmx(tmp_path / "cosmx"))
    ds = cellxr.open_dataset(url, storage_options=s3.storage_options)
    np.testing.assert_array_equal(ds.X.values, counts(30, 20))
    assert list(ds.cell.values[9:12]) == ["9_1", "0_2", "1_2"]
    assert ds.fov.values[9:12].tolist() == [1, 2, 2]
    np.testing.assert_array_equal(ds.spatial[9:12], [[9, 18], [np.nan, np.nan], [11, 22]])
    np.testing.assert_array_equal(ds.Area[9:12], [9, np.nan, 11])


def test_without_a_listing_the_metadata_is_found_by_its_name(tmp_path, http_server, monkeypatch):
    url = http_server.put(write_merscope(tmp_path / "merscope", suffix=".gz"))
    monkeypatch.setattr(Folder, "list", lambda self, path="": None)
    ds = cellxr.open_dataset(f"{url}/cell_by_gene.csv.gz")
    assert ds.spatial.values[3].tolist() == [3, -1.5]


@pytest.mark.parametrize(
    ("change", "message", "has_positions"),
    [
        (lambda lines: lines[:-1], "lacks 1 of the matrix's cells", True),
        (lambda lines: lines + lines[-1:], "lists a cell twice", False),
        (lambda lines: [*lines, "1,2"], "line 32 has 2 fields", False),
        (lambda lines: [lines[0].replace("center", "c"), *lines[1:]], "center_x", False),
        (lambda lines: lines[:1], "none of the cells", False),
    ],
)
def test_faulty_metadata(tmp_path, change, message, has_positions):
    path = write_merscope(tmp_path) / "cell_metadata.csv"
    path.write_text("\n".join(change(path.read_text().splitlines())))
    with pytest.warns(cellxr.CellxrWarning, match=message):
        ds = cellxr.open_dataset(tmp_path)
    assert ("spatial" in ds) == has_positions
    if has_positions:
        np.testing.assert_array_equal(ds.spatial[:2], [[np.nan, np.nan], [1, -0.5]])


def test_metadata_as_a_spreadsheet_saves_it(tmp_path):
    before = cellxr.open_dataset(write_merscope(tmp_path)).load()
    path = tmp_path / "cell_metadata.csv"
    path.write_text("Cells,,,,,\n" + path.read_text().replace("\n", ",\n"), "utf-16")
    assert cellxr.open_dataset(tmp_path).identical(before)


def test_another_samples_metadata_is_not_joined(tmp_path):
    write_merscope(write_merscope(tmp_path, prefix="a_"), prefix="b_")
    (tmp_path / "b_cell_metadata.csv").unlink()
    assert "spatial" in cellxr.open_dataset(tmp_path, group="a_cell_by_gene.csv")
    with pytest.warns(cellxr.CellxrWarning, match="found no cell_metadata.csv"):
        assert "spatial" not in cellxr.open_dataset(tmp_path, group="b_cell_by_gene.csv")
