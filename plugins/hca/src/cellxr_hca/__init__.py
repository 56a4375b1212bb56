"""Human Cell Atlas Zarr for cellxr."""

from __future__ import annotations

from collections.abc import Callable

from cellxr.plugin import Backend, Format, hookimpl

__all__ = ["HcaZarrBackend"]


class HcaZarrBackend(Backend):
    """``xr.open_dataset(source, engine="hca-zarr")``."""

    format = "hca-zarr"
    description = "Open Human Cell Atlas Zarr stores (Optimus, Smart-seq2, matrix service)"


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    from cellxr_hca._format import HcaZarrFormat

    register(HcaZarrFormat())
