"""Seurat, SingleCellExperiment and R's other holders of counts, for cellxr."""

from __future__ import annotations

from collections.abc import Callable

from cellxr.plugin import Backend, Format, hookimpl

__all__ = ["H5SeuratBackend", "RdsBackend"]


class RdsBackend(Backend):
    """``engine="rds"``."""

    format = "rds"
    description = "Open a Seurat object, a SingleCellExperiment or a matrix that R saved"
    suffixes = (".rds", ".RDS", ".Rds", ".rds.gz", ".RDS.gz", ".rda", ".RData", ".Rdata")


class H5SeuratBackend(Backend):
    """``engine="h5seurat"``."""

    format = "h5seurat"
    description = "Open a Seurat object in an h5Seurat file"
    suffixes = (".h5seurat", ".h5Seurat")


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    from cellxr_rds._format import H5SeuratFormat, RdsFormat

    register(RdsFormat())
    register(H5SeuratFormat())
