"""The files that the suite makes: archives, cut copies, and files of other kinds."""

from __future__ import annotations

import gzip
import json
import shutil
import tarfile
import zipfile
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import h5py
import numpy as np
import psutil

#: How many files of a folder are cut in turn.
MAX_FILES_CUT = 6
_LARGE = 1 << 20


def files_in(path: Path) -> list[Path]:
    return sorted(p for p in path.rglob("*") if p.is_file()) if path.is_dir() else [path]


def copy_to(path: Path, target: Path) -> Path:
    (shutil.copytree if path.is_dir() else shutil.copyfile)(path, target)
    return target


def snapshot(folder: Path) -> dict[str, tuple[int, int]]:
    """Sizes and modification times. That of `folder` itself reveals a temporary file."""
    found = {str(path.relative_to(folder)): path.stat() for path in (folder, *folder.rglob("*"))}
    return {name: (status.st_size, status.st_mtime_ns) for name, status in found.items()}


def held_open(folder: Path) -> list[str]:
    """The files in `folder` that this process has open."""
    paths = [file.path for file in psutil.Process().open_files()]
    return [path for path in paths if Path(path).is_relative_to(folder.resolve())]


def archives_of(path: Path, folder: Path) -> Iterator[Path]:
    members = {file: f"data/{file.relative_to(path.parent).as_posix()}" for file in files_in(path)}
    for name, method in (("stored.zip", zipfile.ZIP_STORED), ("packed.zip", zipfile.ZIP_DEFLATED)):
        with zipfile.ZipFile(folder / name, "w", method, compresslevel=1) as archive:
            for file, member in members.items():
                archive.write(file, member)
        yield folder / name
    with tarfile.open(folder / "packed.tar.gz", "w:gz", compresslevel=1) as tar:
        for file, member in members.items():
            tar.add(file, member)
    yield folder / "packed.tar.gz"
    if path.is_file():
        (folder / f"{path.name}.gz").write_bytes(gzip.compress(path.read_bytes(), 1))
        yield folder / f"{path.name}.gz"


def cutting(path: Path) -> Iterator[str]:
    """Cut one file of `path` short for each step, and say how."""
    by_size = sorted(files_in(path), key=lambda file: -file.stat().st_size)
    if len(by_size) > MAX_FILES_CUT:  # the largest hold the matrix, the others its description
        by_size = [*by_size[:2], *by_size[2 :: -(-len(by_size) // (MAX_FILES_CUT - 2))]]
    for file in by_size:
        data = file.read_bytes()
        size = len(data)
        lengths = {0, size // 2, size - 3}
        if file == path:
            lengths |= {5, 100, size // 10, size * 9 // 10, size - 1}
        for length in sorted(length for length in lengths if 0 <= length < size):
            _replace(file, data[:length])
            yield f"{file.name} cut to {length:,} of {size:,} bytes"
        _replace(file, data)


def _replace(file: Path, data: bytes) -> None:
    with suppress(FileNotFoundError):
        file.unlink()  # shortening a file under a memory map would kill the process
    file.write_bytes(data)


def write_strangers(folder: Path, name: str) -> dict[str, str]:
    """Files and folders that hold no count matrix, each called `name`: their paths by kind."""
    contents = {
        "an empty file": b"",
        "one byte": b"\x89",
        "noise": np.random.default_rng(0).bytes(_LARGE),
        "zeros": bytes(_LARGE),
        "prose": b"Cells were sorted, washed twice and counted.\n" * (_LARGE // 45),
        "JSON": json.dumps({"name": "notes", "values": [1, 2, 3]}).encode(),
        "a web page": b"<!DOCTYPE html><html><body>Not found</body></html>",
        "a list of barcodes": b"AAACCTGAGAAACCAT-1\nAAACCTGAGAAACCGC-1\nAAACCTGAGAAACCTA-1\n",
        "a list of genes": b"ENSG01\tCD19\tGene Expression\nENSG02\tCD4\tGene Expression\n" * 2,
        "a sample sheet": b"sample,age,tissue\ns1,40,lung\ns2,51,liver\ns3,29,skin\n",
    }
    folders = {
        "an empty folder": {},
        "a folder of notes": {"README.txt": b"Notes\n"},
        "an unrelated Zarr store": {".zgroup": b'{"zarr_format": 2}', ".zattrs": b"{}"},
    }
    kinds = [*contents, *folders, "an unrelated HDF5 file"]
    paths = {kind: f"{number}/{name}" for number, kind in enumerate(kinds)}
    for kind, relative in paths.items():
        path = folder / relative
        path.parent.mkdir()
        if kind in contents:
            path.write_bytes(contents[kind])
        elif kind in folders:
            path.mkdir()
            for inner, data in folders[kind].items():
                (path / inner).write_bytes(data)
        else:
            with h5py.File(path, "w") as file:
                file["weather/temperature"] = np.zeros(_LARGE // 8)
    return paths
