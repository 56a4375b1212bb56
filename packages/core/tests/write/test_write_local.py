"""A local target is whole or absent, and replaces only what it may."""

import errno
import os
import shutil
import signal
import subprocess
import sys
from pathlib import PureWindowsPath

import cellxr
import numpy as np
import pytest
from cellxr._write import convert, renaming
from cellxr.plugin import warn


def written(writer, target):
    return (target / "parts" / "rows" if writer.markers else target).read_bytes()


def fail(output):
    raise RuntimeError("midway")


@pytest.fixture
def target(writer, out):
    return out / f"a b#1{writer.suffixes[0]}"


def test_a_third_party_writer_is_chosen_by_suffix(writer, source, target, counts):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(target.parent)
        report = cellxr.convert(source, target.name)
    assert (report.ok, report.source, report.format) == (True, str(target), writer.name)
    assert str(report) == f"{target}: written as {writer.name}"
    assert written(writer, target) == counts.tobytes()
    assert list(target.parent.iterdir()) == [target]


def test_nothing_is_replaced_unasked(writer, dataset, target, counts):
    cellxr.convert(dataset, target)
    writer.midway = fail
    with pytest.raises(FileExistsError, match=r"already exists.*overwrite=True"):
        cellxr.convert(dataset.isel(cell=[0]), target)
    assert written(writer, target) == counts.tobytes()


@pytest.mark.parametrize("can_exchange", [True, False])
def test_the_old_stays_until_the_new_is_complete(
    writer, dataset, target, counts, can_exchange, monkeypatch
):
    if not can_exchange:
        monkeypatch.setattr(renaming, "_exchanged", lambda *paths: False)
    cellxr.convert(dataset, target)
    target.chmod(0o700)
    writer.midway = fail
    with pytest.raises(RuntimeError, match="midway"):
        cellxr.convert(dataset.isel(cell=[0]), target, overwrite=True)
    assert written(writer, target) == counts.tobytes()
    writer.midway = lambda output: None
    cellxr.convert(dataset.isel(cell=[3, 1]), target, overwrite=True)
    assert written(writer, target) == counts[[3, 1]].tobytes()
    assert list(target.parent.iterdir()) == [target]
    assert target.stat().st_mode & 0o777 == 0o700


def test_a_failure_leaves_not_even_new_folders(writer, dataset, out):
    writer.midway = fail
    with pytest.raises(RuntimeError):
        cellxr.convert(dataset, out / "new" / "deeper" / "x", to=writer.name)
    assert not list(out.iterdir())


def test_a_rival_that_appears_at_the_last_moment_is_kept(writer, dataset, target, monkeypatch):
    name = "rename_new_folder" if writer.markers else "rename_new_file"
    rename = getattr(renaming, name)

    def after_a_rival(staged, place):
        writer.file_in(place).write_bytes(b"rival")
        rename(staged, place)

    monkeypatch.setattr(renaming, name, after_a_rival)
    with pytest.raises(FileExistsError, match="just been created"):
        cellxr.convert(dataset, target)
    assert written(writer, target) == b"rival"


def test_a_disk_without_hard_links(file_writer, dataset, out, counts, monkeypatch):
    def refuse(*paths):
        raise OSError(errno.EPERM, "not supported")

    monkeypatch.setattr(os, "link", refuse)
    cellxr.convert(dataset, out / "x.rows")
    assert (out / "x.rows").read_bytes() == counts.tobytes()


def test_a_folder_that_is_no_store_is_never_replaced(writer, dataset, target):
    target.mkdir()
    (target / "thesis.tex").write_text("precious")
    with pytest.raises(FileExistsError, match="is a folder"):
        cellxr.convert(dataset, target, overwrite=True)
    assert [path.name for path in target.iterdir()] == ["thesis.tex"]


def test_a_store_may_fill_an_empty_folder(folder_writer, dataset, out, counts):
    cellxr.convert(dataset, out, to="shelf")
    assert written(folder_writer, out) == counts.tobytes()
    cellxr.convert(dataset.isel(cell=[0]), out, overwrite=True)
    assert written(folder_writer, out) == counts[0].tobytes()


def test_a_file_in_a_folder_is_named_after_the_source(file_writer, source, out):
    assert cellxr.convert(source, f"{out}/new/", to="rows").source == f"{out}/new/counts.rows"


def test_a_link_is_written_through(file_writer, dataset, out, counts):
    (out / "link.rows").symlink_to("real")
    cellxr.convert(dataset, out / "link.rows")
    assert (out / "link.rows").is_symlink()
    assert (out / "real").read_bytes() == counts.tobytes()


def test_a_pipe_is_not_replaced(file_writer, dataset, out):
    os.mkfifo(out / "pipe.rows")
    with pytest.raises(cellxr.CellxrError, match="not a regular file"):
        cellxr.convert(dataset, out / "pipe.rows", overwrite=True)


def test_losses_are_reported_and_raised(file_writer, dataset, out):
    file_writer.midway = lambda output: output.warn("obs", "has no place")
    with pytest.warns(cellxr.CellxrWarning, match=r"x\.rows: obs: has no place"):
        report = cellxr.convert(dataset, out / "x.rows")
    assert report.findings == [cellxr.Finding("warning", "obs", "has no place")]


