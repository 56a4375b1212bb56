"""The objects of a file, and how links and references lead from one to another."""

from __future__ import annotations

import os
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from dataclasses import dataclass, field, replace
from pathlib import Path

from cellxr._base.errors import FormatError, TruncatedError, blaming
from cellxr._base.limits import MAX_ALIASES, MAX_DEPTH
from cellxr._base.settings import settings
from cellxr._base.spelling import spelled
from cellxr._source.file import File
from cellxr._source.local import LocalFile
from cellxr._storage.hdf5.header import Header, apply_extension, read_header
from cellxr._storage.hdf5.links import External, Link, is_group, read_links
from cellxr._storage.hdf5.storage import Storage, UnsupportedError, find_superblock

#: Soft and external links followed for one name; libhdf5 has the same limit.
_MAX_HOPS = 16


@dataclass(frozen=True, eq=False)
class Hdf5Object:
    """A group, dataset or named datatype, with the path by which it was reached."""

    storage: Storage
    address: int
    #: Makes the group or array that a reference points to. It is passed in because those
    #: classes are built on this one.
    open_node: Callable[[Hdf5Object], object]
    #: The path by which the object was reached, and the group that listed it.
    name: str = ""
    parent: Hdf5Object | None = None
    #: Its path in its own file through hard links alone.
    real_path: str = ""
    #: Holds the header once it has been read. Copies share it.
    _header: list[Header] = field(default_factory=list, repr=False, compare=False)

    @classmethod
    def root_of(cls, file: File, open_node: Callable[[Hdf5Object], object]) -> Hdf5Object:
        if (base := find_superblock(file)) is None:
            raise FormatError("is not an HDF5 file", remedy="Check the file and the engine.")
        storage = Storage(file, base)
        apply_extension(storage)
        return cls(storage, storage.root, open_node)

    @property
    def label(self) -> str:
        return self.storage.file.label

    @property
    def header(self) -> Header:
        if not self._header:
            self._header.append(read_header(self.storage, self.address))
        return self._header[0]

    @property
    def links(self) -> dict[str, Link]:
        header = self.header
        return read_links(header) if is_group(header) else {}

    def blamed(self) -> AbstractContextManager[None]:
        return blaming(self.label, self.name or None)

    def child(self, link_name: str) -> Hdf5Object:
        target = self._follow(link_name, iter(range(_MAX_HOPS)))
        ancestors = list(self._self_and_ancestors())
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

    def _at(
        self, address: int, name: str = "", parent: Hdf5Object | None = None, real_path: str = ""
    ) -> Hdf5Object:
        """Another object of the same file."""
        return Hdf5Object(self.storage, address, self.open_node, name, parent, real_path)

    def _self_and_ancestors(self) -> Iterator[Hdf5Object]:
        obj: Hdf5Object | None = self
        while obj is not None:
            yield obj
            obj = obj.parent

    def _follow(self, name: str, hops: Iterator[int]) -> Hdf5Object:
        if (link := self.links.get(name)) is None:
            raise FormatError(f"is a link through {name!r}, which does not exist")
        if isinstance(link.target, int):
            return self._at(link.target, real_path=_join(self.real_path, name))
        if link.target is None:
            raise UnsupportedError("is a user-defined link", remedy="Replace it with a copy.")
        if next(hops, None) is None:
            raise FormatError("is a link that goes in circles", remedy="Remove the link.")
        if isinstance(link.target, External):
            obj, path = self._external_root(link.target.file), link.target.path
        else:
            path = link.target
            obj = self._at(self.storage.root) if path.startswith("/") else self
        for part in path.split("/"):
            if part not in ("", "."):
                obj = obj._follow(part, hops)
        return obj

    def _external_root(self, name: str) -> Hdf5Object:
        folder = self.path_for_external("is a link to another file").parent
        path = next((p for p in (folder / name, folder / Path(name).name) if p.is_file()), None)
        if path is not None:
            try:
                return Hdf5Object.root_of(LocalFile(os.path.normpath(path)), self.open_node)
            except TruncatedError as error:
                raise FormatError(f"links to {name!r}, which {error.problem}") from None
        raise FormatError(f"links to the missing file {name!r}", remedy="Put it beside this one.")

    def path_for_external(self, problem: str) -> Path:
        """This file's path. Raises `problem` unless reading other files is allowed."""
        if not settings.external_files:
            allow = spelled("cellxr.set_options(external_files=True)", "--set external_files=true")
            raise FormatError(problem, remedy=f"If you trust the file, allow that with {allow}.")
        if not isinstance(self.storage.file, LocalFile):
            remedy = "The option external_files applies only to local files: download or unpack it."
            raise FormatError(problem, remedy=remedy)
        return Path(self.storage.file.path)

    def dereference(self, address: int) -> object:
        """The node at `address`. Finding its path shows that it has not been deleted."""
        near = [p for p in self._self_and_ancestors() if p.storage is self.storage][:2]
        for start in (*near, self._at(self.storage.root)):
            if (obj := start._search(address)) and (node := self.open_node(obj)) is not None:
                return node
        raise FormatError("holds a reference that leads to no group or array")

    def _search(self, address: int) -> Hdf5Object | None:
        level, seen = [self], {self.address}
        for _ in range(MAX_DEPTH):
            if found := next((obj for obj in level if obj.address == address), None):
                return found
            parents, level = level, []
            for children in self.storage.each(Hdf5Object._hard_children, parents):
                level += [child for child in children if child.address not in seen]
                seen.update(child.address for child in children)
        return None

    def _hard_children(self) -> list[Hdf5Object]:
        try:
            links = self.links
        except FormatError:  # a damaged object hides only what lies below it
            return []
        return [
            self._at(link.target, _join(self.name, n), self, _join(self.real_path, n))
            for n, link in links.items()
            if isinstance(link.target, int)
        ]


def _join(path: str, name: str) -> str:
    return f"{path}/{name}" if path else name
