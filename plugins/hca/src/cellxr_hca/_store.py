"""One store's arrays and attributes, whichever generation wrote it."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from cellxr import FormatError
from cellxr.plugin import Folder, Group, StoredArray, concurrently, open_zarr, skipping

from cellxr_hca._finding import NESTED_GROUP, VERSION_ATTRS

SUPPORTED_MAJOR_VERSION = "1"
INCOMPLETE = "The copy is incomplete: get every file of the store, hidden ones included."
#: Smart-seq2's second matrix, under both names that it has had.
COUNT_LAYERS = ("expected_count", "estimated_count")

_TABLES = (
    *(f"cell_metadata_{kind}" for kind in ("numeric", "float", "uint", "bool", "string")),
    *(f"gene_metadata_{kind}" for kind in ("numeric", "string")),
)
_KNOWN_ARRAYS = (
    *("expression", "cell_id", "gene_id", "qc_metric", "qc_values"),
    *COUNT_LAYERS,
    *_TABLES,
    *(f"{table}_name" for table in _TABLES),
)


@dataclass(frozen=True)
class Store:
    #: The folder of the group that holds the arrays.
    folder: Folder
    attrs: dict[str, Any]
    expression: StoredArray
    #: Every readable member of that group.
    members: dict[str, Group | StoredArray]

    @property
    def label(self) -> str:
        return self.folder.label

    def array(self, name: str) -> StoredArray | None:
        member = self.members.get(name)
        return member if isinstance(member, StoredArray) else None


def open_store(folder: Folder) -> Store:
    root = open_zarr(folder, expect_all_chunks=_KNOWN_ARRAYS)
    if root is None:
        raise FormatError("is missing", file=folder.label, element=".zgroup", remedy=INCOMPLETE)
    _check_version(root)
    is_nested = folder.find(f"{NESTED_GROUP}/expression/.zarray") is not None
    group = root.group(NESTED_GROUP) if is_nested else root
    inner = folder.subfolder(group.name)
    members = _probed_members(group) if inner.list() is None else group.members()
    if "expression" not in group:
        raise FormatError("is missing", file=folder.label, element="expression", remedy=INCOMPLETE)
    expression = group.array("expression")
    if expression.ndim != 2 or expression.dtype.kind not in "biuf":
        problem = f"is not a matrix of numbers: it is {expression.dtype} {expression.shape}"
        raise FormatError(problem, file=folder.label, element=expression.name)
    return Store(inner, {**group.attrs, **root.attrs}, expression, members)


def _check_version(root: Group) -> None:
    for name in VERSION_ATTRS:
        if name in root.attrs and str(root.attrs[name]).split(".")[0] != SUPPORTED_MAJOR_VERSION:
            raise FormatError(
                f"schema version {root.attrs[name]!r} is unknown: only major version "
                f"{SUPPORTED_MAJOR_VERSION} and earlier, unversioned stores are supported",
                file=root.label,
                element=name,
                remedy="Upgrade cellxr, or read the arrays with zarr.",
            )


def _probed_members(group: Group) -> dict[str, Group | StoredArray]:
    """For a server that gives no listings."""

    def probe(name: str) -> Group | StoredArray | None:
        with skipping(group.label, name):
            return group.get(name)
        return None

    names = sorted(_KNOWN_ARRAYS)
    found = zip(names, concurrently(probe, names), strict=True)
    return {name: member for name, member in found if member is not None}
