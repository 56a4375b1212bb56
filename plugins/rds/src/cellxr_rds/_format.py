"""Recognising R's files."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping
from typing import Any

from cellxr import FormatError
from cellxr.plugin import Content, Format, Source

#: The encoding (XDR, native or text), then the version of the serialisation.
_RDS = re.compile(rb"[XB]\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d+\r?\n")
_WORKSPACE = re.compile(rb"RD[XBA][23]\r?\n")
_HEAD_BYTES = 32


class RdsFormat(Format):
    name = "rds"
    description = "Seurat, SingleCellExperiment and other objects in R's RDS files and workspaces"

    def recognise(self, source: Source) -> bool:
        head = source.head(_HEAD_BYTES)
        return bool(_RDS.match(head) or _WORKSPACE.match(head))

    def gives_way(self, source: Source) -> bool:
        """R leaves a workspace in many a folder of results."""
        return bool(_WORKSPACE.match(source.head(_HEAD_BYTES)))

    def open(
        self,
        source: Source,
        *,
        cells_in_rows: bool | None = None,
        linked_files: Any = None,
        storage_options: Mapping[str, Any] | None = None,
    ) -> Content | Mapping[str, Callable[[], Content]]:
        from cellxr_rds._links import Links
        from cellxr_rds._objects import datasets
        from cellxr_rds._parser import parse

        if (file := source.file) is None or not self.recognise(source):
            raise FormatError(
                f"is not an RDS file, or is truncated (it starts with {source.head(8)!r})",
                file=source.label,
                remedy="Check that it is complete, and was written by R's saveRDS() or save().",
            )
        links = Links(source, linked_files, storage_options)
        return datasets(file.memo("rds", lambda: parse(file)), links, cells_in_rows)


class H5SeuratFormat(Format):
    name = "h5seurat"
    description = "Seurat objects in SeuratDisk's HDF5 files"

    def recognise(self, source: Source) -> bool:
        from cellxr.plugin import is_hdf5, open_hdf5

        if source.file is None or not is_hdf5(source.file):
            return False
        root = open_hdf5(source.file)
        return "cell.names" in root and "assays" in root

    def gives_way(self, source: Source) -> bool:
        return True

    def open(self, source: Source) -> Mapping[str, Callable[[], Content]]:
        from cellxr.plugin import open_hdf5

        from cellxr_rds._seurat import from_hdf5, mapping

        if source.file is None:
            raise FormatError("is a folder, not an h5Seurat file", remedy="Give the file itself.")
        return mapping.by_active_assay(from_hdf5.read(open_hdf5(source.file)))
