"""The format as the core sees it."""

from __future__ import annotations

from typing import Any

from cellxr import FormatError, Report, plugin
from cellxr.plugin import Content, Format, Group, Source

from cellxr_anndata._content import describe
from cellxr_anndata._encodings import children, text_attribute
from cellxr_anndata._validation import check_conventions

_OTHER_ENGINE = 'Check the path, or open it with engine="cellxr" to have its format recognised.'


class AnnDataFormat(Format):
    name = "anndata"
    description = "AnnData: .h5ad and Zarr, of every generation"

    def recognise(self, source: Source) -> bool:
        root = _container(source)
        return root is not None and _objection(root) is None

    def open(self, source: Source) -> Content:
        return describe(_root(source))

    def validate(self, source: Source, report: Report, **options: Any) -> None:
        super().validate(source, report, **options)
        check_conventions(_root(source), report)


def _container(source: Source) -> Group | None:
    if source.folder is not None:
        return plugin.open_zarr(source.folder)
    assert source.file is not None
    return plugin.open_hdf5(source.file) if plugin.is_hdf5(source.file) else None


def _objection(root: Group) -> str | None:
    """Why this hierarchy is not AnnData. Old files and other writers leave the root unmarked."""
    if (kind := text_attribute(root, "encoding-type")) is not None:
        return None if kind == "anndata" else f"its root has the encoding-type {kind!r}"
    return "it has no obs and var" if None in children(root, "obs", "var") else None


def _root(source: Source) -> Group:
    if (root := _container(source)) is not None:
        if (objection := _objection(root)) is None:
            return root
    elif source.file is None:
        objection = "the folder is not a Zarr group"
    else:
        objection = f"it is neither HDF5 nor a Zarr store (it starts with {source.head(8)!r})"
    raise FormatError(f"is not AnnData: {objection}", file=source.label, remedy=_OTHER_ENGINE)
