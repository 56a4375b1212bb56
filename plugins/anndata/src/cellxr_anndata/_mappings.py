"""The names in a mapping, and the children that they stand for."""

from __future__ import annotations

from collections.abc import Iterable

from cellxr import FormatError
from cellxr.plugin import Group, concurrently, skipping, warn

from cellxr_anndata._encodings import MAPPINGS, Node, child, kind_of, path_of, texts, version_of

#: Groups that link to one another many times over can describe a tree of any size.
MAX_SLOT_ENTRIES = 100_000


def keys_of(group: Group) -> dict[str, str]:
    """Each name in a mapping, with the key of the child that holds it."""
    if version_of(group) != "0.2.0":
        return {name: name for name in group}
    names = listed_names(group, "dict:keys", "keys")
    return distinct(group, ((name, f"item_{number}") for number, name in enumerate(names)))


def listed_names(group: Group, attribute: str, array: str) -> list[str]:
    """The names of numbered children. A list too long for an attribute is an array."""
    return texts(group.attrs[attribute] if attribute in group.attrs else group.array(array).load())


def distinct(group: Group, pairs: Iterable[tuple[str, str]]) -> dict[str, str]:
    keys: dict[str, str] = {}
    for name, key in pairs:
        if keys.setdefault(name, key) != key:
            message = f"skipped: an earlier element is also called {name!r}"
            warn(group.label, path_of(group, key), message, severity="error")
    return keys


def as_mapping(node: Node | None) -> Group | None:
    """`node`, unless it is absent or null."""
    if node is None or (kind := kind_of(node)) == "null":
        return None
    if not isinstance(node, Group) or kind not in MAPPINGS:
        raise FormatError(
            f"has the encoding {kind!r}, where a mapping is needed", element=node.name
        )
    return node


def flattened(slot: Group) -> dict[str, Node]:
    """The elements of a slot. A slash in a name made nested groups, which are joined again."""

    def visit(entry: tuple[str, Group, str]) -> tuple[Node, dict[str, str] | None] | None:
        name, group, key = entry
        with skipping(slot.label, path_of(slot, name)):
            node = child(group, key)
            is_nested = isinstance(node, Group) and kind_of(node) == "dict"
            return node, keys_of(node) if isinstance(node, Group) and is_nested else None
        return None

    level = [(name, slot, key) for name, key in keys_of(slot).items()]
    elements: dict[str, Node] = {}
    visited = 0
    while level:
        if (visited := visited + len(level)) > MAX_SLOT_ENTRIES:
            raise FormatError(f"has over {MAX_SLOT_ENTRIES:,} entries", element=slot.name)
        found = zip(level, concurrently(visit, level, enabled=slot.is_remote), strict=True)
        level = []
        for (name, _, _), result in found:
            match result:
                case (Group() as group, dict(keys)):
                    level += [(f"{name}/{inner}", group, key) for inner, key in keys.items()]
                case (node, None):
                    elements[name] = node
    return elements
