"""Dense count tables in delimited text, for cellxr."""

from __future__ import annotations

from collections.abc import Callable

from cellxr.plugin import Backend, Format, hookimpl

__all__ = ["CsvBackend"]


class CsvBackend(Backend):
    """``xr.open_dataset(source, engine="csv")``."""

    format = "csv"
    description = "Open a dense table of counts (CSV, TSV), or a CosMx or MERSCOPE folder"


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    from cellxr_csv._format import CsvFormat

    register(CsvFormat())
