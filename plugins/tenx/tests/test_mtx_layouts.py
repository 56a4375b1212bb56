"""MatrixMarket as other programs than Cell Ranger write it."""

import pickle

import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
from cellxr import CellxrError, CellxrWarning, FormatError
from numpy.testing import assert_array_equal
from support.tenx_samples import BARCODES, COUNTS, matrix_text, mtx_texts, table_text, write_files

# Square, so that no length gives the orientation away.
SQUARE, CELLS = COUNTS[:4], BARCODES[:4]
IDS, GENES = [f"ENSG0000000000{n}" for n in range(4)], ["ACTB", "GAPDH", "MALAT1", "CD4"]
PLAIN = list("wxyz")


def by_row(counts=SQUARE):
    return matrix_text(sp.coo_array(counts))


def spaced(*columns):
    return table_text(*columns).replace("\t", " ")


def csv(**columns):
    return pd.DataFrame(columns).to_csv(index=False)


@pytest.fixture
def open_files(tmp_path):
    return lambda files, **keywords: cellxr.open_dataset(write_files(tmp_path, files), **keywords)


LAYOUTS = {
    "alevin": {
        "quants_mat.mtx.gz": by_row(),
        "quants_mat_rows.txt": table_text(CELLS),
        "quants_mat_cols.txt": table_text(GENES),
    },
    "parse": {
        "count_matrix.mtx": by_row(),
        "all_genes.csv": csv(gene_id=IDS, gene_name=GENES, genome=["hg38"] * 4),
        "cell_metadata.csv": csv(bc_wells=CELLS, sample=list("aabb")),
    },
    "seqc": {
        "s_sparse_molecule_counts.mtx": by_row(),
        "s_sparse_counts_barcodes.csv": table_text(range(4), CELLS).replace("\t", ","),
        "s_sparse_counts_genes.csv": table_text(range(4), GENES).replace("\t", ","),
    },
    "expression-atlas": {
        "E-1.counts.mtx": by_row(SQUARE.T),
        "E-1.counts.mtx_rows": table_text(GENES),
        "E-1.counts.mtx_cols": table_text(CELLS),
    },
    "axis-names": {
        "m.mtx": by_row(),
        "m.rownames.txt": table_text(CELLS),
        "m.colnames.txt": table_text(GENES),
    },
    "comment": {
        "m.mtx": by_row().replace("%\n", "%Rows=cells (4), Cols=genes (4)\n"),
        "samples.txt": table_text(CELLS),
        "transcripts.txt": table_text(GENES),
    },
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_layouts(tmp_path, s3, layout):
    folder = write_files(tmp_path / "run", LAYOUTS[layout])
    matrix = next(iter(LAYOUTS[layout]))
    for ds in (
        pickle.loads(pickle.dumps(cellxr.open_dataset(folder))),
        cellxr.open_dataset(folder / matrix),
        cellxr.open_dataset(s3.put(folder), storage_options=s3.storage_options),
    ):
        assert_array_equal(ds.X, SQUARE)
        assert (ds.cell.values.tolist(), ds.gene.values.tolist()) == (CELLS, GENES)


@pytest.mark.parametrize("layout", ["alevin", "parse", "seqc"])
def test_layouts_without_listings(tmp_path, http_server, layout):
    url = http_server.put(write_files(tmp_path / "run", LAYOUTS[layout]))
    http_server.fail("no_listing")
    ds = cellxr.open_dataset(f"{url}/{next(iter(LAYOUTS[layout]))}")
    assert (ds.cell.values.tolist(), ds.gene.values.tolist()) == (CELLS, GENES)


def test_with_no_evidence_the_guess_is_told(open_files):
    files = {"m.mtx": by_row(), "m_rows.txt": table_text(PLAIN), "m_cols.txt": table_text("abcd")}
    with pytest.warns(CellxrWarning, match="cells_in_rows=True"):
        ds = open_files(files)
    assert (ds.attrs["orientation"], ds.gene[0]) == ("cells in columns (by habit)", "w")
    assert open_files({}, cells_in_rows=True).cell[0] == "w"


def test_a_length_and_the_labels_tell_what_a_file_is(open_files):
    files = {"m.mtx": by_row(COUNTS), "a.txt": table_text(BARCODES), "b.txt": table_text(PLAIN)}
    with pytest.warns(CellxrWarning, match=r"taken from [ab]\.txt"):
        ds = open_files(files | {"notes.txt": "one line"})
    assert_array_equal(ds.X.sel(cell=BARCODES, gene=PLAIN), COUNTS)


def test_samples_never_get_each_others_labels(open_files):
    files = {
        "bins.txt": table_text(PLAIN),
        "a.mtx": by_row(COUNTS),
        "a_cells.txt": table_text(BARCODES),
        "a_2.mtx": by_row(COUNTS),
    }
    assert open_files(files, group="a").cell.values.tolist() == BARCODES
    with pytest.warns(CellxrWarning, match=r"numbered.*not used: a_cells\.txt.*cell_labels="):
        assert open_files({}, group="a_2").gene.values.tolist() == PLAIN


def test_the_user_gives_the_labels(open_files, tmp_path):
    files = {"m.mtx": by_row(COUNTS), "genes.txt": table_text(GENES)}
    files |= {"cells_a.txt": table_text(BARCODES), "cells_b.txt": table_text(BARCODES[::-1])}
    with pytest.warns(CellxrWarning, match=r"not used: cells_a\.txt, cells_b\.txt"):
        open_files(files)
    for given in ("cells_b.txt", tmp_path / "cells_b.txt", np.array(BARCODES[::-1])):
        ds = open_files({}, cell_labels=given, gene_labels=["gene", "x", "y", "z"])
        assert ds.cell.values.tolist() == BARCODES[::-1]
        assert ds.gene.values.tolist() == ["gene", "x", "y", "z"]
    with pytest.raises(FormatError, match=r"cell_labels: .*lists 2 labels"):
        open_files({}, cell_labels=["a", "b"])
    with pytest.raises(CellxrError, match="gene_labels cannot be 3"):
        open_files({}, gene_labels=3)


def test_alevin_fry_lists_a_gene_once_for_three_columns(open_files):
    ds = open_files(LAYOUTS["alevin"] | {"quants_mat.mtx.gz": by_row(np.tile(SQUARE, 3))})
    assert ds.gene.values[::4].tolist() == ["ACTB", "ACTB-U", "ACTB-A"]


def test_kb_layers_are_matched_by_barcode(open_files):
    files = {}
    for name, rows in {"spliced": [0, 1, 3, 4], "unspliced": [4, 5, 0]}.items():
        files[f"{name}.mtx"] = by_row(COUNTS[rows])
        files[f"{name}.barcodes.txt"] = table_text(np.array(BARCODES)[rows])
        files[f"{name}.genes.txt"] = table_text(IDS)
    with pytest.warns(CellxrWarning, match=r"1 barcodes that X lacks.*group='unspliced'"):
        ds = open_files(files)
    assert_array_equal(ds.X, COUNTS[[0, 1, 3, 4]])
    assert_array_equal(ds.unspliced, COUNTS[[0, 1, 3, 4]] * [[1], [0], [0], [1]])
    assert_array_equal(open_files({}, group="unspliced").X, COUNTS[[4, 5, 0]])


def test_kb_nac_is_one_dataset_and_keeps_its_groups(open_files):
    factors = {"mature": 1, "nascent": 2, "ambiguous": 3}
    files = {f"cells_x_genes.{name}.mtx": by_row(SQUARE * n) for name, n in factors.items()}
    files["cells_x_genes.barcodes.txt"] = table_text(CELLS)
    ds = open_files(files | {"cells_x_genes.genes.txt": table_text(IDS)})
    for name, factor in (factors | {"X": 1}).items():
        assert_array_equal(ds[name], SQUARE * factor)
    assert_array_equal(open_files({}, group="cells_x_genes.nascent").X, SQUARE * 2)


def test_starsolo_says_float(open_files):
    ds = open_files(mtx_texts() | {"matrix.mtx": by_row(COUNTS.T * 1.25).replace("real", "float")})
    assert_array_equal(ds.X, COUNTS * 1.25)


TYPES = ["Gene Expression"] * 3 + ["CRISPR Guide Capture"]


@pytest.mark.parametrize(
    "text",
    [
        spaced(IDS, GENES),
        spaced(IDS, GENES, TYPES),
        "".join(f'"{line}"\n' for line in table_text(IDS, GENES, TYPES).splitlines()),
        "".join(f'"{a},""{b}"""\n' for a, b in zip(IDS, GENES, strict=True)),
        table_text(range(1, 5), IDS, GENES),
        table_text(["chr1"] * 4, "++--", [5, 6, 7, 8], IDS, GENES),
        csv(biotype=["coding"] * 4, length=[5, 6, 7, 8], id=IDS, gene_short_name=GENES),
        csv(gene_id=IDS, length=[5, 6, 7, 8], exons=[9] * 4, symbol=GENES),
    ],
    ids=range(8),
)
def test_feature_tables(open_files, text):
    ds = open_files(mtx_texts() | {"features.tsv": text})
    assert (ds.gene.values.tolist(), ds.gene_id.values.tolist()) == (GENES, IDS)


@pytest.mark.parametrize(
    "text",
    [
        spaced(BARCODES, range(6)),
        table_text(range(6), BARCODES),
        table_text("aabbcc", BARCODES),
        csv(donor=list("aabbcc"), umis=range(10, 16), tag=BARCODES),
    ],
    ids=range(4),
)
def test_cell_tables(open_files, text):
    assert open_files(mtx_texts() | {"barcodes.tsv": text}).cell.values.tolist() == BARCODES


def test_labels_may_hold_spaces(open_files):
    cells, genes = [f"cell {n}" for n in range(6)], [f"{gene} antibody" for gene in GENES]
    files = {"barcodes.tsv": table_text(cells), "features.tsv": table_text(genes)}
    ds = open_files(mtx_texts() | files)
    assert (ds.cell.values.tolist(), ds.gene.values.tolist()) == (cells, genes)


def test_annotations_become_numbers_and_ids_stay_text(open_files):
    text = {"donor_id": list("123456"), "well": ["007", *"12345"], "mixed": ["X", *"12345"]}
    numbers = {"umis": ["NA", *"12345"], "score": ["", "1e-3", "-2.5", *"345"], "n": list("123456")}
    barcodes = csv(barcode=list("987654"), **text, **numbers)
    ds = open_files(mtx_texts() | {"barcodes.tsv": barcodes})
    assert ds.cell.values.tolist() == list("987654")
    assert {name: ds[name].values.tolist() for name in text} == text
    assert ds.cellxr.obs("umis").umis.tolist() == [pd.NA, 1, 2, 3, 4, 5]
    assert_array_equal(ds.score, [np.nan, 0.001, -2.5, 3, 4, 5])
    assert ds.n.dtype == np.int64
