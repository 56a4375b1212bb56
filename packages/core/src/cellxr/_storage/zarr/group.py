"""The hierarchy of a Zarr store."""

from __future__ import annotations

from collections.abc import Collection

from cellxr._base.cache import Cache
from cellxr._base.errors import FormatError, blaming
from cellxr._base.limits import MAX_DEPTH
from cellxr._source.folder import Folder
from cellxr._storage.hierarchy import Group, StoredArray
from cellxr._storage.zarr.array import ZarrArray
from cellxr._storage.zarr.metadata import check_group
from cellxr._storage.zarr.store import Node, Store


def open_zarr(folder: Folder, *, expect_all_chunks: Collection[str] = ()) -> Group | None:
    """The root group of the store in `folder`, or None if the folder is not a Zarr group.

    `expect_all_chunks` names arrays, by path or by its last part, whose writer stores every
    chunk. Reading where one is absent warns that the copy is incomplete.
    """
    complete = frozenset(expect_all_chunks)

    def root() -> Group | None:
        with blaming(folder.label):
            store = folder.memo("zarr store", lambda: Store.open(folder))
            return None if store is None else ZarrGroup(store, "", store.root, complete)

    return folder.memo(("zarr", complete), root)


class ZarrGroup(Group):
    def __init__(self, store: Store, name: str, node: Node, complete: frozenset[str]) -> None:
        check_group(node.document)
        self.name, self.attrs = name, node.attrs
        self.label, self.is_remote = store.folder.label, store.folder.is_remote
        self._store, self._complete = store, complete
        self._children = Cache()

    def _names(self) -> list[str]:
        return list(self._store.names(self.name))

    def _child(self, name: str) -> Group | StoredArray | None:
        with blaming(self.label, self._path(name)):
            return self._children.get(name, lambda: self._open_child(name))

    def _open_child(self, name: str) -> Group | StoredArray | None:
        path = self._path(name)
        if name in (".", "..") or (node := self._store.node(path)) is None:
            return None
        if path.count("/") >= MAX_DEPTH:
            raise FormatError(f"is nested more than {MAX_DEPTH} groups deep")
        if node.is_array:
            is_complete = not self._complete.isdisjoint((path, name))
            return ZarrArray(self._store, path, node, expect_all_chunks=is_complete)
        return ZarrGroup(self._store, path, node, self._complete)
