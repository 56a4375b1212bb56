"""What a plugin is handed: a file or a folder, already unpacked."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from cellxr._base.errors import CellxrError, FormatError
from cellxr._base.limits import MAX_ARCHIVE_DEPTH
from cellxr._source.archives import open_archive
from cellxr._source.file import File
from cellxr._source.folder import Folder


@dataclass(frozen=True, eq=False)
class Source:
    """Either `file` or `folder` is set. A compressed file is its content, an archive a folder."""

    file: File | None = None
    folder: Folder | None = None
    #: The folder that holds `file`, if there is one: the place to look for its companions.
    parent: Folder | None = None
    #: Remotely, a folder is only a guess. If no format claims it, this is what went wrong.
    _doubt: CellxrError | None = None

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
        from cellxr._source.locate import location_of

        return location_of(where, storage_options).source()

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

    def _has_file_of(self, size: float) -> bool:
        """Whether it is, or directly holds, a file stored in this many bytes. True if unknown."""
        if self.folder is None:
            assert self.file is not None
            return self.file._stored_size >= size
        if (listing := self.folder.list()) is None:
            return True
        return any(
            file and file._stored_size >= size for file in map(self.folder.find, listing.files)
        )

    def __repr__(self) -> str:
        return f"<Source {self.label!r}>"
