"""A folder as named files, whether it is on disk, in a bucket or in an archive."""

from __future__ import annotations

from collections.abc import Callable, Hashable, Mapping
from typing import NamedTuple, TypeVar

from cellxr._base.cache import Cache
from cellxr._base.errors import CredentialsError, FormatError, NotFoundError, RefusedError
from cellxr._base.threads import concurrently
from cellxr._source.file import BaseFile, File
from cellxr._source.internal import internal

T = TypeVar("T")
MAX_PINNED_FILES = 3


class Listing(NamedTuple):
    """The names directly inside a folder, sorted."""

    files: list[str]
    folders: list[str]


class Folder:
    """Read-only files by relative path. No path leads outside the folder."""

    def __init__(self, label: str, name: str, *, is_remote: bool = False) -> None:
        #: Where the folder is, free of secrets: use it in messages.
        self.label = label
        #: The last part of its path.
        self.name = name
        #: Whether a look-up costs a round trip.
        self.is_remote = is_remote
        self._memo = Cache()
        self._found = Cache(capacity=1024)

    @staticmethod
    def from_files(files: Mapping[str, File], label: str) -> Folder:
        """A folder made of these files, under these paths."""
        return IndexedFolder(
            label, {path: (lambda file=file: file) for path, file in files.items()}
        )  # type: ignore[misc]

    def _file(self, path: str) -> File:
        raise NotImplementedError

    def _list(self, path: str) -> Listing | None:
        raise NotImplementedError

    def _probe(self, path: str, is_small: bool) -> File | None:
        raise NotImplementedError

    def file(self, path: str) -> File:
        """The file at `path`, unchecked: if it is absent, reading raises `FileNotFoundError`."""
        return self._file(self._contained(path))

    def find(self, path: str, *, is_small: bool = False) -> File | None:
        """The file at `path`, or None. If it `is_small`, the same request brings its content."""
        return self._found.get(self._contained(path), lambda: self._probe(path, is_small))

    def list(self, path: str = "") -> Listing | None:
        """What the folder, or a subfolder, holds. None if the server gives no listings."""
        return self.memo(("list", path), lambda: self._list(path and self._contained(path)))

    def subfolder(self, path: str) -> Folder:
        """The folder at `path`, unchecked."""
        return _Subfolder(self, self._contained(path), "/") if path else self

    def unflattened(self, prefix: str, separator: str) -> Folder:
        """The files named ``prefix<separator>a<separator>b`` as a folder that holds ``a/b``."""
        return _Subfolder(self, self._contained(prefix), separator)

    def memo(self, key: Hashable, make: Callable[[], T]) -> T:
        """Call `make` once for this folder and `key`."""
        return self._memo.get(key, make)

    def _contained(self, path: str) -> str:
        if not path or not is_contained(path):
            raise FormatError(f"the name {path!r} leads outside the folder", file=self.label)
        return path

    def __repr__(self) -> str:
        return f"<Folder {self.label!r}>"


class BaseFolder(Folder):
    """What the core needs of every folder, beyond what plugins are promised."""

    def __init__(self, label: str, name: str, *, is_remote: bool = False) -> None:
        super().__init__(label, name, is_remote=is_remote)
        #: The first files found, usually metadata. The folder counts as changed if one of them
        #: is. Unlike the caches, they outlive closing and pickling.
        self.pinned_files: dict[str, BaseFile] = {}

    @property
    def was_listed(self) -> bool:
        """Whether the listing of the folder itself is cached."""
        return self._memo.peek(("list", "")) is not None

    def release(self) -> None:
        """Drop what is cached."""
        self._memo.clear()
        self._found.clear()
        for file in list(self.pinned_files.values()):
            file.release()

    def check_unchanged(self) -> None:
        """Raise if a pinned file was replaced or removed."""
        files = list(self.pinned_files.values())
        concurrently(lambda file: file.check_unchanged(), files, enabled=self.is_remote)

    def _probe(self, path: str, is_small: bool) -> File | None:
        file = self.pinned_files.get(path) or internal(self.file(path))
        try:
            file.check_exists(is_small=is_small)
        except NotFoundError:
            return None
        except RefusedError as error:
            if isinstance(error, CredentialsError) or not self._may_hide_absence(path):
                raise
            return None
        if len(self.pinned_files) < MAX_PINNED_FILES:
            self.pinned_files[path] = file
        return file

    def _may_hide_absence(self, path: str) -> bool:
        """Whether a refusal of `path` may only mean that there is no such file."""
        return False


def is_contained(path: str) -> bool:
    parts = path.replace("\\", "/").split("/")
    is_absolute = path[:1] in ("/", "\\") or path[1:3] in (":/", ":\\")
    return not is_absolute and ".." not in parts and "\0" not in path


def _listings(paths: list[str]) -> dict[str, Listing]:
    """The listing of every folder that these paths imply."""
    files: dict[str, set[str]] = {"": set()}
    folders: dict[str, set[str]] = {}
    for path in paths:
        parent, _, name = path.rpartition("/")
        files.setdefault(parent, set()).add(name)
        while parent:
            parent, _, name = parent.rpartition("/")
            folders.setdefault(parent, set()).add(name)
    return {
        path: Listing(sorted(files.get(path, ())), sorted(folders.get(path, ())))
        for path in files.keys() | folders.keys()
    }


class IndexedFolder(BaseFolder):
    """A folder whose every path is known, as in an archive."""

    def __init__(
        self, label: str, members: Mapping[str, Callable[[], File]], *, is_remote: bool = False
    ) -> None:
        super().__init__(label, label.rpartition("/")[2], is_remote=is_remote)
        self._members = members
        self._recent = Cache(capacity=16)  # a member may have been costly to unpack

    def _file(self, path: str) -> File:
        if path not in self._members:
            return _Absent(f"{self.label}/{path}", path.rpartition("/")[2])
        return self._recent.get(path, self._members[path])

    def _probe(self, path: str, is_small: bool) -> File | None:
        return self._file(path) if path in self._members else None

    def _list(self, path: str) -> Listing:
        listings = self.memo("listings", lambda: _listings(list(self._members)))
        return listings.get(path, Listing([], []))


class _Absent(BaseFile):
    @property
    def size(self) -> int:
        raise NotFoundError("no such file", file=self.label)

    def read_range(self, start: int, stop: int) -> bytes:
        raise NotFoundError("no such file", file=self.label)


class _Subfolder(BaseFolder):
    def __init__(self, parent: Folder, prefix: str, separator: str) -> None:
        prefix = prefix.rstrip("/")
        label = f"{parent.label}/{prefix}"
        super().__init__(label, prefix.rpartition("/")[2], is_remote=parent.is_remote)
        self._parent, self._prefix, self._separator = parent, prefix, separator

    def _outer(self, path: str) -> str:
        return self._separator.join([self._prefix, *filter(None, path.split("/"))])

    def _file(self, path: str) -> File:
        return self._parent.file(self._outer(path))

    def _probe(self, path: str, is_small: bool) -> File | None:
        return self._parent.find(self._outer(path), is_small=is_small)

    def _list(self, path: str) -> Listing | None:
        if self._separator == "/":
            return self._parent.list(self._outer(path))
        folder, _, stem = self._prefix.rpartition("/")
        if (listing := self._parent.list(folder)) is None:
            return None
        stem += self._separator
        inner = [name.removeprefix(stem) for name in listing.files if name.startswith(stem)]
        paths = [name.replace(self._separator, "/") for name in inner]
        return _listings(paths).get(path, Listing([], []))
