"""Finds the MatrixMarket file sets in a folder, or the one around a matrix file."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import cache, partial
from typing import Any

from cellxr import FormatError
from cellxr.plugin import Content, File, Folder, Format, Source, concurrently

from cellxr_tenx._mtx.content import content_of, with_layers
from cellxr_tenx._mtx.file_sets import (
    FileSet,
    file_sets,
    is_matrix_name,
    likely_companions,
    likely_matrices,
    splicing_layers,
)
from cellxr_tenx._mtx.header import has_banner
from cellxr_tenx._mtx.labelling import Request, given_table
from cellxr_tenx._spatial.files import SpatialFiles, beside_matrix, with_prefix
from cellxr_tenx._spatial.positions import with_positions


class MtxFormat(Format):
    name = "mtx"
    description = "MatrixMarket with label files: Cell Ranger, GEO, STARsolo, kb, alevin, Parse"

    def recognise(self, source: Source) -> bool:
        if source.folder is not None:
            return bool(_matrices(source.folder))
        return source.file is not None and has_banner(source.file)

    def own_files(self, source: Source) -> list[str] | None:
        if source.folder is None or (listing := source.folder.list()) is None:
            return None
        names = list(filter(is_matrix_name, listing.files))
        for files in file_sets(listing.files).values():
            names += files.labels.values()
            names += [table.name for table in files.candidates if table.is_plainly_labels]
            if spatial := with_prefix(source.folder, files.prefix):
                names += spatial.names
        return names

    def companions(self, source: Source) -> list[str]:
        spatial = beside_matrix(source)
        return spatial.names if spatial else []

    def open(
        self,
        source: Source,
        *,
        cells_in_rows: bool | None = None,
        cell_labels: Any = None,
        gene_labels: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Content | dict[str, Callable[[], Content]]:
        folder = source.folder or source.parent
        given = {
            role: given_table(labels, keyword, folder, storage_options)
            for role, keyword, labels in (
                ("cells", "cell_labels", cell_labels),
                ("genes", "gene_labels", gene_labels),
            )
            if labels is not None
        }

        def describe(files: FileSet, file_at: Callable[[str], File]) -> Content:
            is_remote = folder is not None and folder.is_remote
            content = content_of(files, Request(file_at, is_remote, cells_in_rows, given))
            return with_positions(content, partial(_spatial_files, source, files))

        if source.file is not None:
            return describe(*_around_file(source.file, folder))
        assert folder is not None
        if not (matrices := _matrices(folder)):
            raise FormatError("holds no .mtx file", remedy="Give the matrix's own path.")
        sets = file_sets(_names(folder, matrices))
        if layers := splicing_layers(sets):
            parts = {key: cache(partial(describe, own, folder.file)) for key, own in layers.items()}
            names = {files.matrix: name for name, files in sets.items()}
            return with_layers({**parts}, {key: names[own.matrix] for key, own in layers.items()})
        datasets: dict[str, Callable[[], Content]] = {
            name: partial(describe, files, folder.file) for name, files in sets.items()
        }
        return datasets["matrix"]() if list(datasets) == ["matrix"] else datasets


def _spatial_files(source: Source, files: FileSet) -> SpatialFiles | None:
    folder = source.folder or source.parent
    found = None if folder is None else with_prefix(folder, files.prefix)
    return found or (beside_matrix(source) if source.folder and not files.prefix else None)


def _around_file(file: File, parent: Folder | None) -> tuple[FileSet, Callable[[str], File]]:
    name = file.name if is_matrix_name(file.name) else f"{file.name.lstrip('.')}.mtx"

    def file_at(wanted: str) -> File:
        return file if wanted == name or parent is None else parent.file(wanted)

    if parent is None:
        return FileSet(name, {}, is_bare=True), file_at
    return _set_around(name, _names(parent, [name])), file_at


def _set_around(matrix: str, names: list[str]) -> FileSet:
    """The set whose main matrix this is, or else this matrix alone with its labels."""
    others = [name for name in names if not (name.startswith(matrix) and is_matrix_name(name))]
    for files in file_sets([matrix, *others]).values():
        if files.matrix == matrix:
            return files
        if matrix in files.layers.values():
            return replace(files, matrix=matrix, layers={})
    return FileSet(matrix, {})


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
