"""An object together with the way to it: following links, and noticing when they go in circles."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from pathlib import Path

from cellxr._base.errors import FormatError, TruncatedError, blaming
from cellxr._base.limits import MAX_ALIASES, MAX_DEPTH
from cellxr._base.settings import settings
from cellxr._source.file import File
from cellxr._source.local import LocalFile
from cellxr._storage.hdf5.header import Header, apply_extension, read_header
from cellxr._storage.hdf5.links import External, Link, is_group, read_links
from cellxr._storage.hdf5.storage import Storage, UnsupportedError, find_superblock

#: Soft and external links followed for one name; libhdf5 has the same limit.
_MAX_HOPS = 16


@dataclass(frozen=True, eq=False)
class Place:
    storage: Storage
    address: int
    #: The path by which the object was reached, and the group that listed it.
    name: str = ""
    parent: Place | None = None
    #: Its path in its own file through hard links alone.
    real_path: str = ""

    @classmethod
    def root_of(cls, file: File) -> Place:
        if (base := find_superblock(file)) is None:
            raise FormatError("is not an HDF5 file", remedy="Check the file and the engine.")
        storage = Storage(file, base)
        apply_extension(storage)
        return cls(storage, storage.root)

    @property
    def label(self) -> str:
        return self.storage.file.label

    @property
    def header(self) -> Header:
        return read_header(self.storage, self.address)

    @property
    def links(self) -> dict[str, Link]:
        header = self.header
        return read_links(header) if is_group(header) else {}

    def blamed(self) -> AbstractContextManager[None]:
        return blaming(self.label, self.name or None)

    def child(self, link_name: str) -> Place:
        target = self._follow(link_name, iter(range(_MAX_HOPS)))
        ancestors = list(self._lineage())
        if any(target._identity == ancestor._identity for ancestor in ancestors):
            raise FormatError("links to a group that contains it", remedy="Remove the link.")
        if len(ancestors) > MAX_DEPTH:
            raise FormatError(f"is nested more than {MAX_DEPTH} groups deep")
        name = _join(self.name, link_name)
        if is_group(target.header):
            (names := target.storage.group_names[target.address]).add(name)
            if len(names) > MAX_ALIASES:
                raise FormatError(f"is a group with over {MAX_ALIASES} paths to it")
        return replace(target, name=name, parent=self)

    @property
    def _identity(self) -> tuple[str, int]:
        return self.label, self.address

    def _lineage(self) -> Iterator[Place]:
        place: Place | None = self
        while place is not None:
            yield place
            place = place.parent

    def _follow(self, name: str, hops: Iterator[int]) -> Place:
        if (link := self.links.get(name)) is None:
            raise FormatError(f"is a link through {name!r}, which does not exist")
        if isinstance(link.target, int):
            return Place(self.storage, link.target, real_path=_join(self.real_path, name))
        if link.target is None:
            raise UnsupportedError("is a user-defined link", remedy="Replace it with a copy.")
        if next(hops, None) is None:
            raise FormatError("is a link that goes in circles", remedy="Remove the link.")
        if isinstance(link.target, External):
            place, path = self._external_root(link.target.file), link.target.path
        else:
            path = link.target
            place = Place(self.storage, self.storage.root) if path.startswith("/") else self
        for part in path.split("/"):
            if part not in ("", "."):
                place = place._follow(part, hops)
        return place

    def _external_root(self, name: str) -> Place:
        folder = self.path_for_external("is a link to another file").parent
        path = next((p for p in (folder / name, folder / Path(name).name) if p.is_file()), None)
        if path is not None:
            try:
                return Place.root_of(LocalFile(os.path.normpath(path)))
            except TruncatedError as error:
                raise FormatError(f"links to {name!r}, which {error.problem}") from None
        raise FormatError(f"links to the missing file {name!r}", remedy="Put it beside this one.")

    def path_for_external(self, problem: str) -> Path:
        """This file's path, if it may reach other files."""
        if not settings.external_files:
            remedy = (
                "If you trust the file, allow that with cellxr.set_options(external_files=True)."
            )
            raise FormatError(problem, remedy=remedy)
        if not isinstance(self.storage.file, LocalFile):
            remedy = "The option external_files applies only to local files: download or unpack it."
            raise FormatError(problem, remedy=remedy)
        return Path(self.storage.file.path)

    def dereference(self, address: int) -> object:
        """The node at `address`. Finding its path shows that it has not been deleted."""
        from cellxr._storage.hdf5.group import open_node

        near = [p for p in self._lineage() if p.storage is self.storage][:2]
        for start in (*near, Place(self.storage, self.storage.root)):
            if (place := start._search(address)) and (node := open_node(place)) is not None:
                return node
        raise FormatError("holds a reference that leads to no group or array")

    def _search(self, address: int) -> Place | None:
        level, seen = [self], {self.address}
        for _ in range(MAX_DEPTH):
            if found := next((place for place in level if place.address == address), None):
                return found
            parents, level = level, []
            for children in self.storage.each(Place._hard_children, parents):
                level += [child for child in children if child.address not in seen]
                seen.update(child.address for child in children)
        return None

    def _hard_children(self) -> list[Place]:
        try:
            links = self.links
        except FormatError:  # a damaged object hides only what lies below it
            return []
        return [
            Place(self.storage, link.target, _join(self.name, n), self, _join(self.real_path, n))
            for n, link in links.items()
            if isinstance(link.target, int)
        ]


def _join(path: str, name: str) -> str:
    return f"{path}/{name}" if path else name
