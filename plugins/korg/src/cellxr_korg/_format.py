"""The `korg` format."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import partial
from typing import Any

from cellxr import FormatError, Report
from cellxr.plugin import Array, Content, File, Format, Source, UsageError, concurrently

from cellxr_korg._header import MAGIC, Header
from cellxr_korg._header_checks import read_header, report_harmless_breaches
from cellxr_korg._naming import CACHE_NAME, caches_among

MODES = ("auto", "full", "lazy")
#: With more cells, opening reads nothing per cell unless it is told to validate in full.
MANY_CELLS = 100_000


class KorgFormat(Format):
    name = "korg"
    description = "The Kira pipeline's count cache (kira-organelle.bin)"
    priority = 10  # a cache beside MatrixMarket files is the quicker way to the same counts

    def recognise(self, source: Source) -> bool:
        if source.folder is None:
            return source.head(len(MAGIC)) == MAGIC
        return bool(_files(source))

    def open(
        self, source: Source, *, validate: str = "auto"
    ) -> Content | dict[str, Callable[[], Content]]:
        if validate not in MODES:
            choices = ", ".join(map(repr, MODES))
            raise UsageError(f"validate={validate!r} is unknown", remedy=f"Use one of {choices}.")
        return {
            prefix: partial(_content, file, validate) for prefix, file in _files(source).items()
        }

    def validate(self, source: Source, report: Report, **options: Any) -> None:
        """Every u32 is a valid count, so the values need no reading."""
        files = _files(source)
        for prefix, file in files.items():
            shown = prefix if len(files) > 1 else ""
            recording = partial(_recording, report, shown)
            with recording():
                header = read_header(file)
                report_harmless_breaches(file, header, report, f"{shown}/header".lstrip("/"))
                for read_part in _part_readers(file, header, "full"):
                    with recording():
                        read_part()


def _files(source: Source) -> dict[str, File]:
    """The caches that a source stands for, by prefix."""
    folder = source.folder
    if folder is None:
        assert source.file is not None
        return {"": source.file}
    if (listing := folder.list()) is not None:
        names = caches_among(listing.files)
        return {prefix: folder.find(name) or folder.file(name) for prefix, name in names.items()}
    file = folder.find(CACHE_NAME)
    return {"": file} if file is not None and file.head(len(MAGIC)) == MAGIC else {}


def _part_readers(file: File, header: Header, mode: str) -> list[Callable[[], Any]]:
    """Functions that check and return the genes, the barcodes and the matrix."""
    from cellxr_korg._matrix import Matrix
    from cellxr_korg._strings import LazyTable, read_table

    is_lazy = header.n_cells > MANY_CELLS and mode != "full"

    def read_matrix() -> Matrix:
        matrix = Matrix(file, header, is_lazy=is_lazy)
        if mode == "full" or (mode == "auto" and not (file.is_remote or is_lazy)):
            matrix.check_all_rows()
        return matrix

    return [
        partial(read_table, file, header.genes, header.n_genes),
        partial(LazyTable if is_lazy else read_table, file, header.barcodes, header.n_cells),
        read_matrix,
    ]


def _content(file: File, mode: str) -> Content:
    # Opened here and not lazily, since the core would skip a part that fails.
    readers = _part_readers(file, read_header(file), mode)
    genes, barcodes, matrix = concurrently(lambda read: read(), readers, enabled=file.is_remote)
    symbols = genes.decode()
    return Content(
        cells=barcodes if isinstance(barcodes, Array) else barcodes.decode(),
        genes=symbols,
        X=matrix.as_array(),
        var={"gene_symbol": symbols},
        gene_index_name="gene_symbol",
    )


@contextmanager
def _recording(report: Report, prefix: str) -> Iterator[None]:
    with report.checking(prefix):
        try:
            yield
        except FormatError as error:
            error.element = "/".join(filter(None, (prefix, error.element)))
            raise
