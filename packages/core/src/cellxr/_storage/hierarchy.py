"""The hierarchy that HDF5 and Zarr share, so that one plugin can read both."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Iterator, Mapping
from typing import Any

from cellxr._array.array import Array
from cellxr._base.errors import FormatError
from cellxr._base.report import skipping
from cellxr._base.threads import concurrently


class StoredArray(Array):
    """An array in a container.

    Numbers come in native byte order. Text of every kind, in structured fields too, comes as
    `str` in an array of dtype `object`.
    """

    #: Text is `str`, text arrays have dtype `object`, an HDF5 reference is the node it points to.
    attrs: Mapping[str, Any]
    #: The names of an HDF5 enumeration's values. FALSE/TRUE alone is read as `bool`.
    enum: Mapping[str, int] | None = None
    #: Whether this is an HDF5 dataset with no dataspace, which cannot be read.
    is_null: bool = False


class Group(Mapping[str, "Group | StoredArray"]):
    """A read-only group. Keys may be paths such as ``"obs/cell_type"``."""

    #: The path from the root, with no leading slash; empty for the root.
    name: str
    #: The file or store, for messages.
    label: str
    attrs: Mapping[str, Any]
    is_remote: bool

    @abstractmethod
    def _names(self) -> list[str]:
        """The names of the children."""

    @abstractmethod
    def _child(self, name: str) -> Group | StoredArray | None:
        """The child, or None if there is no group or array of that name."""

    def __getitem__(self, path: str) -> Group | StoredArray:
        node: Group | StoredArray | None = self
        for name in filter(None, path.split("/")):
            node = node._child(name) if isinstance(node, Group) else None
        if node is None:
            raise KeyError(path)
        return node

    def __iter__(self) -> Iterator[str]:
        return iter(self._names())

    def __len__(self) -> int:
        return len(self._names())

    def __bool__(self) -> bool:
        return True

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def __repr__(self) -> str:
        return f"<Group {self.name or '/'!r}>"

    def array(self, path: str) -> StoredArray:
        """The array at `path`, or a `FormatError`."""
        node = self.get(path)
        if not isinstance(node, StoredArray):
            raise self._wrong_kind(path, node, "an array")
        return node

    def group(self, path: str) -> Group:
        """The group at `path`, or a `FormatError`."""
        node = self.get(path)
        if not isinstance(node, Group):
            raise self._wrong_kind(path, node, "a group")
        return node

    def members(self) -> dict[str, Group | StoredArray]:
        """All children, fetched concurrently. A damaged one is skipped with a warning."""

        def child(name: str) -> Group | StoredArray | None:
            with skipping(self.label, self._path(name)):
                return self._child(name)
            return None

        names = self._names()
        nodes = concurrently(child, names, enabled=self.is_remote)
        return {name: node for name, node in zip(names, nodes, strict=True) if node is not None}

    def _path(self, name: str) -> str:
        return f"{self.name}/{name}" if self.name else name

    def _wrong_kind(self, path: str, node: object, wanted: str) -> FormatError:
        problem = "is missing" if node is None else f"should be {wanted}"
        return FormatError(problem, file=self.label, element=self._path(path))
