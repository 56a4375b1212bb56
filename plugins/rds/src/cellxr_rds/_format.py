"""Recognising R's files."""

from __future__ import annotations

import re

from cellxr import FormatError
from cellxr.plugin import Content, Format, Source

#: The encoding (XDR, native or text), then the version of the serialisation.
_RDS = re.compile(rb"[XB]\n\0\0\0[\2\3]|B\n[\2\3]\0\0\0|A\r?\n[23]\r?\n\d+\r?\n")
_WORKSPACE = re.compile(rb"RD[XBA][23]\r?\n")
_HEAD_BYTES = 32


class RdsFormat(Format):
    name = "rds"
    description = "SummarizedExperiment and SingleCellExperiment objects saved by R's saveRDS"

    def recognise(self, source: Source) -> bool:
        head = source.head(_HEAD_BYTES)
        return bool(_RDS.match(head) or _WORKSPACE.match(head))

    def open(self, source: Source) -> Content:
        from cellxr_rds._experiment import describe
        from cellxr_rds._parser import parse

        file, head = source.file, source.head(_HEAD_BYTES)
        if _WORKSPACE.match(head):
            raise FormatError(
                "is an R workspace (.RData, written by save), not an RDS file",
                file=source.label,
                remedy="In R, load() it and write the object with saveRDS().",
            )
        if file is None or not _RDS.match(head):
            raise FormatError(
                f"is not an RDS file, or is truncated (it starts with {head[:8]!r})",
                file=source.label,
                remedy="Check that it is complete, and was written by R's saveRDS().",
            )
        return describe(file.memo("rds", lambda: parse(file)), file.label)
