"""Finding the input files that a linked analysis only names."""

from __future__ import annotations

import os
import re
from collections import defaultdict
from collections.abc import Callable, Mapping
from functools import partial
from pathlib import Path
from typing import Any

from cellxr import FormatError
from cellxr.plugin import Folder, Source, UsageError, warn

from cellxr_kana._analysis import Analysis, InputFile

Finder = Callable[[str, InputFile], Source | None]
#: The app's ids end in the file's size and MD5 digest.
_APP_ID = re.compile(r".*_(\d{1,18})_[0-9a-f]{32}", re.DOTALL)
_LONGEST_NAME = 255


def link(analysis: Analysis, given: Any, storage_options: Mapping[str, Any] | None) -> Analysis:
    """Give an opener to each linked file that `given` has."""
    wanted = [file for file in analysis.files if file.open is None]
    if given is None or not wanted:
        return analysis
    find = _finder(given, partial(_source_at, label=analysis.label, options=storage_options))
    ids: defaultdict[str, set[str | None]] = defaultdict(set)
    for file in wanted:
        ids[file.name].add(file.id)

    def locate(file: InputFile) -> None:
        # Inputs often share the name `matrix.mtx.gz`, and must not all get the same file.
        keys = dict.fromkeys([file.id, file.name] if len(ids[file.name]) == 1 else [file.id])
        for key in filter(None, keys):
            if (source := find(key, file)) is not None:
                file.open = lambda source=source: source  # type: ignore[misc]
                return

    for file in wanted:
        locate(file)
    if missing := [file for file in wanted if file.open is None]:
        warn(analysis.label, "X", f"cannot be read: linked_files lacks {listing(missing)}")
    return analysis


def listing(files: list[InputFile]) -> str:
    return ", ".join(f"{file.name!r} (id {file.id!r})" for file in files)


def _source_at(where: Any, label: str, options: Mapping[str, Any] | None) -> Source:
    """A link reuses the analysis's `storage_options`, unless its URL has another scheme."""
    schemes = [str(text).partition("://")[0] for text in (label, where) if _is_url(text)]
    return Source.at(where, options if len(set(schemes)) < 2 else None)


def _is_url(value: Any) -> bool:
    return isinstance(value, str) and "://" in value


def _finder(given: Any, at: Callable[[Any], Source]) -> Finder:
    is_folder = isinstance(given, str | os.PathLike) or hasattr(given, "fs")
    if not is_folder and isinstance(given, Mapping):
        return lambda key, file: at(given[key]) if given.get(key) is not None else None
    if not is_folder and callable(given):
        return partial(_by_calling, given, at)
    if not is_folder or (folder := at(given).folder) is None:
        raise UsageError(
            "linked_files is not a folder, a mapping or a callable",
            remedy="Give the folder that holds the input files, or map their ids to paths.",
        )
    return partial(_in_folder, folder)


def _by_calling(
    function: Callable[[str], Any], at: Callable[[Any], Source], key: str, file: InputFile
) -> Source | None:
    try:
        where = function(key)
        return None if where is None else at(where)
    except (KeyError, FileNotFoundError):
        return None


def _in_folder(folder: Folder, key: str, file: InputFile) -> Source | None:
    if len(key.encode(errors="replace")) > _LONGEST_NAME or _leaves(folder, key):
        return None
    if (found := folder.find(key)) is None:
        return None
    if (app_id := _APP_ID.fullmatch(file.id or "")) and found.size != int(app_id[1]):
        raise FormatError(
            f"has {found.size:,} bytes, but the file that was analysed had {int(app_id[1]):,}",
            file=found.label,
            remedy="Give linked_files the folder with the original.",
        )
    return Source.of(found)


def _leaves(folder: Folder, key: str) -> bool:
    parts = re.split(r"[/\\]", key)
    if "\0" in key or {"", ".", ".."} & set(parts) or re.fullmatch("[A-Za-z]:", parts[0]):
        return True
    if folder.is_remote or not (root := Path(folder.label)).is_dir():
        return False
    return not Path(os.path.realpath(root / key)).is_relative_to(root.resolve())
