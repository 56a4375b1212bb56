"""Finds the matrices in a 10x HDF5 file."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

from cellxr import FormatError
from cellxr.plugin import Content, Format, Group, Source, concurrently, is_hdf5, open_hdf5

from cellxr_tenx._spatial.files import beside_matrix

#: Recognising looks into each root group, and no 10x file has this many.
MAX_ROOT_MEMBERS = 64


class TenxH5Format(Format):
    name = "tenx-h5"
    description = "10x Genomics HDF5: Cell Ranger, Space Ranger, CellBender, DropletUtils"

    def recognise(self, source: Source) -> bool:
        if source.file is None or not is_hdf5(source.file):
            return False
        root = open_hdf5(source.file)
        names = set(root)
        if len(names) > MAX_ROOT_MEMBERS or {"obs", "var"} <= names or "row_attrs" in names:
            return False  # spares AnnData and Loom files the round trips
        return _is_molecule_table(root) or any(
            _holds_matrix(root.get(name)) for name in sorted(names, key=lambda n: n != "matrix")
        )

    def companions(self, source: Source) -> list[str]:
        spatial = beside_matrix(source)
        return spatial.names if spatial else []

    def open(self, source: Source) -> Content | dict[str, Callable[[], Content]]:
        from cellxr_tenx._h5.content import content_of
        from cellxr_tenx._spatial.positions import with_positions

        if source.file is None:
            raise FormatError("is a folder", remedy="Give the path of the .h5 file.")
        root = open_hdf5(source.file)
        if _is_molecule_table(root):
            raise FormatError(
                "is a molecule_info.h5: a table of single molecules, not a count matrix",
                remedy="Open filtered_feature_bc_matrix.h5 or raw_feature_bc_matrix.h5 "
                "from the same run.",
            )
        members = root.members()
        holds = concurrently(_holds_matrix, members.values(), enabled=root.is_remote)
        names = [name for name, is_matrix in zip(members, holds, strict=True) if is_matrix]
        if not names:
            raise FormatError(
                "holds no 10x matrix: no root group has barcodes, data, indices, indptr and shape",
                remedy="Check that this is the feature-barcode matrix of the run.",
            )
        others = {name: node for name, node in members.items() if name not in names}

        def describe(name: str) -> Content:
            return with_positions(content_of(root, name, others), partial(beside_matrix, source))

        return {name: partial(describe, name) for name in names}


def _is_molecule_table(root: Group) -> bool:
    names = set(root)
    return "umi" in names and not names.isdisjoint({"barcode_idx", "barcode", "barcodes"})


def _holds_matrix(node: object) -> bool:
    """Four of the five arrays suffice, so that the error can name the missing one."""
    if not isinstance(node, Group):
        return False
    return len({"barcodes", "data", "indices", "indptr", "shape"}.intersection(node)) >= 4
