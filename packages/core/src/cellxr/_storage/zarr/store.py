"""The metadata documents of a store, from each node's own files or from the consolidated copy.

The copy goes stale when a store is edited. Where look-ups are cheap each node's own files
decide. Remotely the copy does, and an array compares it with its own file on its first read.
"""

from __future__ import annotations

import json
from collections import defaultdict
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from typing import Any

from cellxr._base.cache import Cache
from cellxr._base.errors import CellxrError, FormatError, RefusedError
from cellxr._base.limits import MAX_METADATA_BYTES
from cellxr._base.report import skipping, warn
from cellxr._base.threads import concurrently
from cellxr._source.file import File
from cellxr._source.folder import Folder, is_contained
from cellxr._source.internal import internal
from cellxr._source.remote import RemoteFolder

Document = dict[str, Any]
CONSOLIDATE = "Run zarr.consolidate_metadata on the store."
#: How many folders above a store are asked for its names, where it has no other source of them.
OUTER_LEVELS = 2
_NODE_FILES = {2: (".zarray", ".zgroup", ".zattrs"), 3: ("zarr.json",)}


@dataclass(frozen=True)
class Node:
    is_array: bool
    document: Document
    attrs: Document
    #: The node's own metadata file, or None if this is from the consolidated copy.
    file: File | None


class Store:
    def __init__(
        self, folder: Folder, version: int, root: Node, copies: dict[str, Document] | None
    ) -> None:
        """`copies` holds the consolidated documents, under the paths of the files they copy."""
        self.folder, self.version, self.root = folder, version, root
        self._copies = copies or {}
        #: Whether nodes have no files of their own, as when a copy kept only `.zmetadata`.
        self.has_only_copies = root.file is None
        self._trusts_copies = copies is not None and (folder.is_remote or self.has_only_copies)
        self._copied_names = _names_by_group(self._copies)
        self._cache = Cache()

    @classmethod
    def open(cls, folder: Folder) -> Store | None:
        names = ("zarr.json", ".zgroup", ".zmetadata", ".zattrs")
        files = _find_all(folder, "", names)
        if "zarr.json" in files:
            root = _node(3, {"zarr.json": read_document(files["zarr.json"])}, files)
            if root is None or root.is_array:
                return None
            return cls(folder, 3, root, _inline_copies(root.document))
        if ".zgroup" not in files and ".zmetadata" not in files:
            return None
        copies = None
        if ".zgroup" not in files:
            copies = _listed_copies(read_document(files[".zmetadata"]))
        elif ".zmetadata" in files:
            with skipping(folder.label, ".zmetadata"):
                copies = _listed_copies(read_document(files[".zmetadata"]))
        files.pop(".zmetadata", None)
        own = {name: read_document(file) for name, file in files.items()}
        root = _node(2, own if ".zgroup" in own else {**(copies or {}), **own}, files)
        return None if root is None or root.is_array else cls(folder, 2, root, copies)

    def node(self, path: str) -> Node | None:
        return self._cache.get(("node", path), lambda: self._find_node(path))

    def names(self, path: str) -> list[str]:
        """The children of the group at `path`, damaged ones included."""
        return self._cache.get(("names", path), lambda: self._find_names(path))

    def array_file(self, path: str) -> File | None:
        """The own metadata file of the array at `path`."""
        return self.folder.find(_join(path, _NODE_FILES[self.version][0]))

    def check_unchanged(self) -> None:
        file = self.root.file or self.folder.find(".zmetadata")
        if file is not None:
            internal(file).check_unchanged()

    def _find_node(self, path: str) -> Node | None:
        if not is_contained(path):
            return None
        if self._trusts_copies:
            return self._copied_node(path)
        files = _find_all(self.folder, path, _NODE_FILES[self.version])
        documents = {name: read_document(file) for name, file in files.items()}
        if (node := _node(self.version, documents, files)) is not None:
            return node
        if (node := self._copied_node(path)) is None or any(self.folder.list(path) or ()):
            return node
        message = (
            "is in the consolidated metadata but not in the store. Either the copy is incomplete, "
            "or it was deleted and the store needs zarr.consolidate_metadata."
        )
        warn(self.folder.label, path, message)
        return None

    def _copied_node(self, path: str) -> Node | None:
        keys = {name: _join(path, name) for name in _NODE_FILES[self.version]}
        documents = {name: self._copies[key] for name, key in keys.items() if key in self._copies}
        return _node(self.version, documents, {})

    def _find_names(self, path: str) -> list[str]:
        names = set(self._copied_names.get(path, ()))
        listed: set[str] = set()
        if not self._trusts_copies:
            if (listing := self.folder.list(path)) is not None:
                listed = set(listing.folders)
            elif (outer := self._cache.get("outer names", self._outer_names)) is not None:
                names |= outer.get(path, set())
            else:
                raise CellxrError(
                    "cannot be listed: the server gives no listings, and the store has no "
                    "consolidated metadata",
                    file=self.folder.label,
                    element=path,
                    remedy=f"{CONSOLIDATE} Or download it, or open it by an s3:// URL.",
                )

        def exists(name: str) -> bool:
            try:
                if self.node(_join(path, name)) is not None:
                    return True
            except FormatError:
                return True  # listed, so that opening it reports the error
            if name not in names and not name.startswith((".", "__")):
                warn(self.folder.label, _join(path, name), "skipped: it has no Zarr metadata")
            return False

        candidates = sorted(names | listed)
        waits = self.folder.is_remote and not self._trusts_copies
        found = concurrently(exists, candidates, enabled=waits)
        return [name for name, is_node in zip(candidates, found, strict=True) if is_node]

    def _outer_names(self) -> dict[str, set[str]] | None:
        """The names in each group, from the consolidated copy of a store that holds this one.

        SpatialData consolidates only at its root, above its tables, and at first as `zmetadata`.
        """
        folder, prefix = self.folder, ""
        own_key = "zarr.json" if self.version == 3 else ".zgroup"
        for _ in range(OUTER_LEVELS + 1):
            copies = _copies_in(folder, self.version)
            if copies and (not prefix or prefix + own_key in copies):
                keys = (key.removeprefix(prefix) for key in copies if key.startswith(prefix))
                return _names_by_group(keys)
            if not isinstance(folder, RemoteFolder):
                break
            prefix = f"{folder.name}/{prefix}"
            folder = RemoteFolder(folder.service, folder.service.parent(folder.path))
        return None


