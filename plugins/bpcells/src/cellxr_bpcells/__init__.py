"""BPCells matrices for cellxr."""

from __future__ import annotations

from collections.abc import Callable

from cellxr.plugin import Backend, Format, hookimpl

__all__ = ["BPCellsBackend"]


class BPCellsBackend(Backend):
    """``xr.open_dataset(source, engine="bpcells")``."""

    format = "bpcells"
    description = "Open a BPCells matrix: a folder, or a group in an HDF5 file"


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    from cellxr_bpcells._format import BPCellsFormat

    register(BPCellsFormat())
