"""A parsed R object, with its attributes by name."""

from __future__ import annotations

from collections.abc import Mapping
from types import MappingProxyType
from typing import Any

import numpy as np
from cellxr import FormatError

from cellxr_rds._stored import Stream

NUMERIC_KINDS = ("logical", "integer", "double", "complex", "raw")
_ATOMIC_KINDS = (*NUMERIC_KINDS, "character")
_NO_ATTRIBUTES: Mapping[str, Node] = MappingProxyType({})


class Node:
    __slots__ = ("attributes", "kind", "payload", "stream")

    def __init__(self, kind: str, payload: Any, stream: Stream) -> None:
        #: What R's `typeof` says.
        self.kind = kind
        #: For an atomic vector, a class of `_stored`, which has read nothing yet.
        self.payload = payload
        self.stream = stream
        self.attributes = _NO_ATTRIBUTES

    @property
    def is_vector(self) -> bool:
        return self.kind in _ATOMIC_KINDS or self.kind == "list"

    @property
    def length(self) -> int:
        return len(self.payload) if self.is_vector else 0

    @property
    def values(self) -> Any:
        """A NumPy array with R's code for NA, a list of `str` and None, or a list of nodes."""
        return self.payload.load() if self.kind in _ATOMIC_KINDS else self.payload

    def get(self, *path: str) -> Node | None:
        """The attribute or slot at the end of `path`; None if one is absent or NULL."""
        node = self.attributes.get(path[0])
        if node is None or node.kind == "NULL":
            return None
        return node.get(*path[1:]) if path[1:] else node

    def __getitem__(self, name: str) -> Node:
        if (node := self.get(name)) is None:
            raise FormatError(f"an R object of class {self.class_name} has no slot {name!r}")
        return node

    def has(self, *slots: str) -> bool:
        """Whether it is an S4 object with these slots. Files do not record superclasses."""
        return self.kind == "S4" and all(slot in self.attributes for slot in slots)

    def stored(self, *kinds: str) -> Any:
        """The payload, which must be of one of these kinds."""
        if self.kind not in kinds:
            raise FormatError(f"has an R {self.kind} where {' or '.join(kinds)} is needed")
        return self.payload

    def expect(self, *kinds: str) -> Any:
        """The values, which must be of one of these kinds."""
        self.stored(*kinds)
        return self.values

    def strings(self, *path: str) -> list[str | None] | None:
        node = self.get(*path)
        return None if node is None else node.expect("character")

    def string(self, *path: str) -> str | None:
        """The first string of a slot, if it has one."""
        return next(iter(self.strings(*path) or ()), None)

    def labels(self, *path: str) -> np.ndarray | None:
        """This vector, or the one at `path`, if it is text. The array must not be changed."""
        node = self.get(*path) if path else self
        return node.payload.labels() if node and node.kind == "character" else None

    @property
    def classes(self) -> list[str | None]:
        return self.strings("class") or []

    @property
    def class_name(self) -> str:
        return self.string("class") or ("matrix" if self.get("dim") else self.kind)

    def items(self, stem: str = "") -> dict[str, Node]:
        """A list's items under unique names. One without a name is `stem` and its number."""
        nodes = self.expect("list")
        names = self.strings("names") or [None] * len(nodes)
        if len(names) != len(nodes):
            raise FormatError(f"has {len(names):,} names for a list of {len(nodes):,}")
        items: dict[str, Node] = {}
        repeats: dict[str, int] = {}
        taken = set(names)
        for number, (name, node) in enumerate(zip(names, nodes, strict=True), 1):
            own = name = name or f"{stem}{number}"
            while own in items or (own != name and own in taken):
                repeats[name] = repeats.get(name, 0) + 1
                own = f"{name}.{repeats[name]}"
            items[own] = node
        return items

    def tagged(self) -> dict[str, Node]:
        """The items of a pairlist that have a tag."""
        cells = [] if self.kind == "NULL" else self.stored("pairlist")
        return {tag: node for tag, node in cells if tag is not None}
