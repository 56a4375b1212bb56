"""From what the user passed (a path, a URL, an open file) to a file or a folder."""

from __future__ import annotations

import io
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import fsspec
from fsspec.core import OpenFile
from fsspec.implementations.local import LocalFileSystem
from fsspec.spec import AbstractBufferedFile

from cellxr._base.errors import (
    CellxrError,
    FormatError,
    MissingPackageError,
    NotFoundError,
    RefusedError,
    SourceError,
    UsageError,
    redact,
)
from cellxr._source.file import BufferFile, File
from cellxr._source.folder import Folder
from cellxr._source.generic import GenericService
from cellxr._source.local import LocalFile, LocalFolder
from cellxr._source.non_data import HTML_PROBLEM, HTML_REMEDY, is_html
from cellxr._source.remote import RemoteFile, RemoteFolder
from cellxr._source.s3 import S3Service
from cellxr._source.service import Service
from cellxr._source.stream import from_stream

_PACKAGES = {"gs": "gcsfs", "gcs": "gcsfs", "az": "adlfs", "abfs": "adlfs", "abfss": "adlfs"}


@dataclass(frozen=True, eq=False)
class Resolved:
    """The file or folder that was asked for, before any unpacking."""

    place: File | Folder
    parent: Folder | None = None
    #: Paths inside archives, from the outermost in.
    members: tuple[str, ...] = ()
    #: Why a remote path could not be read as a file, and so is assumed to be a folder.
    lookup_error: CellxrError | None = None


def resolve(given: Any, storage_options: Mapping[str, Any] | None = None) -> Resolved:
    options = dict(storage_options or {})
    if isinstance(given, str):
        return _from_text(given, options)
    if (
        getattr(given, "protocol", None)
        and hasattr(given, "storage_options")
        and hasattr(given, "path")
    ):
        return _on_filesystem(given.fs, given.path, options)  # a UPath
    if isinstance(given, OpenFile | AbstractBufferedFile):
        return _on_filesystem(given.fs, given.path, options)
    if isinstance(given, fsspec.FSMap):
        return _on_filesystem(given.fs, given.root, options)
    if hasattr(given, "read"):
        path = _path_of_open_file(given)
        return Resolved(from_stream(given)) if path is None else _local(path)
    if isinstance(given, os.PathLike):
        return _local(os.fspath(given))
    if isinstance(given, bytes | bytearray | memoryview):
        return Resolved(BufferFile(given))
    raise UsageError(
        f"cannot open a {type(given).__name__}", remedy="Pass a path, a URL or an open binary file."
    )


def _path_of_open_file(stream: Any) -> str | None:
    """With its path, a dataset can outlive the file object and go to other processes."""
    stream = getattr(stream, "f", stream)  # fsspec wraps local files
    if type(stream) in (io.BufferedReader, io.FileIO) and isinstance(
        getattr(stream, "name", 0), str
    ):
        try:
            if os.path.samestat(os.fstat(stream.fileno()), Path(stream.name).stat()):
                return stream.name if Path(stream.name).is_file() else None
        except (OSError, ValueError):
            pass
    return None


def _local(path: str) -> Resolved:
    full = Path(os.path.abspath(path if os.path.lexists(path) else os.path.expanduser(path)))  # noqa: PTH100, PTH111
    if os.path.isdir(full):  # noqa: PTH112
        return Resolved(LocalFolder(full))
    file = LocalFile(full)
    file.check_unchanged()
    return Resolved(file, LocalFolder(full.parent))


def _from_text(url: str, options: dict[str, Any]) -> Resolved:
    first, chained, rest = url.partition("::")
    if "://" not in url and not (chained and first in fsspec.available_protocols()):
        return _local(url)
    protocol = first.partition("://")[0].lower()
    if protocol in ("s3", "s3a") and "://" not in rest:
        chained = ""  # the colons are part of the key
    if chained and protocol in ("zip", "tar"):
        # Our own archive reader seeks within members and can be shared by threads.
        inner_protocol = rest.partition("://")[0]
        options.pop(protocol, None)
        outer = _from_text(rest, options if "::" in rest else options.get(inner_protocol, options))
        return replace(outer, members=(*outer.members, first.partition("://")[2].strip("/")))
    if protocol in ("http", "https"):
        from cellxr._source.http import HttpService, normalised

        return _remote(HttpService(protocol, options), normalised(url))
    if protocol in ("s3", "s3a") and not chained:
        if "@" in url.partition("://")[2].partition("/")[0]:
            remedy = "Pass them in storage_options, or use a profile."
            raise UsageError("an S3 URL cannot hold keys", file=redact(url), remedy=remedy)
        return _remote(S3Service("s3", options), url.partition("://")[2])
    return _on_filesystem(*filesystem_for(url, options), {})


def filesystem_for(url: str, options: dict[str, Any]) -> tuple[Any, str]:
    protocols = [link.partition("://")[0] for link in url.split("::")]
    if protocols[-1] in ("gs", "gcs") and options.pop("anon", False):
        options["token"] = "anon"
    if len(protocols) > 1 and not options.keys() & set(protocols):
        options = {protocols[-1]: options}  # credentials are meant for the storage, not a cache
    try:
        return fsspec.core.url_to_fs(url, **options)
    except ImportError as error:
        package = next((_PACKAGES[name] for name in protocols if name in _PACKAGES), None)
        remedy = f"Run `pip install {package}`." if package else str(error)
        problem = "the package for this kind of URL is not installed"
        raise MissingPackageError(problem, file=redact(url), remedy=remedy) from None
    except FileNotFoundError:
        raise NotFoundError("no such file", file=redact(url)) from None
    except Exception as error:
        problem = f"cannot be reached ({type(error).__name__}: {error})"
        raise SourceError(
            problem, file=redact(url), remedy="Check the URL and storage_options."
        ) from None


def _on_filesystem(fs: Any, path: str, options: dict[str, Any]) -> Resolved:
    kind = (type(fs).__module__, type(fs).__name__)
    if type(fs) is LocalFileSystem:
        return _local(path)
    if kind == ("s3fs.core", "S3FileSystem"):
        return _from_text(f"s3://{fs._strip_protocol(path)}", {**fs.storage_options, **options})
    if kind == ("fsspec.implementations.http", "HTTPFileSystem"):
        return _from_text(path, {**fs.storage_options, **options})
    return _remote(GenericService(fs), path)


def _remote(service: Service, path: str) -> Resolved:
    """One request tells a file from a folder, and brings the file's size, version and head."""
    folder = RemoteFolder(service, path)
    try:
        service.fs  # noqa: B018
    except Exception as error:
        problem = f"cannot be reached ({type(error).__name__}: {error})"
        raise SourceError(problem, file=folder.label, remedy="Check storage_options.") from None
    is_bucket = isinstance(service, S3Service) and "/" not in path
    if path.partition("?")[0].endswith("/") or is_bucket or not path:
        return Resolved(folder, lookup_error=NotFoundError("no such folder", file=folder.label))
    file = RemoteFile(service, path)
    try:
        head = file.head(512)
    except (NotFoundError, RefusedError) as error:
        return Resolved(folder, lookup_error=error.with_traceback(None))
    if service.protocol in ("http", "https") and is_html(head):
        return Resolved(
            folder, lookup_error=FormatError(HTML_PROBLEM, file=file.label, remedy=HTML_REMEDY)
        )
    if not head and service.protocol == "s3" and any(folder.list() or ()):
        return Resolved(folder)  # some tools mark a folder with an empty object
    file.warn_if_downloaded()
    return Resolved(file, RemoteFolder(service, service.parent(path)))
