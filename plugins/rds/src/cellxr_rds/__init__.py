"""SummarizedExperiment and SingleCellExperiment objects in RDS files, for cellxr."""

from __future__ import annotations

from collections.abc import Callable

from cellxr.plugin import Backend, Format, hookimpl

__all__ = ["RdsBackend"]


class RdsBackend(Backend):
    """``engine="rds"``."""

    format = "rds"
    description = "Open a SummarizedExperiment or SingleCellExperiment in an RDS file"
    suffixes = (".rds", ".RDS", ".Rds")


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    from cellxr_rds._format import RdsFormat

    register(RdsFormat())
