"""Which cache a folder stands for."""

import cellxr
import pytest
import xarray as xr
from cellxr_korg._naming import caches_among, input_prefixes
from support.korg_samples import write_korg

BARE = "kira-organelle.bin"
A, B = f"A.{BARE}", f"B.{BARE}"


@pytest.mark.parametrize(
    ("name", "prefixes"),
    [
        ("GSM1_a_b_matrix.mtx", ["GSM1_a_b"]),
        ("a.b.features.tsv.gz", ["a.b"]),
        ("marker_genes.tsv", ["marker"]),
        ("x_barcodes.tsv", ["x"]),
        ("x-matrix.mtx", []),
        ("x_Matrix.mtx", []),
        ("_matrix.mtx", []),
        ("matrix.mtx", []),
        ("._x_matrix.mtx", []),
        (A, []),
    ],
)
def test_prefixes(name, prefixes):
    assert input_prefixes([name]) == prefixes


@pytest.mark.parametrize(
    ("names", "chosen"),
    [
        (["matrix.mtx", BARE, A], [BARE]),
        (["A_matrix.mtx.gz", BARE, A, B], [A]),
        (["A_barcodes.tsv", BARE, A], [A]),
        (["A_matrix.mtx", BARE, B], [BARE]),
        (["A_matrix.mtx", "matrix.mtx", BARE, A], [A]),
        (["A_matrix.mtx", "marker_genes.tsv", A, B], [A]),
        (["matrix.mtx", "marker_genes.tsv", BARE], [BARE]),
        (["A_matrix.mtx", "B_matrix.mtx", A, B], [A, B]),
        (["A_matrix.mtx", "B_matrix.mtx", A], []),
        (["A_matrix.mtx", "B_matrix.mtx", BARE], []),
        (["A_matrix.mtx", B], []),
        (["matrix.mtx"], []),
        ([A], [A]),
        ([A, f"._{A}", f"A_{BARE}"], [A]),
        ([A, BARE], [BARE, A]),
    ],
)
def test_resolution(names, chosen):
    assert list(caches_among(names).values()) == chosen


def test_the_cache_wins_over_its_matrix_market_files(tmp_path):
    mtx = "%%MatrixMarket matrix coordinate integer general\n1 1 1\n1 1 9\n"
    (tmp_path / "A_matrix.mtx").write_text(mtx)
    write_korg(tmp_path / A, [[1]])
    write_korg(tmp_path / BARE, [[2]])
    assert cellxr.open_dataset(tmp_path).X.values.tolist() == [[1]]


def test_several_caches_are_groups(tmp_path):
    write_korg(tmp_path / A, [[1]])
    write_korg(tmp_path / B, [[2]])
    with pytest.raises(cellxr.CellxrError, match="'A', 'B'"):
        cellxr.open_dataset(tmp_path)
    assert cellxr.open_dataset(tmp_path, group="B").X.values.tolist() == [[2]]
    write_korg(tmp_path / BARE, [[3]])
    assert cellxr.open_dataset(tmp_path).X.values.tolist() == [[3]]
    assert set(xr.open_groups(tmp_path, engine="korg")) == {"/", "/A", "/B"}
    (tmp_path / B).write_bytes(b"junk")
    assert [finding.element for finding in cellxr.validate(tmp_path).findings] == ["B/header"]


def test_a_folder_of_that_name_is_not_a_cache(tmp_path):
    (tmp_path / BARE).mkdir()
    (tmp_path / BARE / "expr.bin").write_bytes(b"another format")
    with pytest.raises(cellxr.FormatError, match="holds no dataset"):
        xr.open_dataset(tmp_path, engine="korg")


def test_over_http_without_listings(tmp_path, http_server):
    write_korg(tmp_path / BARE, [[4]])
    http_server.fail("no_listing")
    assert cellxr.open_dataset(http_server.put(tmp_path)).X.values.tolist() == [[4]]
