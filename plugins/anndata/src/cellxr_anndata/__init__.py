"""AnnData and MuData for cellxr: ``xr.open_dataset(source, engine="anndata")``."""

from __future__ import annotations

from collections.abc import Callable

from cellxr.plugin import Backend, Format, Writer, hookimpl

__all__ = ["AnnDataBackend", "MuDataBackend"]


class AnnDataBackend(Backend):
    """The `anndata` engine."""

    description = "Open AnnData (.h5ad or Zarr) lazily, from disk or a bucket"
    format = "anndata"
    suffixes = (".h5ad",)


class MuDataBackend(Backend):
    """The `mudata` engine."""

    description = "Open one modality of MuData (.h5mu or Zarr) lazily"
    format = "mudata"
    suffixes = (".h5mu",)


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    """Offer the readers to cellxr."""
    from cellxr_anndata._format import AnnDataFormat, MuDataFormat

    register(AnnDataFormat())
    register(MuDataFormat())


@hookimpl
def cellxr_register_writers(register: Callable[[Writer], None]) -> None:
    """Offer the writers to cellxr."""
    from cellxr_anndata._write import H5adWriter, ZarrWriter

    register(H5adWriter())
    register(ZarrWriter())
