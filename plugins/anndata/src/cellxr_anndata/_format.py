"""The two formats as the core sees them."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

from cellxr import FormatError, Report, plugin
from cellxr.plugin import Content, Format, Group, Source, keyword

from cellxr_anndata._content import describe
from cellxr_anndata._encodings import children, is_marked, text_attribute
from cellxr_anndata._mudata import is_mudata, modalities
from cellxr_anndata._validation import check_conventions, check_mudata


class AnnDataFormat(Format):
    name = "anndata"
    description = "AnnData: .h5ad and Zarr, of every generation"

    def recognise(self, source: Source) -> bool:
        root = _container(source)
        return root is not None and (_objection(root) is None or bool(_tables(source, root)))

    def open(self, source: Source) -> dict[str, Callable[[], Content]] | Content:
        roots = _roots(source)
        if "" in roots:
            return describe(roots[""])
        return {name: partial(describe, root) for name, root in roots.items()}

    def validate(self, source: Source, report: Report, **options: Any) -> None:
        super().validate(source, report, **options)
        for root in _roots(source).values():
            check_conventions(root, report)


class MuDataFormat(Format):
    name = "mudata"
    description = "MuData: .h5mu and Zarr, with a group for each modality"

    def recognise(self, source: Source) -> bool:
        root = _container(source)
        return root is not None and is_mudata(root)

    def gives_way(self, source: Source) -> bool:
        return True

    def open(self, source: Source) -> dict[str, Callable[[], Content]]:
        root = _container(source)
        if root is None or not is_mudata(root):
            objection = _no_container(source) if root is None else "it has no modalities in mod"
            raise FormatError(f"is not MuData: {objection}", remedy=_try_other_engine())
        return modalities(root)

    def validate(self, source: Source, report: Report, **options: Any) -> None:
        super().validate(source, report, **options)
        if (root := _container(source)) is not None:
            check_mudata(root, report)


def _container(source: Source) -> Group | None:
    if source.folder is not None:
        return plugin.open_zarr(source.folder)
    assert source.file is not None
    return plugin.open_hdf5(source.file) if plugin.is_hdf5(source.file) else None


def _no_container(source: Source) -> str:
    if source.file is None:
        return "the folder is not a Zarr group"
    return f"it is neither HDF5 nor a Zarr store (it starts with {source.head(8)!r})"


def _objection(root: Group) -> str | None:
    """Why this hierarchy is not AnnData. Old files and other writers leave the root unmarked."""
    if (kind := text_attribute(root, "encoding-type")) is not None:
        return None if kind == "anndata" else f"its root has the encoding-type {kind!r}"
    obs, var = children(root, "obs", "var")
    if obs is None or var is None:
        return "it has no obs and var"
    if is_mudata(root):
        return "it is MuData"
    if isinstance(obs, Group) and not (is_marked(obs) or "_index" in obs.attrs or "X" in root):
        if isinstance(root.get("data"), Group) and "colnames" in obs:
            raise FormatError(
                "is a scDIOR file, which is not AnnData and is not read",
                file=root.label,
                remedy="Read it with diopy, and write it as h5ad.",
            )
        return "it has no X, and its obs is not a data frame"
    return None


def _tables(source: Source, root: Group) -> dict[str, Group]:
    """The tables of a SpatialData store that cannot be listed. In others the core finds them."""
    if source.folder is None or is_marked(root) or source.folder.list() is not None:
        return {}
    return {
        name: table
        for parent in children(root, "tables", "table")
        if isinstance(parent, Group)
        for name, table in parent.members().items()
        if isinstance(table, Group) and _objection(table) is None
    }


def _roots(source: Source) -> dict[str, Group]:
    """The AnnData groups by name. The source's own root is called ""."""
    if (root := _container(source)) is None:
        objection = _no_container(source)
    elif (objection := _objection(root) or "") == "":
        return {"": root}
    elif tables := _tables(source, root):
        return tables
    raise FormatError(f"is not AnnData: {objection}", file=source.label, remedy=_try_other_engine())


def _try_other_engine() -> str:
    engine = keyword("engine", "cellxr")
    return f"Check the path, or open it with {engine} to have its format recognised."
