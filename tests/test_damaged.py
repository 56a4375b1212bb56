"""Every engine meets damaged and hostile files with values or an error of ours, quickly."""

import gzip
import json
import os
import shutil
import subprocess
import sys
import zipfile

import cellxr
import h5py
import numpy as np
import pytest
import xarray as xr
from support import anndata_samples, loom_samples, rds_samples, tenx_samples
from support.samples import SAMPLES

ENGINES = sorted({name.split()[0] for name in SAMPLES})
ROUNDS = int(os.environ.get("CELLXR_FUZZ_ROUNDS", "300")) // 15
linux_only = pytest.mark.skipif(sys.platform != "linux", reason="caps memory through /proc")


@pytest.fixture(scope="module")
def samples(tmp_path_factory):
    return {name: write(tmp_path_factory.mktemp("sample")) for name, write in SAMPLES.items()}


def outcomes(paths):
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(sys.path)}
    command = [sys.executable, "-m", "support.hostile", *map(str, paths)]
    done = subprocess.run(command, env=environment, capture_output=True, text=True)
    lines = [json.loads(line)[1:] for line in done.stdout.splitlines()]
    assert done.returncode == 0, f"at {paths[min(len(lines), len(paths) - 1)]}: {done.stderr}"
    return lines


@pytest.mark.parametrize("engine", ENGINES)
def test_the_wrong_engine_names_the_right_one(samples, engine):
    for name, path in samples.items():
        if (right := name.split()[0]) != engine:
            with pytest.raises(cellxr.FormatError, match=f'{path.name}.*engine="{right}"'):
                xr.open_dataset(path, engine=engine)


@pytest.mark.parametrize("engine", [*ENGINES, "cellxr"])
def test_what_is_no_data_file(engine, tmp_path):
    with pytest.raises(FileNotFoundError, match="absent"):
        xr.open_dataset(tmp_path / "absent", engine=engine)
    with pytest.raises(cellxr.FormatError, match="no dataset"):
        xr.open_dataset(tmp_path, engine=engine)
    for content, message in [
        (b"", "empty"),
        (b"<html><body>404</body></html>", "HTML"),
        (b"version https://git-lfs.github.com/spec/v1\n", "Git LFS"),
        (bytes(range(256)), ""),
    ]:
        (tmp_path / "data").write_bytes(content)
        with pytest.raises(cellxr.FormatError, match=f"data: .*{message}"):
            xr.open_dataset(tmp_path / "data", engine=engine)


