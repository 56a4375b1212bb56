"""Which files make a dataset, wherever they are."""

import pickle
import shutil

import cellxr
import numpy as np
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr import CellxrError, FormatError
from cellxr.plugin import File, Folder, Source, open_content
from cellxr_tenx._mtx.file_sets import FileSet, file_sets
from numpy.testing import assert_array_equal
from support.tenx_samples import (
    BARCODES,
    COUNTS,
    IDS,
    SYMBOLS,
    matrix_text,
    mtx_texts,
    table_text,
    write_files,
    write_mtx,
)

MATRIX, FEATURES, CELLS = mtx_texts().values()


def times(factor):
    return matrix_text(sp.coo_array(COUNTS * factor).T)


VELOCYTO = {"spliced.mtx": times(1), "unspliced.mtx": times(2), "ambiguous.mtx": times(0)}
LAYOUTS = {
    "legacy": {"matrix.mtx": MATRIX, "genes.tsv": FEATURES, "barcodes.tsv": CELLS},
    "mixed": {"matrix.mtx.gz": MATRIX, "genes.tsv.gz": FEATURES, "barcodes.tsv": CELLS},
    "geo": {
        "G_1_matrix.mtx.gz": MATRIX,
        "G_1_features.tsv.gz": FEATURES,
        "G_1_barcodes.tsv": CELLS,
    },
    "velocyto": VELOCYTO | {"features.tsv": FEATURES, "barcodes.tsv": CELLS},
    "kallisto": {
        "cells_x_genes.mtx": matrix_text(sp.coo_array(COUNTS)),
        "cells_x_genes.barcodes.txt": CELLS,
        "cells_x_genes.genes.txt": table_text(IDS),
        "cells_x_genes.genes.names.txt": table_text(SYMBOLS),
    },
}


def check(ds):
    assert_array_equal(ds.X.values, COUNTS)
    assert (ds.cell.values.tolist(), ds.gene.values.tolist()) == (BARCODES, SYMBOLS)
    assert ds.gene_id.values.tolist() == IDS


@pytest.mark.parametrize("layout", LAYOUTS)
def test_folder_file_and_archive(tmp_path, layout):
    folder = write_files(tmp_path / "sample", LAYOUTS[layout])
    archive = shutil.make_archive(tmp_path / "packed", "zip", tmp_path, "sample")
    for source in (folder, folder / next(iter(LAYOUTS[layout])), archive):
        check(pickle.loads(pickle.dumps(cellxr.open_dataset(source))))
    assert cellxr.validate(folder).findings == []


@pytest.mark.parametrize("layout", LAYOUTS)
def test_http_without_listings(tmp_path, http_server, layout):
    url = http_server.put(write_files(tmp_path / "sample", LAYOUTS[layout]))
    http_server.fail("no_listing")
    for source in [f"{url}/{next(iter(LAYOUTS[layout]))}", *[url] * (layout != "geo")]:
        check(ds := xr.open_dataset(source, engine="mtx"))
        assert ("unspliced" in ds) == (layout == "velocyto")


@pytest.mark.parametrize(("has_listings", "status"), [(True, 403), (True, 500), (False, 500)])
def test_labels_that_fail_to_download_are_not_missing(tmp_path, http_server, has_listings, status):
    url = http_server.put(write_mtx(tmp_path / "sample"))
    if not has_listings:
        http_server.fail("no_listing")
    http_server.fail(status, path="barcodes.tsv.gz")
    with cellxr.set_options(retries=0), pytest.raises(OSError, match=r"barcodes\.tsv\.gz"):
        xr.open_dataset(f"{url}/matrix.mtx.gz", engine="mtx")


@pytest.mark.parametrize("suffix", ["", ".gz"])
def test_entries_are_fetched_once_and_only_when_used(tmp_path, http_server, suffix):
    counts = np.random.default_rng(0).integers(1, 1 << 60, (40_000, 4))
    folder = write_mtx(tmp_path / "s", suffix=suffix, counts=counts, barcodes=range(40_000))
    size = (folder / f"matrix.mtx{suffix}").stat().st_size
    ds = xr.open_dataset(http_server.put(folder), engine="mtx")
    assert http_server.bytes_sent < size / 2
    assert_array_equal(ds.X[5].values, counts[5])
    http_server.reset()
    assert_array_equal(ds.X[9].values, counts[9])
    assert http_server.bytes_sent < 100


def test_geo_samples_are_groups(tmp_path):
    write_mtx(tmp_path, prefix="GSM1_3-4_")
    write_mtx(tmp_path, prefix="GSM2.", counts=COUNTS[:2] * 2, barcodes=BARCODES[:2])
    check(cellxr.open_dataset(tmp_path, group="GSM1_3-4"))
    assert_array_equal(cellxr.open_dataset(tmp_path / "GSM2.matrix.mtx.gz").X, COUNTS[:2] * 2)
    with pytest.raises(CellxrError, match="group=: 'GSM1_3-4', 'GSM2'"):
        cellxr.open_dataset(tmp_path)


