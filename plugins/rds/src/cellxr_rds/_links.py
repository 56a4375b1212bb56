"""Finding the files in which an object keeps its matrices."""

from __future__ import annotations

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from cellxr import CellxrError
from cellxr.plugin import Folder, Source, UsageError, keyword

#: How many of a stored path's last parts are tried.
_MOST_PARTS = 4
_LONGEST_NAME = 255


class Links:
    """Finds linked files by the last parts of their stored paths, which are never followed."""

    def __init__(
        self, source: Source, given: Any, storage_options: Mapping[str, Any] | None
    ) -> None:
        self._source, self._given, self._storage_options = source, given, storage_options
        self._folders = [] if source.parent is None else [source.parent]
        self._stored_paths: dict[str, list[str]] = {}
        if isinstance(given, str | os.PathLike) or hasattr(given, "fs"):
            if (folder := self._at(given).folder) is None:
                raise _wrong_kind()
            self._folders.insert(0, folder)
            self._given = None
        elif not (given is None or isinstance(given, Mapping) or callable(given)):
            raise _wrong_kind()

    def find(self, stored: str | None, *, is_folder: bool = False) -> Source:
        parts = [part for part in re.split(r"[/\\]", stored or "") if part not in ("", ".")]
        name = parts[-1] if parts else ""
        if (found := self._as_given(stored or "") or self._as_given(name)) is not None:
            return found
        for folder in self._folders:
            if (found := _search(folder, parts, is_folder)) is not None:
                # Samples often share a file name, so a file may match only one stored path.
                first = self._stored_paths.setdefault(found.label, parts)
                if first[-len(parts) :] == parts[-len(first) :]:
                    return found
        raise CellxrError(
            f"its values are in {stored!r}, which is not beside the file or in linked_files",
            remedy=f"Put {name!r} beside the file, or give its place as {keyword('linked_files')}.",
        )

    def _as_given(self, key: str) -> Source | None:
        if self._given is None:
            return None
        try:
            where = self._given[key] if isinstance(self._given, Mapping) else self._given(key)
            return None if where is None else self._at(where)
        except (KeyError, FileNotFoundError):
            return None

    def _at(self, where: Any) -> Source:
        """A link reuses the file's `storage_options`, unless its URL has another scheme."""
        places = (self._source.label, str(where))
        schemes = {place.partition("://")[0] for place in places if "://" in place}
        return Source.at(where, self._storage_options if len(schemes) < 2 else None)


def _wrong_kind() -> UsageError:
    return UsageError(
        "linked_files is not a folder, a mapping or a callable",
        remedy="Give the folder that holds the matrices' files, or map their names to paths.",
    )


def _search(folder: Folder, parts: list[str], is_folder: bool) -> Source | None:
    for count in range(min(len(parts), _MOST_PARTS), 0, -1):
        path = "/".join(parts[-count:])
        probe = f"{path}/version" if is_folder else path
        if _stays_inside(folder, probe) and (file := folder.find(probe)) is not None:
            return Source.of(folder.subfolder(path) if is_folder else file)
    is_itself = is_folder and parts[-1:] == [folder.name] and folder.find("version") is not None
    return Source.of(folder) if is_itself else None


def _stays_inside(folder: Folder, path: str) -> bool:
    parts = path.split("/")
    is_too_long = any(len(part.encode(errors="replace")) > _LONGEST_NAME for part in parts)
    if is_too_long or ".." in parts or "\0" in path or path[1:3] == ":/":
        return False
    if folder.is_remote or not (root := Path(folder.label)).is_dir():
        return True
    return Path(os.path.realpath(root / path)).is_relative_to(root.resolve())
