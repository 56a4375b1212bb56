"""What a plugin is handed: a file or a folder, already unpacked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

from cellxr._base.errors import CellxrError, FormatError, NotFoundError
from cellxr._base.limits import MAX_ARCHIVE_DEPTH
from cellxr._source.archives import open_archive
from cellxr._source.file import File
from cellxr._source.folder import Folder
from cellxr._source.internal import internal

if TYPE_CHECKING:
    from cellxr._source.resolve import Resolved


@dataclass(frozen=True, eq=False)
class Source:
    """Either `file` or `folder` is set. A compressed file is its content, an archive a folder."""

    file: File | None = None
    folder: Folder | None = None
    #: The folder that holds `file`, if there is one: the place to look for its companions.
    parent: Folder | None = None

    @classmethod
    def of(cls, place: File | Folder, parent: Folder | None = None) -> Source:
        """The source for a file or folder, such as one that is embedded in another format."""
        if isinstance(place, Folder):
            return cls(folder=place)
        for _ in range(MAX_ARCHIVE_DEPTH):
            if (content := place.decompressed()) is place:
                archive = open_archive(place)
                return cls(file=place, parent=parent) if archive is None else cls(folder=archive)
            place = content
        raise FormatError(f"is compressed over {MAX_ARCHIVE_DEPTH} times", file=place.label)

    @staticmethod
    def at(where: Any, storage_options: Mapping[str, Any] | None = None) -> Source:
        """The source for anything that a user may pass: a path, a URL, bytes or an open file."""
        from cellxr._source.resolve import resolve  # imports fsspec, which is slow

        return unpack(resolve(where, storage_options))

    @property
    def _place(self) -> File | Folder:
        place = self.file or self.folder
        assert place is not None
        return place

    @property
    def label(self) -> str:
        """Where the source is, free of secrets: use it in messages."""
        return self._place.label

    @property
    def name(self) -> str:
        """The last part of its path, less a suffix of compression."""
        return self._place.name

    @property
    def is_remote(self) -> bool:
        """Whether a read costs a round trip."""
        return self._place.is_remote

    def head(self, size: int) -> bytes:
        """The first bytes of the file; none for a folder."""
        return b"" if self.file is None else self.file.head(size)

    def __repr__(self) -> str:
        return f"<Source {self.label!r}>"


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class AssumedFolder(Source):
    """A remote path that could not be read as a file. It may be a folder, or may not exist."""

    #: The error to report if no format recognises the folder.
    lookup_error: CellxrError


def unpack(resolved: Resolved) -> Source:
    """Decompress the file, and follow the paths into its archives."""
    source = Source.of(resolved.place, resolved.parent)
    if resolved.lookup_error is not None:
        source = AssumedFolder(folder=source.folder, lookup_error=resolved.lookup_error)
    for path in resolved.members:
        if source.folder is None:
            raise FormatError("is not a zip or tar archive", file=source.label)
        source = _member_source(source.folder, path)
    return source


def _member_source(folder: Folder, path: str) -> Source:
    """The file or folder at `path`."""
    if path and (file := folder.find(path)) is not None:
        return Source.of(file, folder.subfolder(path.rpartition("/")[0]))
    if path and folder.list(path) == ([], []):
        raise NotFoundError("no such member", file=folder.label, element=path)
    return Source.of(folder.subfolder(path))


def has_file_of_size(source: Source, size: float) -> bool:
    """Whether the file, or one directly in the folder, takes at least `size` bytes as stored.

    True if the folder cannot be listed.
    """
    if source.folder is None:
        assert source.file is not None
        return internal(source.file).stored_size >= size
    if (listing := source.folder.list()) is None:
        return True
    files = map(source.folder.find, listing.files)
    return any(file and internal(file).stored_size >= size for file in files)