def test_starsolo_layers(tmp_path):
    write_files(tmp_path / "Velocyto/raw", LAYOUTS["velocyto"])
    write_files(tmp_path / "Gene/raw", mtx_texts() | {"UniqueAndMult-EM.mtx": times(1.5)})
    ds = cellxr.open_dataset(tmp_path, group="Velocyto/raw")
    for name, factor in {"X": 1, "spliced": 1, "unspliced": 2, "ambiguous": 0}.items():
        assert_array_equal(ds[name], COUNTS * factor)
    ds = cellxr.open_dataset(tmp_path, group="Gene/raw")
    assert_array_equal(ds["UniqueAndMult-EM"], COUNTS * 1.5)
    alone = cellxr.open_dataset(tmp_path / "Velocyto/raw/unspliced.mtx")
    assert_array_equal(alone.X.sel(gene=SYMBOLS), COUNTS * 2)


def test_a_square_kallisto_matrix_has_cells_in_rows(tmp_path):
    files = {"a.mtx": matrix_text(sp.coo_array(COUNTS[:4])), "a.genes.txt": table_text(IDS)}
    write_files(tmp_path, files | {"a.barcodes.txt": table_text(BARCODES[:4])})
    assert_array_equal(cellxr.open_dataset(tmp_path).X, COUNTS[:4])


@pytest.mark.parametrize(
    ("names", "expected"),
    [
        (
            "A_matrix.mtx A_barcodes.tsv A_2_matrix.mtx GSE1_genes.tsv",
            {
                "A": FileSet(
                    "A_matrix.mtx", {"cells": "A_barcodes.tsv", "genes": "GSE1_genes.tsv"}
                ),
                "A_2": FileSet("A_2_matrix.mtx", {"genes": "GSE1_genes.tsv"}),
            },
        ),
        (
            "G_matrix_a.mtx.gz G_barcodes_a.tsv.gz G_matrix_b.mtx.gz ._G_matrix_b.mtx.gz",
            {
                "G_a": FileSet("G_matrix_a.mtx.gz", {"cells": "G_barcodes_a.tsv.gz"}),
                "G_b": FileSet("G_matrix_b.mtx.gz", {}),
            },
        ),
        (
            "matrix.mtx matrix.mtx.gz logged.mtx barcodes.tsv marker_genes.csv features.tsv",
            {
                "matrix": FileSet(
                    "matrix.mtx",
                    {"cells": "barcodes.tsv", "genes": "features.tsv"},
                    {"logged": "logged.mtx"},
                )
            },
        ),
        (
            "spliced.mtx spliced.barcodes.txt unspliced.mtx unspliced.barcodes.txt",
            {
                n: FileSet(f"{n}.mtx", {"cells": f"{n}.barcodes.txt"})
                for n in ("spliced", "unspliced")
            },
        ),
    ],
)
def test_pairing_by_name(names, expected):
    assert file_sets(names.split()) == expected


def test_embedded_files_are_told_by_content(tmp_path):
    packed = (write_mtx(tmp_path) / "matrix.mtx.gz").read_bytes()
    files = {
        "matrix.mtx": packed,
        "features.tsv": FEATURES.encode(),
        "barcodes.tsv": CELLS.encode(),
    }
    folder = Folder.from_files({n: File.from_bytes(d, "x") for n, d in files.items()}, "outer")
    content = open_content(Source.of(folder), "mtx")
    assert_array_equal(content.X.load().toarray(), COUNTS)
    assert content.genes.tolist() == SYMBOLS


def test_metadata_becomes_attributes(tmp_path):
    comments = '%metadata_json: {"software_version": "3.0", "format_version": 2}\n% by hand\n'
    write_files(tmp_path, mtx_texts() | {"matrix.mtx": MATRIX.replace("%\n", comments)})
    attrs = cellxr.open_dataset(tmp_path).attrs
    assert (
        attrs.items()
        >= {"software_version": "3.0", "format_version": 2, "comment": "by hand"}.items()
    )


@pytest.mark.parametrize("name", ["matrix.mtx", "barcodes.tsv"])
@pytest.mark.parametrize(
    ("content", "message"),
    [("<html>Sign in</html>", "HTML page"), ("version https://git-lfs.github.com/", "Git LFS")],
)
def test_impostors_in_a_folder(tmp_path, name, content, message):
    with pytest.raises(FormatError, match=f"{name}: .*{message}"):
        cellxr.open_dataset(write_files(tmp_path, mtx_texts() | {name: content}))


def test_a_compressed_matrix_needs_no_final_line_break(tmp_path):
    write_files(tmp_path, LAYOUTS["mixed"] | {"matrix.mtx.gz": MATRIX.rstrip()})
    assert cellxr.validate(tmp_path).findings == []
    check(cellxr.open_dataset(tmp_path))


def test_validate_reads_the_entries(tmp_path):
    write_files(tmp_path, mtx_texts() | {"matrix.mtx": MATRIX.replace("250", "2.5")})
    report = cellxr.validate(tmp_path)
    assert not report.ok
    assert "'2 4 2.5'" in str(report)
