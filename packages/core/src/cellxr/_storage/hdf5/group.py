"""Opening an HDF5 file, and its groups."""

from __future__ import annotations

from collections.abc import Collection

from cellxr._base.errors import FormatError, TruncatedError, blaming
from cellxr._source.file import File
from cellxr._source.local import LocalFile
from cellxr._storage.hdf5.attributes import Attributes
from cellxr._storage.hdf5.dataset import Dataset
from cellxr._storage.hdf5.header import Header, Kind
from cellxr._storage.hdf5.links import is_group
from cellxr._storage.hdf5.objects import Hdf5Object
from cellxr._storage.hdf5.storage import damaged, find_superblock
from cellxr._storage.hierarchy import Group, StoredArray


def is_hdf5(file: File) -> bool:
    """Whether the file has HDF5's signature, at its start or after a user block.

    Where seeking is costly, only `open_hdf5` looks behind a user block of more than 16 KiB.
    """
    thorough = isinstance(file, LocalFile)
    return file.memo("is hdf5", lambda: find_superblock(file, thorough=thorough) is not None)


def open_hdf5(file: File) -> Group:
    """The root group. Everything below it is read on demand, and cached with `file`."""

    def open_root() -> Group:
        with blaming(file.label):
            obj = Hdf5Object.root_of(file, open_node)
            if not is_group(obj.header):
                raise damaged("root", "it is not a group")
            return Hdf5Group(obj)

    return file.memo("hdf5 root", open_root)


def open_node(obj: Hdf5Object) -> Group | StoredArray | None:
    header = obj.header
    if is_group(header):
        return Hdf5Group(obj)
    return None if _is_named_datatype(header) else Dataset(obj)


def _is_named_datatype(header: Header) -> bool:
    return header.has(Kind.DATATYPE) and not (header.has(Kind.LAYOUT) or header.has(Kind.DATASPACE))


class Hdf5Group(Group):
    def __init__(self, obj: Hdf5Object) -> None:
        self._object = obj
        self.name, self.label = obj.name, obj.label
        self.is_remote = obj.storage.file.is_remote
        self.attrs = Attributes(obj)
        self._listed: list[str] | None = None

    def _link_names(self) -> Collection[str]:
        with self._object.blamed():
            return self._object.links

    def _names(self) -> list[str]:
        if self._listed is None:
            names = list(self._link_names())
            is_member = self._object.storage.each(self._is_member, names)
            self._listed = [name for name, keep in zip(names, is_member, strict=True) if keep]
        return list(self._listed)

    def _is_member(self, name: str) -> bool:
        try:
            with blaming():
                return not _is_named_datatype(self._object.child(name).header)
        except TruncatedError:
            raise
        except FormatError:  # listed, so that opening it reports the fault
            return True

    def _child(self, name: str) -> Group | StoredArray | None:
        if name not in self._link_names():
            return None
        with blaming(self.label, self._path(name)):
            return open_node(self._object.child(name))
