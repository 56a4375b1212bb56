"""Finds the MatrixMarket file sets in a folder, or the one around a matrix file."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from cellxr import FormatError
from cellxr.plugin import Content, File, Folder, Format, Source, UsageError, concurrently

from cellxr_tenx._mtx.content import content_of
from cellxr_tenx._mtx.file_sets import (
    FileSet,
    file_sets,
    is_matrix_name,
    likely_companions,
    likely_matrices,
)
from cellxr_tenx._mtx.header import has_banner


class MtxFormat(Format):
    name = "mtx"
    description = "MatrixMarket with label files: Cell Ranger, GEO, STARsolo, kallisto"

    def recognise(self, source: Source) -> bool:
        if source.folder is not None:
            return bool(_matrices(source.folder))
        return source.file is not None and has_banner(source.file)

    def own_files(self, source: Source) -> list[str] | None:
        if source.folder is None or (listing := source.folder.list()) is None:
            return None
        sets = file_sets(listing.files).values()
        labels = [name for files in sets for name in files.labels.values()]
        return [*filter(is_matrix_name, listing.files), *labels]

    def open(
        self, source: Source, *, cells_in_rows: bool | None = None
    ) -> Content | dict[str, Callable[[], Content]]:
        if cells_in_rows not in (None, True, False):
            problem = f"cells_in_rows cannot be {cells_in_rows!r}"
            raise UsageError(problem, remedy="Give True or False, or leave it out.")
        if source.file is not None:
            return _open_file(source.file, source.parent, cells_in_rows)
        folder = source.folder
        assert folder is not None
        if not (matrices := _matrices(folder)):
            raise FormatError("holds no .mtx file", remedy="Give the matrix's own path.")
        file_at = partial(_unpacked, folder)
        datasets: dict[str, Callable[[], Content]] = {
            name: partial(content_of, files, file_at, folder.is_remote, cells_in_rows)
            for name, files in file_sets(_names(folder, matrices)).items()
        }
        return datasets["matrix"]() if list(datasets) == ["matrix"] else datasets


def _open_file(file: File, parent: Folder | None, cells_in_rows: bool | None) -> Content:
    name = file.name if is_matrix_name(file.name) else f"{file.name.lstrip('.')}.mtx"
    if parent is None:
        files = FileSet(name, {}, is_bare=True)
    else:
        files = _set_around(name, _names(parent, [name]))

    def file_at(wanted: str) -> File:
        return file if wanted == name or parent is None else _unpacked(parent, wanted)

    return content_of(files, file_at, parent is not None and parent.is_remote, cells_in_rows)


def _set_around(matrix: str, names: list[str]) -> FileSet:
    """The set whose main matrix this is, or else this matrix alone with its labels."""
    others = [name for name in names if not name.startswith(matrix)]  # less its packed self
    for files in file_sets([matrix, *others]).values():
        if files.matrix == matrix:
            return files
        if matrix in files.layers.values():
            return FileSet(matrix, files.labels)
    return FileSet(matrix, {})


def _unpacked(folder: Folder, name: str) -> File:
    return folder.file(name).decompressed()


def _matrices(folder: Folder) -> list[str]:
    if (listing := folder.list()) is not None:
        return list(filter(is_matrix_name, listing.files))
    return _existing(folder, likely_matrices())


def _names(folder: Folder, matrices: list[str]) -> list[str]:
    if (listing := folder.list()) is not None:
        return listing.files
    return matrices + _existing(folder, [n for m in matrices for n in likely_companions(m)])


def _existing(folder: Folder, names: list[str]) -> list[str]:
    names = list(dict.fromkeys(names))
    found = concurrently(folder.find, names, enabled=folder.is_remote)
    return [name for name, file in zip(names, found, strict=True) if file is not None]
