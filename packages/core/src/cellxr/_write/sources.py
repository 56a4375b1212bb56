"""Where a Dataset's data comes from, so that no conversion replaces it."""

from __future__ import annotations

import os
import posixpath
from collections.abc import Iterator
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import unquote, urlsplit

import xarray as xr
from fsspec.implementations.local import LocalFileSystem

from cellxr._base.errors import UsageError
from cellxr._registry.handle import OpenedSource
from cellxr._registry.writer import Writer
from cellxr._source.file import File
from cellxr._source.folder import Folder
from cellxr._source.generic import GenericService, layers
from cellxr._source.internal import internal
from cellxr._source.local import LocalFile, LocalFolder
from cellxr._source.remote import RemoteFile, RemoteFolder
from cellxr._write.target import Target

_STORE_MARKERS = ("zarr.json", ".zgroup", ".zattrs", ".zmetadata")


class _Address(NamedTuple):
    is_remote: bool
    path: str


def refuse_overlap(opened_sources: list[OpenedSource], target: Target, writer: Writer) -> None:
    """Raise if writing `target` would replace, remove or add to a source."""
    for opened in opened_sources:
        if (relation := _relation(opened, target, writer)) is not None:
            problem = f"{relation} the source ({opened.label})"
            raise UsageError(problem, file=target.label, remedy="Choose another target.")


def _relation(opened: OpenedSource, target: Target, writer: Writer) -> str | None:
    if (location := opened.location) is None:
        return None
    place = location.place
    for source in _addresses(place):
        if _holds(target, source):
            is_same = _lies_in(target, source)
            return "is" if is_same else "holds"
    if any(_holds(target, address) for address in _companions(opened)):
        return "is part of"
    # Formats of several files find the others by listing their folder.
    may_be_input = not target.name.lower().endswith(writer.suffixes) and target.kind() == "file"
    parent = location.parent
    if may_be_input and parent is not None and internal(parent).was_listed:
        beside = (_Address(a.is_remote, f"{a.path}/{target.name}") for a in _addresses(parent))
        if any(_holds(target, address) for address in beside):
            return "may be part of"
    if isinstance(place, Folder):
        member = next(iter(location.members), "")
        inner = [_Address(a.is_remote, f"{a.path}/{member}") for a in _addresses(place)]
        if any(_holds(target, address) for address in inner):
            return "is"
        # Writing into a folder of loose files is allowed, but not into a store.
        is_inside = any(_lies_in(target, address) for address in inner)
        if is_inside and (may_be_input or _is_store(opened.source.folder)):
            return "lies inside"
    return None


def _is_store(folder: Folder | None) -> bool:
    return folder is None or any(folder.find(name) is not None for name in _STORE_MARKERS)


def _companions(opened: OpenedSource) -> Iterator[_Address]:
    """The files that the format looked up, and those that the user's keywords name."""
    assert opened.location is not None
    for folder in (opened.location.place, opened.location.parent):
        if isinstance(folder, Folder):
            for file in list(internal(folder).pinned_files.values()):
                yield from _addresses(file)
    for option in opened.options.values():
        for value in option.values() if isinstance(option, dict) else [option]:
            if isinstance(value, str | os.PathLike) and os.path.lexists(value):
                yield _Address(False, os.fspath(value))


def _addresses(place: File | Folder) -> list[_Address]:
    """Remote places go by path alone, since one server has many names and protocols."""
    if isinstance(place, LocalFile | LocalFolder):
        return [_Address(False, os.fspath(place.path))]
    if not isinstance(place, RemoteFile | RemoteFolder):
        return []
    if place.service.protocol in ("http", "https"):
        url = urlsplit(place.path)
        bucket, path = (url.hostname or "").partition(".")[0], unquote(url.path)
        return [_Address(True, path), _Address(True, bucket + path)]
    if not isinstance(place.service, GenericService):
        return [_Address(True, place.path.partition("?versionId=")[0])]
    fs = layers(place.service.client)[-1]
    return [_Address(not isinstance(fs, LocalFileSystem), fs._strip_protocol(place.path))]


def _holds(target: Target, source: _Address) -> bool:
    return target.is_remote == source.is_remote and _within(source.path, target.path, target)


def _lies_in(target: Target, source: _Address) -> bool:
    return target.is_remote == source.is_remote and _within(target.path, source.path, target)


def _within(inner: str, outer: str, target: Target) -> bool:
    """Whether `inner` is `outer` or lies below it."""
    if target.is_remote:
        inner, outer = (posixpath.normpath(path.strip("/")) for path in (inner, outer))
        return f"{inner}/".startswith(f"{outer}/")
    # A symbolic link is inside a folder if either the link or its target is.
    spellings = (Path(os.path.realpath(inner)), Path(inner).absolute())
    return any(_is_same(step, outer) for path in spellings for step in (path, *path.parents))


def _is_same(first: Path, second: str) -> bool:
    try:
        return first.samefile(second)
    except OSError:
        return False


def input_names(dataset: xr.Dataset) -> list[str]:
    """The names of the files that the dataset was read from, or among which it was found."""
    if (handle := dataset.encoding.get("cellxr")) is None:
        return []
    source = handle.opened.source
    if source.folder is None:
        return [source.name]
    listing, group = source.folder.list(), handle.path[0]
    names = listing.files if listing else []
    return [name for name in names if name.startswith((f"{group}_", f"{group}."))] or names


def options_for(protocol: str, opened_sources: list[OpenedSource]) -> dict[str, Any] | None:
    """The storage options of a source with this protocol: {} if only others are remote."""
    places = [opened.location.place for opened in opened_sources if opened.location is not None]
    services = [p.service for p in places if isinstance(p, RemoteFile | RemoteFolder)]
    same = [service for service in services if service.protocol == protocol]
    return dict(same[0].options) if same else {} if services else None
