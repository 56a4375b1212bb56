"""The `bpcells` format."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from cellxr import FormatError
from cellxr.plugin import Content, Format, Source

from cellxr_bpcells._content import content_of
from cellxr_bpcells._stores import Store, find_stores


class BPCellsFormat(Format):
    name = "bpcells"
    description = "BPCells matrices, in a folder or in HDF5"
    priority = -10  # recognising searches an HDF5 file's groups, so other formats are asked first

    def recognise(self, source: Source) -> bool:
        return bool(_matrices(source))

    def gives_way(self, source: Source) -> bool:
        return True

    def open(
        self, source: Source, *, cells_in_rows: bool | None = None
    ) -> dict[str, Callable[[], Content]]:
        if not (matrices := _matrices(source)):
            raise FormatError(
                "holds no BPCells matrix",
                remedy="Give the folder that has the file `version`, or an HDF5 file with a "
                "group that has that attribute.",
            )
        return {path: partial(content_of, store, cells_in_rows) for path, store in matrices.items()}


def _matrices(source: Source) -> dict[str, Store]:
    stores = find_stores(source)
    matrices = {path: store for path, store in stores.items() if "-matrix-" in store.version}
    if stores and not matrices:
        raise FormatError(
            "holds BPCells fragments, not a count matrix",
            file=source.label,
            remedy="Count them first, with BPCells' peak_matrix or tile_matrix.",
        )
    return matrices
