"""Numbers in label and position tables."""

import warnings

import cellxr
import pytest

CELLS = ["AAACCTGA-1", "AAACCTGC-1", "AAACCTGG-1"]


def open_with(folder, table, fields):
    """The values of a column with these fields, and the warnings."""
    banner = "%%MatrixMarket matrix coordinate integer general"
    (folder / "matrix.mtx").write_text(f"{banner}\n1 3 1\n1 1 5\n")
    (folder / "genes.tsv").write_text("ENSG00000075624\tACTB\n")
    rows = list(zip(CELLS, fields, strict=True))
    if table == "labels":
        lines = ["barcode\ttotal", *(f"{cell}\t{field}" for cell, field in rows)]
    else:
        lines = CELLS
        positions = "".join(f"{cell},1,0,0,5,{field}\n" for cell, field in rows)
        (folder / "tissue_positions_list.csv").write_text(positions)
    (folder / "barcodes.tsv").write_text("\n".join(lines) + "\n")
    with warnings.catch_warnings(record=True, action="always") as caught:
        ds = cellxr.open_dataset(folder)
    column = ds["total" if table == "labels" else "pxl_col_in_fullres"]
    return column.values.tolist(), [str(warning.message) for warning in caught]


@pytest.mark.parametrize("table", ["labels", "positions"])
def test_points_that_may_separate_thousands(tmp_path, table):
    values, (message,) = open_with(tmp_path, table, ["950", "10.000", "1.250"])
    assert values == [950, 10, 1.25]
    assert "'10.000' is read as a fraction" in message


@pytest.mark.parametrize("table", ["labels", "positions"])
@pytest.mark.parametrize("other", ["0.250", "1.25", "1250.000", "1250", "0.30000000000000004"])
def test_one_plain_number_settles_it(tmp_path, table, other):
    assert open_with(tmp_path, table, ["950", "10.000", other]) == ([950, 10, float(other)], [])
