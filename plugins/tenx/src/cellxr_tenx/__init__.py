"""10x HDF5 and MatrixMarket file sets for cellxr."""

from __future__ import annotations

from collections.abc import Callable

from cellxr.plugin import Backend, Format, Writer, hookimpl

__all__ = ["MtxBackend", "TenxH5Backend"]


class TenxH5Backend(Backend):
    """``xr.open_dataset(source, engine="tenx-h5")``."""

    format = "tenx-h5"
    description = "Open 10x Genomics HDF5 count matrices"


class MtxBackend(Backend):
    """``xr.open_dataset(source, engine="mtx")``."""

    format = "mtx"
    description = "Open MatrixMarket count matrices with their label files"
    suffixes = (".mtx", ".mtx.gz")


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    from cellxr_tenx._h5.format import TenxH5Format
    from cellxr_tenx._mtx.format import MtxFormat

    register(TenxH5Format())
    register(MtxFormat())


@hookimpl
def cellxr_register_writers(register: Callable[[Writer], None]) -> None:
    from cellxr_tenx._write.h5 import TenxH5Writer
    from cellxr_tenx._write.mtx import MtxWriter

    register(TenxH5Writer())
    register(MtxWriter())
