"""Which datasets a folder or archive holds, which is its default, and what else a file may be."""

import gzip
import pickle
import shutil

import anndata
import cellxr
import pytest
import xarray as xr
from cellxr import CellxrError, CellxrWarning, FormatError
from cellxr._registry.catalog import Catalog
from cellxr.plugin import Content, Format, register_plugin, unregister_plugin
from support.tenx_samples import COUNTS, write_files, write_h5, write_mtx

TOTAL = int(COUNTS.sum())
MIXED = {"GSM1_a": 1, "GSM2_b.h5": 2, "GSM3_c.h5ad": 3, "more": 4}


def factor(ds):
    return ds.X.values.sum() / TOTAL


@pytest.fixture
def mixed(tmp_path):
    folder = write_mtx(tmp_path / "GSE1", prefix="GSM1_a_")
    write_h5(folder / "GSM2_b.h5", COUNTS * 2)
    adata = anndata.AnnData(COUNTS * 3)
    adata.raw = adata
    adata.write_h5ad(folder / "GSM3_c.h5ad")
    write_mtx(folder / "more", counts=COUNTS * 4)
    return folder


@pytest.mark.parametrize("place", ["folder", "tar", "s3"])
def test_a_file_set_hides_nothing(mixed, place, request):
    source, keywords = mixed, {}
    if place == "tar":
        source = shutil.make_archive(mixed.parent / "RAW", "tar", mixed.parent, mixed.name)
    elif place == "s3":
        s3 = request.getfixturevalue("s3")
        source, keywords = s3.put(mixed), {"storage_options": s3.storage_options}
    with pytest.warns(CellxrWarning, match="opened 'GSM1_a', but it also holds 'GSM2_b.h5', "):
        assert factor(cellxr.open_dataset(source, **keywords)) == 1
    for name, expected in MIXED.items():
        ds = cellxr.open_dataset(source, group=name, **keywords)
        assert factor(pickle.loads(pickle.dumps(ds))) == expected
    catalog = Catalog.of(source, **keywords)
    assert list(catalog.samples()) == list(MIXED)
    assert set(catalog.datasets()) == {*MIXED, "GSM3_c.h5ad/raw"}
    groups = xr.open_groups(source, engine="cellxr", **keywords)
    assert {name: factor(ds) for name, ds in groups.items() if "X" in ds} == {
        "/": 1,
        "/GSM2_b.h5": 2,
        "/GSM3_c.h5ad": 3,
        "/GSM3_c.h5ad/raw": 3,
        "/more": 4,
    }
    report = cellxr.validate(source, **keywords)
    assert (report.ok, report.format) == (True, "anndata, mtx, tenx-h5")


def test_a_keyword_goes_to_the_formats_that_take_it(mixed):
    assert list(Catalog.of(mixed, options={"cells_in_rows": False}).samples()) == list(MIXED)
    with pytest.raises(TypeError, match="no keyword 'cels'"):
        Catalog.of(mixed, options={"cels": 1}).samples()


@pytest.mark.parametrize("keep", [0, 2000])
def test_a_broken_sample_is_never_passed_over_in_silence(mixed, keep):
    broken = mixed / "GSM2_b.h5"
    broken.write_bytes(broken.read_bytes()[:keep])
    with pytest.raises(FormatError, match=r"GSM2_b\.h5"):
        Catalog.of(mixed).samples()
    assert [(f.severity, f.element) for f in cellxr.validate(mixed).findings] == [
        ("error", "GSM2_b.h5")
    ]
    with pytest.warns(CellxrWarning, match=r"GSM2_b\.h5: skipped"):
        xr.open_groups(mixed, engine="cellxr")
    assert factor(cellxr.open_dataset(mixed, group="GSM1_a")) == 1


def test_a_broken_file_set_does_not_block_its_neighbours(mixed):
    write_files(mixed, {"GSM1_a_barcodes.tsv.gz": "A\n"})
    assert factor(cellxr.open_dataset(mixed, group="GSM2_b.h5")) == 2
    with pytest.raises(FormatError, match="lists 1 labels"):
        Catalog.of(mixed).samples()


