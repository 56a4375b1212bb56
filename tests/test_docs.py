"""The code in the README and the manual runs, a page at a time and in order.

A fence with a title shows a file, and is not run. Of shell code, the `cellxr` commands are.
A fence titled "Output" holds lines that the fence before it must print.
"""

import re
import shlex
import shutil
import tarfile
from pathlib import Path

import anndata as ad
import fsspec
import pytest
from cellxr._cli import main
from support import (
    anndata_samples,
    bpcells_samples,
    hca_samples,
    kana_samples,
    korg_samples,
    loom_samples,
    mudata_samples,
    rds_samples,
    seurat_samples,
    tenx_samples,
)

PROJECT = Path(__file__).parents[1]
EXAMPLE = PROJECT / "examples" / "synthetic.h5ad"
FENCE = re.compile(r'^```(python|sh|text title="Output")\n(.*?)^```', re.M | re.S)
PAGES = [PROJECT / "README.md", *sorted((PROJECT / "docs").rglob("*.md"))]
# Its commands need the plugin installed, as it is in tests/packaging/test_example_plugin.py.
TUTORIAL = PROJECT / "docs" / "plugins" / "tutorial.md"


def fences(page):
    found = FENCE.findall(page.read_text(encoding="utf-8"))
    return [(kind, text) for kind, text in found if page != TUTORIAL or kind == "python"]


def cellxr_commands(script):
    commands = (shlex.split(part, comments=True) for part in re.split("\n|&&", script))
    return [words[1:] for words in commands if words[:1] == ["cellxr"]]


def write_geo_tar(path, adata, scratch):
    """A series as GEO serves it, with each donor of `adata` as one sample."""
    genes = {"ids": adata.var["gene_id"], "symbols": adata.var_names}
    genes["types"] = ["Gene Expression"] * adata.n_vars
    for number, donor in enumerate(adata.obs["donor"].cat.categories, 1):
        sample = adata[adata.obs["donor"] == donor]
        tenx_samples.write_mtx(
            scratch, prefix=f"GSM{number}_", counts=sample.X, barcodes=sample.obs_names, **genes
        )
    with tarfile.open(path, "w") as archive:
        for file in sorted(scratch.iterdir()):
            archive.add(file, file.name)


def write_visium(folder):
    rows = [
        f"{barcode},1,{n},{2 * n},{900 * n},{2000 * n}\n"
        for n, barcode in enumerate(tenx_samples.BARCODES)
    ]
    header = "barcode,in_tissue,array_row,array_col,pxl_row_in_fullres,pxl_col_in_fullres\n"
    tenx_samples.write_files(folder / "spatial", {"tissue_positions.csv": header + "".join(rows)})
    tenx_samples.write_h5_sample(folder)


@pytest.fixture(scope="module")
def files(tmp_path_factory, anonymous_s3):
    """The files that the pages name."""
    folder = tmp_path_factory.mktemp("docs")
    bucket = anonymous_s3.root / "my-bucket"
    for copy in ["examples/synthetic.h5ad", "samples/a.h5ad", "samples/b.h5ad"]:
        (folder / copy).parent.mkdir(exist_ok=True)
        shutil.copy(EXAMPLE, folder / copy)
    shutil.copytree(folder / "samples", bucket / "samples", dirs_exist_ok=True)
    shutil.copy(EXAMPLE, bucket / "atlas.h5ad")
    anndata_samples.write_h5ad(folder / "sample.h5ad")
    for module in (bpcells_samples, hca_samples, korg_samples, loom_samples, mudata_samples):
        module.write_sample(folder)
    tenx_samples.write_h5_sample(folder)
    tenx_samples.write_mtx_sample(folder)
    rds_samples.write_rds(folder / "sample.rds", kana_samples.COUNTS)
    kana_samples.write_kana(folder / "analysis.kana", kana_samples.COUNTS)
    example = ad.read_h5ad(EXAMPLE)
    seurat_samples.write_seurat(folder / "pbmc.rds", example.X)
    seurat_samples.write_h5seurat(folder / "pbmc.h5seurat", example.X)
    write_geo_tar(folder / "GSE1_RAW.tar", example, tmp_path_factory.mktemp("series"))
    write_visium(folder / "visium")
    return folder


@pytest.mark.filterwarnings("ignore::cellxr.CellxrWarning")
@pytest.mark.parametrize("page", list(filter(fences, PAGES)), ids=lambda page: page.stem)
def test_page(page, files, anonymous_s3, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(shutil.copytree(files, tmp_path / "work"))
    monkeypatch.setitem(fsspec.config.conf, "s3", anonymous_s3.storage_options)
    monkeypatch.setenv("AWS_ENDPOINT_URL", anonymous_s3.endpoint)
    names = {"__name__": "__docs__"}
    printed = []
    for kind, text in fences(page):
        if kind == "python":
            exec(compile(text, str(page), "exec"), names)
        elif kind == "sh":
            for command in cellxr_commands(text):
                assert main(command) == 0, command
        else:
            assert [line for line in text.splitlines() if line not in printed] == [], printed
        printed = [line.rstrip() for line in capsys.readouterr().out.splitlines()]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_relative_links_lead_somewhere(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text(encoding="utf-8"))
    assert [target for target in targets if not (page.parent / target).exists()] == []


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_includes_are_whole_and_name_a_file(page):
    """MkDocs shows an include that a formatter has spaced out as it stands, and says nothing."""
    for line in re.findall(r"^.*-\s*8\s*<\s*-.*$", page.read_text(encoding="utf-8"), re.M):
        include = re.fullmatch(r'--8<-- "(.+)"', line)
        assert include, line
        assert (PROJECT / include[1]).is_file(), line
