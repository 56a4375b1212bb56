"""Dense CSV and TSV count tables, for cellxr."""

from collections.abc import Callable

from cellxr.plugin import Backend, Format, hookimpl, require_api


class TableBackend(Backend):
    """``engine="table"``."""

    format = "table"
    description = "Open a dense CSV or TSV table of counts"


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    require_api(1)
    # Imported here, since xarray imports this module for all its users.
    from cellxr_table.format import TableFormat

    register(TableFormat())