def _copies_in(folder: Folder, version: int) -> dict[str, Document] | None:
    """The consolidated documents, if the folder has any that can be read."""
    with suppress(FormatError, RefusedError):
        names = ("zarr.json",) if version == 3 else (".zmetadata", "zmetadata")
        for file in _find_all(folder, "", names).values():
            return (_inline_copies if version == 3 else _listed_copies)(read_document(file))
    return None


def _names_by_group(keys: Iterable[str]) -> dict[str, set[str]]:
    names: dict[str, set[str]] = defaultdict(set)
    for key in keys:
        parent, _, name = key.rpartition("/")[0].rpartition("/")
        if name not in ("", ".", ".."):
            names[parent].add(name)
    return names


def read_document(file: File) -> Document:
    if file.size > MAX_METADATA_BYTES:
        problem = f"has {file.size:,} bytes of metadata; the limit is {MAX_METADATA_BYTES:,}"
        raise FormatError(problem, file=file.label)
    data = file.read_all()
    try:
        document = json.loads(data)
    except RecursionError:
        raise FormatError("is nested too deeply", file=file.label) from None
    except ValueError as error:
        raise FormatError(f"is not JSON: {_instead(data) or error}", file=file.label) from None
    if not isinstance(document, dict):
        raise FormatError("is not a JSON object", file=file.label)
    return document


def _instead(data: bytes | bytearray) -> str | None:
    start = data[:256].lstrip()
    if start.startswith(b"version https://git-lfs"):
        return "it is a Git LFS pointer"
    if start.startswith(b"<"):
        return "it is an HTML or XML page"
    return None if start else "it is empty"


def _join(path: str, name: str) -> str:
    return f"{path}/{name}" if path else name


def _find_all(folder: Folder, path: str, names: tuple[str, ...]) -> dict[str, File]:
    paths = [_join(path, name) for name in names]
    files = concurrently(partial(folder.find, is_small=True), paths, enabled=folder.is_remote)
    return {name: file for name, file in zip(names, files, strict=True) if file is not None}


def _node(version: int, documents: dict[str, Document], files: dict[str, File]) -> Node | None:
    name = next((n for n in (".zarray", ".zgroup", "zarr.json") if n in documents), None)
    if name is None:
        return None
    document = documents[name]
    if not isinstance(document, dict):
        raise FormatError("has metadata that is not a JSON object")
    if (declared := document.get("zarr_format")) != version:
        raise FormatError(f"has zarr_format {declared!r} in {name}, which must say {version}")
    if version == 2:
        is_array, attrs = name == ".zarray", documents.get(".zattrs")
    elif document.get("node_type") in ("array", "group"):
        is_array, attrs = document["node_type"] == "array", document.get("attributes")
    else:
        raise FormatError(f"has the unknown node_type {document.get('node_type')!r}")
    if not isinstance(attrs, dict | None):
        raise FormatError("has attributes that are not a JSON object")
    return Node(is_array, document, attrs or {}, files.get(name))


def _listed_copies(document: Document) -> dict[str, Document]:
    copies = document.get("metadata")
    if document.get("zarr_consolidated_format") != 1 or not isinstance(copies, dict):
        raise FormatError("is not consolidated metadata of format 1", element=".zmetadata")
    return copies


def _inline_copies(document: Document) -> dict[str, Document] | None:
    match document.get("consolidated_metadata"):
        case {"kind": "inline", "metadata": dict(copies)} if copies:
            return {f"{path}/zarr.json": copy for path, copy in copies.items()}
    return None