def test_a_file_set_keeps_its_name_beside_a_folder_of_that_name(tmp_path):
    for number, prefix in enumerate(["A_", "B_"], 1):
        write_mtx(tmp_path, prefix=prefix, counts=COUNTS * number)
    write_mtx(tmp_path / "A", counts=COUNTS * 3)
    names = Catalog.of(tmp_path).datasets()
    factors = {name: factor(cellxr.open_dataset(tmp_path, group=name)) for name in names}
    assert factors == {"A": 1, "B": 2, "A_": 3}


@pytest.mark.parametrize(
    "names",
    [
        ("s/filtered_feature_bc_matrix.h5", "s/raw_feature_bc_matrix.h5", "t.h5"),
        ("s/filtered_feature_bc_matrix.h5", "s/filtered_feature_bc_matrix/"),
        ("GSM1_a_", "GSM1_a_filtered_feature_bc_matrix.h5"),
        ("GSM1_raw_", "GSM1_filtered_"),
        ("Gene/filtered/", "GeneFull/filtered/"),
    ],
)
def test_one_sample_is_not_counted_twice(tmp_path, names):
    for name in names:
        folder, _, last = name.rpartition("/")
        if last.endswith(".h5"):
            write_h5(write_files(tmp_path / folder, {}) / last)
        else:
            write_mtx(tmp_path / folder, prefix=last)
    with pytest.raises(CellxrError, match=r"one sample more than once.*Choose"):
        Catalog.of(tmp_path).samples()


def test_a_lone_sample_has_no_name(tmp_path):
    assert list(Catalog.of(write_mtx(tmp_path, prefix="GSM1_")).samples()) == [""]


class Newcomer(Format):
    """Claims a file, or the folder that holds `claim`."""

    name = "newcomer"

    def gives_way(self, source):
        return True

    def recognise(self, source):
        return source.head(3) == b"NEW" or bool(source.folder and source.folder.find("claim"))

    def open(self, source):
        return Content(cells=6, genes=4, X=COUNTS * 9)


@pytest.mark.parametrize(("file", "name"), [("other/new", "other/new"), ("claim", "newcomer")])
def test_a_newer_format_leaves_a_folder_its_default(tmp_path, file, name):
    write_files(tmp_path / "other", {})
    write_files(tmp_path, {file: "NEW"})
    register_plugin(plugin := Newcomer())
    try:
        assert factor(cellxr.open_dataset(tmp_path)) == 9
        write_h5(tmp_path / "old.h5")
        with pytest.warns(CellxrWarning, match=f"also holds '{name}'"):
            assert factor(cellxr.open_dataset(tmp_path)) == 1
        assert factor(cellxr.open_dataset(tmp_path, group=name)) == 9
    finally:
        unregister_plugin(plugin)


@pytest.mark.parametrize(
    ("content", "kind"),
    [
        (b"@read1\nACGTACGT\n+\nFFFFFFFF\n", "a FASTQ file"),
        (b"BAM\x01\0\0\0\0", "a BAM file"),
        (b"# contig=chr1\n" * 99 + b"chr1\t10\t90\tAAACGAAAGACTCGGA-1\t2\n", "a file of ATAC"),
    ],
)
def test_a_whole_file_of_another_kind_is_named(tmp_path, content, kind):
    (tmp_path / "x.gz").write_bytes(gzip.compress(content))
    for source, format in [(tmp_path, None), (tmp_path / "x.gz", None), (tmp_path / "x.gz", "mtx")]:
        with pytest.raises(FormatError, match=f"is {kind}") as caught:
            cellxr.open_dataset(source, format)
        assert "complete" not in str(caught.value)


def test_a_soma_store_is_named(tmp_path):
    write_files(tmp_path / "pbmc", {"__tiledb_group.tdb": ""})
    with pytest.raises(FormatError, match=r"pbmc is a TileDB-SOMA store.*to_h5ad"):
        cellxr.open_dataset(tmp_path)
