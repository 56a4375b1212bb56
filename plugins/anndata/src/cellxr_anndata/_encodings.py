"""What kind of element a node is, from its attributes."""

from __future__ import annotations

from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Group, StoredArray, concurrently

Node = Group | StoredArray

_GROUP_VERSIONS = {
    "anndata": ("0.1.0",),
    "awkward-array": ("0.1.0",),
    "categorical": ("0.2.0",),
    "csc_matrix": ("0.1.0",),
    "csr_matrix": ("0.1.0",),
    "dataframe": ("0.1.0", "0.2.0", "0.3.0"),
    "dict": ("0.1.0", "0.2.0"),
    "nullable-boolean": ("0.1.0",),
    "nullable-integer": ("0.1.0",),
    "nullable-string-array": ("0.1.0",),
    "raw": ("0.1.0",),
}
_ARRAY_VERSIONS = {
    "accessor": ("0.1.0",),
    "array": ("0.2.0",),
    "bytes": ("0.2.0",),
    "null": ("0.1.0",),
    "numeric-scalar": ("0.2.0",),
    "rec-array": ("0.2.0",),
    "string": ("0.2.0",),
    "string-array": ("0.2.0",),
}
MAPPINGS = ("dict", "anndata", "raw")
SCALARS = ("numeric-scalar", "string", "bytes", "accessor")
UPGRADE = "Upgrade cellxr, or write the file again in anndata's default layout."


def kind_of(node: Node) -> str:
    """The node's encoding-type, or what it would be if its writer had recorded one."""
    if (kind := text_attribute(node, "encoding-type")) is None:
        return _unmarked_kind(node)
    version = version_of(node)
    known = (_GROUP_VERSIONS | _ARRAY_VERSIONS).get(kind)
    if known is None or version not in (None, *known):
        problem = f"has the unknown encoding {kind!r}, version {version}"
        raise FormatError(problem, element=node.name, remedy=UPGRADE)
    if isinstance(node, Group) != (kind in _GROUP_VERSIONS):
        found = "a group" if isinstance(node, Group) else "an array"
        raise FormatError(f"is {found}, which the encoding {kind!r} cannot be", element=node.name)
    return kind


def version_of(node: Node) -> str | None:
    return text_attribute(node, "encoding-version")


def is_marked(node: Node) -> bool:
    return "encoding-type" in node.attrs


def _unmarked_kind(node: Node) -> str:
    if isinstance(node, StoredArray):
        return "null" if node.is_null else "array"
    if (layout := text_attribute(node, "h5sparse_format")) is None:
        return "dataframe" if "_index" in node.attrs else "dict"
    if layout not in ("csr", "csc"):
        raise FormatError(f"has the unknown sparse format {layout!r}", element=node.name)
    return f"{layout}_matrix"


def single(value: Any, element: str, what: str) -> Any:
    """A Python scalar. R has none, so its writers store vectors of length one."""
    values = np.asarray(value, object if isinstance(value, str) else None)
    if values.size != 1:
        raise FormatError(f"{what} has {values.size} values instead of one", element=element)
    return values.item()


def text_attribute(node: Node, name: str) -> str | None:
    value = node.attrs.get(name)
    return None if value is None else str(single(value, node.name, f"the attribute {name}"))


def required_attribute(node: Node, name: str) -> Any:
    if (value := node.attrs.get(name)) is None:
        raise FormatError(f"lacks the attribute {name}", element=node.name)
    return value


def texts(value: Any) -> list[str]:
    """A list of names. An empty one may have any type, and a lone name may be a scalar."""
    return [] if value is None else [str(name) for name in np.asarray(value, object).ravel()]


def path_of(group: Group, name: str) -> str:
    return f"{group.name}/{name}" if group.name else name


def child(group: Group, name: str) -> Node:
    if (node := group.get(name)) is None:
        raise FormatError("is missing", element=path_of(group, name))
    return node


def children(group: Group, *names: str) -> list[Node | None]:
    return concurrently(group.get, names, enabled=group.is_remote)
