"""Paths and URLs with wildcards."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Mapping
from fnmatch import fnmatchcase
from typing import Any

from cellxr._base.errors import NotFoundError, UsageError, blaming, redact
from cellxr._base.limits import MAX_SEARCH_DEPTH
from cellxr._base.threads import concurrently
from cellxr._source.folder import Folder
from cellxr._source.locate import locate

_WILDCARD = re.compile(r"[*?]|\[.+\]")


def is_pattern(source: Any) -> bool:
    if not isinstance(source, str | os.PathLike) or os.path.lexists(text := str(source)):
        return False
    scheme, is_url, rest = text.partition("://")
    if not is_url:
        return bool(_WILDCARD.search(text))
    # What follows a question mark in a link is its query, and a host may be in brackets.
    path = rest.partition("/")[2]
    has_query = scheme in ("http", "https") or "?versionId=" in path
    return bool(_WILDCARD.search(path.partition("?")[0] if has_query else path))


def expand(pattern: str, storage_options: Mapping[str, Any] | None) -> list[str]:
    """The files and folders that match, in natural order: s2 before s10."""
    if "://" not in pattern:
        matches = glob.glob(os.path.expanduser(pattern), recursive=True)  # noqa: PTH111, PTH207
    else:
        parts = pattern.rstrip("/").split("/")
        first = next(n for n, part in enumerate(parts) if n > 2 and _WILDCARD.search(part))
        root = "/".join(parts[:first]) + "/"
        with blaming(redact(pattern)):
            folder = locate(root, storage_options).folder
            assert folder is not None
            matches = [root + path for path in _matches(folder, "", parts[first:])]
    if not matches:
        remedy = "Check the pattern: * stays within a folder, and ** crosses folders."
        raise NotFoundError("nothing matches", file=redact(pattern), remedy=remedy)
    return sorted(set(matches), key=natural_order)


def _matches(folder: Folder, path: str, parts: list[str]) -> list[str]:
    """`path` is empty or ends in a slash, as do the folders in the result."""
    part, *rest = parts
    if rest and not _WILDCARD.search(part):
        return _matches(folder, f"{path}{part}/", rest)
    if (listing := folder.list(path.rstrip("/"))) is None:
        raise UsageError("the server lists no folders", remedy="Give a list of the URLs instead.")

    def matching(names: list[str]) -> list[str]:
        visible = (name for name in names if part[0] == "." or name[0] != ".")
        return [path + name for name in visible if fnmatchcase(name, part)]

    folders = [f"{inner}/" for inner in matching(listing.folders)]
    if not rest:
        return matching(listing.files) + folders
    steps = [(inner, rest) for inner in folders]
    if part == "**":
        deeper = folders if path.count("/") < MAX_SEARCH_DEPTH else []
        steps = [(path, rest), *((inner, parts) for inner in deeper)]
    return [
        hit for hits in concurrently(lambda step: _matches(folder, *step), steps) for hit in hits
    ]


def natural_order(text: str) -> list[Any]:
    return [int(part) if n % 2 else part for n, part in enumerate(re.split(r"([0-9]+)", text))]
