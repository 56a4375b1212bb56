"""The two places for a matrix's named arrays: the files of a folder, and an HDF5 group."""

from __future__ import annotations

import re
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import (
    Array,
    File,
    FlatArray,
    Folder,
    Group,
    Runs,
    Source,
    TruncatedError,
    concurrently,
    is_hdf5,
    open_hdf5,
    read_text,
)

from cellxr_bpcells._lines import Lines, first_lines

_VERSION = re.compile(r"(un)?packed-(\w+-matrix|fragments)-v\d+")
_TAGS = {b"UINT32v1": "<u4", b"UINT64v1": "<u8", b"FLOATSv1": "<f4", b"DOUBLEv1": "<f8"}
TAG_BYTES = 8
#: How many members of an HDF5 file are looked at in search of matrices.
MAX_MEMBERS = 1000
#: Below this mean length, ranges are cheaper to gather from a memory map than to read one by one.
SHORT_RANGE = 1024


class Store(ABC):
    version: str
    label: str
    #: The group's path, or nothing for a folder.
    path: str
    is_remote: bool

    def numbers(self, name: str, dtype: Any) -> Array:
        """The 1-D array of this name, which must have this type."""
        array = self._numbers(name)
        if array.ndim != 1 or array.dtype != dtype:
            found = f"{array.dtype} of shape {array.shape}"
            raise self.fault(name, f"should be a list of {np.dtype(dtype)}, but is {found}")
        return array

    def fault(self, name: str, problem: str, remedy: str | None = None) -> FormatError:
        element = f"{self.path}/{name}".lstrip("/")
        return FormatError(problem, file=self.label, element=element, remedy=remedy)

    @abstractmethod
    def _numbers(self, name: str) -> Array: ...

    @abstractmethod
    def word(self, name: str) -> str:
        """The one item of a short list of text."""

    @abstractmethod
    def labels(self, name: str, count: int) -> Array | None:
        """The `count` labels, unread, or None if the list is empty."""

    @abstractmethod
    def first_labels(self, name: str) -> Any:
        """At least the first labels, from which the orientation is guessed."""


class _FileArray(FlatArray):
    """The numbers of one file, with a fast path for the short ranges of scattered cells."""

    def __init__(self, file: File, count: int, dtype: np.dtype, name: str) -> None:
        super().__init__(file, TAG_BYTES, (count,), dtype, name)
        self._local_file, self._stored_type = None if file.is_remote else file, dtype

    def read(self, selection: tuple[Runs, ...]) -> np.ndarray:
        (runs,), file = selection, self._local_file
        is_scattered = len(runs.starts) > 1 and runs.size < SHORT_RANGE * len(runs.starts)
        # The map is not kept: reading it after the file shrank would kill the process.
        if file is None or not is_scattered or (data := file.memory_map()) is None:
            return super().read(selection)
        values = data[TAG_BYTES:].view(self._stored_type)
        return values[runs.indices()].astype(self.dtype, copy=False)


class FolderStore(Store):
    def __init__(self, folder: Folder, version: str) -> None:
        self._folder, self.version = folder, version
        self.label, self.path, self.is_remote = folder.label, "", folder.is_remote

    def _file(self, name: str, *, is_small: bool = False) -> File:
        if (file := self._folder.find(name, is_small=is_small)) is None:
            raise self.fault(name, "is missing", "Copy the whole folder.")
        return file

    def _numbers(self, name: str) -> Array:
        file = self._file(name)
        tag = file.head(TAG_BYTES)
        if len(tag) == TAG_BYTES and tag not in _TAGS:
            raise self.fault(name, f"starts with {tag!r}, which is no type that BPCells writes")
        dtype = np.dtype(_TAGS.get(tag, "<u4"))
        count, rest = divmod(file.size - TAG_BYTES, dtype.itemsize)
        if count < 0 or rest:
            raise TruncatedError(f"is truncated at {file.size:,} bytes", file=file.label)
        return _FileArray(file, count, dtype, name)

    def word(self, name: str) -> str:
        return read_text(self._file(name, is_small=True)).strip()

    def labels(self, name: str, count: int) -> Array | None:
        return Lines(self._file(name), count) if self.first_labels(name) else None

    def first_labels(self, name: str) -> list[str]:
        return first_lines(self._file(name))


class GroupStore(Store):
    def __init__(self, group: Group, version: str) -> None:
        self._group, self.version = group, version
        self.label, self.path, self.is_remote = group.label, group.name, group.is_remote

    def _numbers(self, name: str) -> Array:
        return self._group.array(name)

    def word(self, name: str) -> str:
        array = self._group.array(name)
        if array.shape not in ((), (1,)):
            raise self.fault(name, f"should be one word, but has shape {array.shape}")
        return str(array.load().item())

    def labels(self, name: str, count: int) -> Array | None:
        array = self._group.array(name)
        if array.shape not in ((0,), (count,)):
            raise self.fault(name, f"has shape {array.shape}, but {count:,} labels are needed")
        return array if array.shape[0] else None

    def first_labels(self, name: str) -> Array:
        return self._group.array(name)


def find_stores(source: Source) -> dict[str, Store]:
    """What BPCells wrote into `source`, matrices and fragments alike, by path."""
    if source.folder is not None:
        version = _folder_version(source.folder)
        return {"": FolderStore(source.folder, version)} if version else {}
    file = source.file
    if file is None or not is_hdf5(file):
        return {}
    return file.memo("bpcells stores", lambda: _group_stores(open_hdf5(file)))


def _folder_version(folder: Folder) -> str | None:
    listing = folder.list()
    if listing is not None and "version" not in listing.files:
        return None
    file = folder.find("version", is_small=True)
    # Without its NULs, UTF-16 reads as ASCII.
    text = file.head(128).replace(b"\0", b"").decode("ascii", "ignore") if file else ""
    return text.strip() if _VERSION.fullmatch(text.strip()) else None


def _group_stores(root: Group) -> dict[str, Store]:
    stores: dict[str, Store] = {}
    level, room = [root], MAX_MEMBERS
    while level:
        links = []
        for group in level:
            version = group.attrs.get("version")
            if isinstance(version, str) and _VERSION.fullmatch(version):
                stores[group.name] = GroupStore(group, version)
            else:
                links += [(group, name) for name in group]
        links = links[:room]
        room -= len(links)
        nodes = concurrently(lambda link: link[0].get(link[1]), links, enabled=root.is_remote)
        level = [node for node in nodes if isinstance(node, Group)]
    return stores