def test_a_warning_about_the_source_names_the_source(file_writer, source, out):
    dataset = cellxr.open_dataset(source).assign(odd=(("cell", "gene_2"), np.ones((12, 2))))
    with pytest.warns(cellxr.CellxrWarning) as caught:
        cellxr.convert(dataset, out / "x.rows")
    assert [str(warning.message).split(": ")[:2] for warning in caught] == [[str(source), "odd"]]


def test_a_folder_gets_a_file_named_after_a_windows_source(file_writer, dataset, out, monkeypatch):
    monkeypatch.setattr(convert, "PurePath", PureWindowsPath)
    dataset.encoding["source"] = r"C:\data\sample.h5"
    assert cellxr.convert(dataset, out, to="rows").source == str(out / "sample.rows")


@pytest.mark.parametrize(
    ("name", "keywords", "message"),
    [
        ("x.txt", {}, r"does not tell which format.*\.rows"),
        ("x.rows", {"to": "parquet"}, r"no writer 'parquet'.*rows"),
        ("x.rows", {"layout": "gene"}, "rows has no layout 'gene'"),
        ("x.rows", {"compression": "rar"}, "no compression 'rar'"),
        ("x.rows", {"group": "raw"}, "already open"),
    ],
)
def test_wrong_usage(file_writer, dataset, out, name, keywords, message):
    with pytest.raises(ValueError, match=message):
        cellxr.convert(dataset, out / name, **keywords)
    assert not list(out.iterdir())


KILLED = """
import os, signal, sys, cellxr
from cellxr._write import convert, renaming
renaming.sync_tree = lambda path: os.kill(os.getpid(), signal.SIGKILL)
cellxr.convert(*sys.argv[1:], overwrite=True)
"""


def test_a_kill_leaves_the_old_target_and_remains_that_the_next_run_clears(dataset, out, tmp_path):
    cellxr.convert(dataset, source := tmp_path / "source.zarr")
    cellxr.convert(dataset.isel(cell=[0]), target := out / "x.zarr")
    process = subprocess.run([sys.executable, "-c", KILLED, source, target])
    assert process.returncode == -signal.SIGKILL
    assert cellxr.open_dataset(target).sizes["cell"] == 1
    assert len(list(out.iterdir())) == 2
    shutil.rmtree(target)
    cellxr.convert(source, target)
    assert list(out.iterdir()) == [target]


def test_a_running_conversion_is_not_cleared(file_writer, folder_writer, dataset, out, counts):
    file_writer.midway = lambda output: cellxr.convert(dataset, out / "y.shelf")
    cellxr.convert(dataset, out / "x.rows")
    assert (out / "x.rows").read_bytes() == counts.tobytes()


FULL_DISK = """
import os, resource, sys
import numpy as np, xarray as xr, cellxr

values = np.random.default_rng(0).integers(0, 1 << 31, (400, 200))
labels = {"cell": np.arange(400).astype(str), "gene": np.arange(200).astype(str)}
dataset = xr.Dataset({"X": (("cell", "gene"), values)}, labels)
cellxr.set_options(memory_budget=1 << 20)
os.chdir(sys.argv[1])
cases = {"x.h5ad": None, "y.h5ad": "gene", "x.zarr": None, "x.korg": None}
for name, layout in cases.items():
    cellxr.convert(dataset, f"../{name}", layout=layout)
    size = 200_000 if name == "x.zarr" else os.path.getsize(f"../{name}")
    for limit in (0, 1000, 40_000, size // 2, size - 1):
        resource.setrlimit(resource.RLIMIT_FSIZE, (limit, resource.RLIM_INFINITY))
        try:
            cellxr.convert(dataset, name, layout=layout)
        except cellxr.CellxrError as error:
            print(isinstance(error, OSError), os.listdir(), error)
        resource.setrlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
"""


def test_a_full_disk_leaves_nothing(out):
    process = subprocess.run([sys.executable, "-c", FULL_DISK, out], capture_output=True, text=True)
    assert (process.returncode, process.stderr) == (0, "")
    lines = process.stdout.splitlines()
    assert len(lines) == 20
    assert all(line.startswith(f"True [] {out}") and "Free some space" in line for line in lines)


def test_a_warning_about_a_sample_of_a_join_names_that_sample(file_writer, source, out):
    other = shutil.copy(source, source.with_name("other.bin"))

    def warn_of_both(output):
        for file in (source, other, other):
            warn(str(file), "obs/age", "skipped")

    file_writer.midway = warn_of_both
    with pytest.warns(cellxr.CellxrWarning) as caught:
        report = cellxr.convert(cellxr.concat([source, other]), out / "joined.rows")
    warned = [str(w.message) for w in caught if "obs/age" in str(w.message)]
    assert warned == [f"{source}: obs/age: skipped", f"{other}: obs/age: skipped"]
    found = [finding.message for finding in report.findings if finding.element == "obs/age"]
    assert found == [f"in {source}: skipped", f"in {other}: skipped"]
