"""UMI-tools' long table for cellxr: a line for each gene and cell that has a count."""

from collections.abc import Callable

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Backend, Content, Format, Source, hookimpl, stream_rows

# `umi_tools count` writes the first header, and `umi_tools count_tab` the second.
HEADERS = (["gene", "cell", "count"], ["cell", "gene", "count"])


class UmiToolsFormat(Format):
    name = "umitools"
    description = "UMI-tools' long table of gene, cell and count"

    def recognise(self, source: Source) -> bool:
        first_line = source.head(32).decode("utf-8-sig", "replace").partition("\n")[0]
        return first_line.split() in HEADERS

    def open(self, source: Source) -> Content:
        from scipy.sparse import coo_array  # slow to import, so only when it is needed

        if source.file is None or not self.recognise(source):
            raise FormatError("has no header of gene, cell and count")
        lines = stream_rows(source.file, separator="\t")
        _, header = next(lines)
        cells: dict[str, int] = {}  # each label's position
        genes: dict[str, int] = {}
        rows, columns, counts = [], [], []
        for number, fields in lines:
            if len(fields) != 3 or not fields[2].isdecimal():
                raise FormatError(f"line {number:,} is not two labels and a count")
            cell, gene = fields[header.index("cell")], fields[header.index("gene")]
            rows.append(cells.setdefault(cell, len(cells)))
            columns.append(genes.setdefault(gene, len(genes)))
            counts.append(int(fields[2]))
        X = coo_array((np.array(counts, np.int32), (rows, columns)), (len(cells), len(genes)))
        return Content(cells=list(cells), genes=list(genes), X=X)


class UmiToolsBackend(Backend):
    format = "umitools"
    description = "Open UMI-tools' long count table"


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    register(UmiToolsFormat())
