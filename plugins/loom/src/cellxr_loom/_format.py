"""The `loom` format."""

from __future__ import annotations

from typing import Any

from cellxr import FormatError, Report, plugin
from cellxr.plugin import Content, Format, Group, Source, StoredArray

_COMPANIONS = ("row_attrs", "col_attrs")
#: From this many barcodes on, the Optimus writers keep the last one's counts.
_OPTIMUS_BLOCK = 10_000


class LoomFormat(Format):
    name = "loom"
    description = "Loom, versions 2 and 3"

    def recognise(self, source: Source) -> bool:
        if source.file is None or not plugin.is_hdf5(source.file):
            return False
        root = plugin.open_hdf5(source.file)
        return any(name in root for name in _COMPANIONS) and isinstance(
            root.get("matrix"), StoredArray
        )

    def open(self, source: Source) -> Content:
        from cellxr_loom._content import describe

        return describe(_root(source))

    def validate(self, source: Source, report: Report, **options: Any) -> None:
        super().validate(source, report)
        if report.ok:
            _check_last_cell(self.open(source), report)


def _root(source: Source) -> Group:
    if source.file is None:
        raise FormatError("is a folder", file=source.label, remedy="Give a Loom file's path.")
    return plugin.open_hdf5(source.file)


def _check_last_cell(content: Content, report: Report) -> None:
    matrix = content.X
    is_affected = "optimus_output_schema_version" in content.attrs()
    if is_affected and 0 < matrix.shape[0] < _OPTIMUS_BLOCK and not matrix.select(-1).load().any():
        cause = f"Optimus loses them when it writes fewer than {_OPTIMUS_BLOCK:,} barcodes"
        report.warning("matrix", f"the last cell has no counts: {cause}")