@pytest.mark.parametrize("name", ["anndata", "kana", "korg", "loom", "rds", "tenx-h5"])
def test_truncation_is_called_that(samples, name, tmp_path):
    content = samples[name].read_bytes()
    for length in {
        1,
        3,
        7,
        9,
        23,
        25,
        40,
        *range(50, len(content), len(content) // 30),
        len(content) - 1,
    }:
        (tmp_path / "cut").write_bytes(content[:length])
        with pytest.raises(cellxr.FormatError, match="truncated"):
            xr.open_dataset(tmp_path / "cut", engine=name).load()


def mutated(sample, target, rng):
    (shutil.copytree if sample.is_dir() else shutil.copy)(sample, target)
    files = sorted(path for path in target.rglob("*") if path.is_file()) or [target]
    victim = files[rng.integers(len(files))]
    content = np.frombuffer(victim.read_bytes(), np.uint8).copy()
    meaningful = np.flatnonzero(np.convolve(content != 0, np.ones(5), "same")[: len(content)])
    for position in rng.choice(meaningful, rng.integers(1, 4)):
        content[position] = rng.choice([0, 0x7F, 0xFF, ord("9"), rng.integers(256)])
    victim.write_bytes(content.tobytes())
    return target


@linux_only
@pytest.mark.fuzz
def test_random_damage(samples, tmp_path):
    rng = np.random.default_rng(0)
    paths = [
        mutated(sample, tmp_path / f"{name}-{number}", rng)
        for name, sample in samples.items()
        for number in range(ROUNDS)
    ]
    found = outcomes(paths)
    assert len(found) == len(paths)
    assert {"error", "values"} <= {outcome for outcome, _ in found}


def edited_h5ad(path, edit):
    with h5py.File(anndata_samples.write_h5ad(path), "r+") as file:
        edit(file)
    return path


def replace_index(file, length, dtype="S8", **options):
    del file["obs/_index"]
    file["obs"].create_dataset("_index", (length,), dtype, chunks=(1 << 16,), **options)


def add_texts(group, length):
    group.create_dataset("texts", (length,), "S2", chunks=(1 << 16,), fillvalue=b"ab")


def link_many_times(file):
    group = file["uns"]
    for _ in range(40):
        child = group.create_group("a")
        group["b"], group = child, child


def edited_zarr(path, member, **changes):
    anndata_samples.write_zarr(path, version=2, consolidated=False)
    for document in (path / member).rglob(".zarray"):
        document.write_text(json.dumps(json.loads(document.read_text()) | changes))
    return path


def bomb(path, head):
    zeros = gzip.compress(bytes(16 << 20))
    path.write_bytes(gzip.compress(head) + zeros * 200)
    return path


def zipped_bomb(path):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr(
            "a", gzip.compress(b"\x89HDF\r\n\x1a\n") + gzip.compress(bytes(16 << 20)) * 4000
        )
    return path


def mtx_claiming(path, size_line):
    path.write_text(f"%%MatrixMarket matrix coordinate integer general\n{size_line}\n1 1 1\n")
    return path


def resized_loom(path, shape):
    with h5py.File(loom_samples.write_loom(path, np.ones((2, 2))), "r+") as file:
        file["matrix"].resize(shape)
    return path


def rds_claiming(path, n_cells):
    path.write_bytes(rds_samples.serialise(rds_samples.experiment({}, (2, n_cells))))
    return path


@linux_only
@pytest.mark.one_stack
def test_limits(tmp_path):
    def at(name):
        return tmp_path / name

    many = 16_000_000
    bare = tenx_samples.write_files(at("folder"), {"matrix.mtx": ""})
    mtx_claiming(bare / "matrix.mtx", f"2 {many} 1")
    hostile = {
        edited_h5ad(at("labels"), lambda f: replace_index(f, 2**31 - 1)): "its size",
        edited_h5ad(at("unwritten"), lambda f: replace_index(f, 2**21)): "not stored",
        edited_h5ad(at("endless"), lambda f: replace_index(f, 2**50)): "labels",
        edited_h5ad(at("deep"), lambda f: f.create_group("uns" + "/a" * 2000)): "64",
        edited_h5ad(at("cycle"), lambda f: f["uns"].__setitem__("loop", f["uns"])): "uns/loop",
        edited_h5ad(at("links"), link_many_times): "paths to it",
        edited_zarr(at("zarr-labels"), "obs/_index", shape=[2**31 - 1]): "",
        edited_zarr(at("zarr-chunks"), "obs/_index", shape=[10**8], chunks=[1]): "",
        edited_zarr(at("zarr-chunk"), "X/data", chunks=[2**40]): "limits",
        edited_zarr(at("zarr-pickle"), "obs/_index", filters=[{"id": "pickle"}]): "pickle",
        bomb(at("bomb.gz"), b"\x89HDF\r\n\x1a\n"): "max_expansion",
        zipped_bomb(at("bomb.zip")): "max_expansion",
        mtx_claiming(at("entries.mtx"), "2 2 99999999999999"): "entries",
        mtx_claiming(at("cells.mtx"), "2 2000000000 1"): "",
        mtx_claiming(at("many-cells.mtx"), "2 100000000 1"): "",
        mtx_claiming(at("small.mtx"), f"{many} {many} 1"): "its size",
        bare: "its size",
        resized_loom(at("cells.loom"), (2, many)): "16,000,000 cells, far more than its size",
        resized_loom(at("genes.loom"), (many, 2)): "16,000,000 genes, far more than its size",
        rds_claiming(at("small.rds"), many): "file's size",
        edited_h5ad(at("alike"), lambda f: replace_index(f, many, "i1", fillvalue=7)): "its size",
        edited_h5ad(at("texts"), lambda f: add_texts(f["uns"], 2**27)): "far more than a file",
    }
    for (path, expected), (outcome, message) in zip(
        hostile.items(), outcomes(list(hostile)), strict=True
    ):
        assert outcome != "values", path
        assert expected in message
        assert path.name in message


@pytest.mark.filterwarnings("ignore:.*numbered from 0")
@pytest.mark.parametrize("member", ["", "matrix.mtx"])
def test_a_larger_file_or_max_expansion_allows_more_cells(tmp_path, monkeypatch, member):
    monkeypatch.setattr("cellxr._model.axes.FREE_EXPANSION_BYTES", 0)
    matrix = mtx_claiming(tmp_path / "matrix.mtx", "2 1000 1")
    with pytest.raises(cellxr.FormatError, match=r"1,000 cells.*max_expansion"):
        cellxr.open_dataset(tmp_path / member)
    assert not cellxr.validate(tmp_path / member).ok
    with cellxr.set_options(max_expansion=10_000):
        assert cellxr.open_dataset(tmp_path / member).sizes["cell"] == 1000
    matrix.write_text(matrix.read_text() + "\n" * 500)
    assert cellxr.open_dataset(tmp_path / member).sizes["cell"] == 1000


def test_labels_in_a_file_of_their_own_bear_out_a_small_matrix(tmp_path, monkeypatch):
    monkeypatch.setattr("cellxr._model.axes.FREE_EXPANSION_BYTES", 0)
    barcodes = [f"c{number}" for number in range(1000)]
    tenx_samples.write_mtx(tmp_path, counts=np.eye(1000, 4, dtype=int), barcodes=barcodes)
    assert cellxr.open_dataset(tmp_path / "matrix.mtx.gz").cell.values.tolist() == barcodes


@pytest.mark.parametrize("version", [2, 3])
def test_an_incomplete_copy_of_a_zarr_store(tmp_path, version):
    def without(array):
        store = tmp_path / array.replace("/", "-")
        anndata_samples.write_zarr(store, anndata_samples.sample_anndata(60), version=version)
        (chunk,) = (store / array).rglob("0")
        chunk.unlink()
        return store

    for array in ("X/indices", "X/indptr"):
        with pytest.raises(cellxr.FormatError, match=array.replace("/", ": .*")):
            cellxr.open_dataset(without(array)).X.load()
    with pytest.warns(cellxr.CellxrWarning, match="X-data: X: .*not stored.*incomplete"):
        cellxr.open_dataset(store := without("X/data")).X.load()
    assert not cellxr.validate(store).ok


def test_a_mask_that_is_not_stored_is_no_damage(tmp_path, monkeypatch, recwarn):
    monkeypatch.setattr("cellxr._model.label_arrays.MANY_LABELS", 4)
    adata = anndata_samples.sample_anndata(40)
    adata.obs.index = adata.obs.index.astype("string")
    store = anndata_samples.write_zarr(tmp_path / "a.zarr", adata)
    assert cellxr.open_dataset(store).cell.values.tolist() == adata.obs.index.tolist()
    assert not [warning for warning in recwarn if warning.category is cellxr.CellxrWarning]
