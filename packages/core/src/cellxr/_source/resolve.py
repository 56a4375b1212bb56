"""From what the user passed (a path, a URL, an open file) to a file or a folder."""

from __future__ import annotations

import inspect
import io
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, replace
from importlib import import_module
from pathlib import Path
from typing import Any
from urllib.parse import unquote

import fsspec
from fsspec.core import OpenFile
from fsspec.implementations.local import LocalFileSystem
from fsspec.spec import AbstractBufferedFile

from cellxr._base.errors import (
    CellxrError,
    CredentialsError,
    FormatError,
    MissingPackageError,
    NotFoundError,
    RefusedError,
    SourceError,
    UsageError,
    redact,
)
from cellxr._base.spelling import storage_options_name
from cellxr._source.file import BufferFile, File
from cellxr._source.folder import Folder
from cellxr._source.generic import GenericService, layers
from cellxr._source.local import LocalFile, LocalFolder
from cellxr._source.non_data import HTML_PROBLEM, HTML_REMEDY, is_html
from cellxr._source.remote import RemoteFile, RemoteFolder
from cellxr._source.reply import address_remedy
from cellxr._source.s3 import S3Service
from cellxr._source.service import Service
from cellxr._source.stream import from_stream

_PACKAGES = {
    **dict.fromkeys(("gs", "gcs"), "gcsfs"),
    **dict.fromkeys(("az", "abfs", "abfss"), "adlfs"),
    **dict.fromkeys(("sftp", "ssh"), "paramiko"),
    "hf": "huggingface_hub",
}
#: The module and class of our service for the file systems that each of these modules defines.
_SERVICES = {
    "adlfs.spec": ("azure", "AzureService"),
    "fsspec.implementations.ftp": ("ftp", "FtpService"),
    "fsspec.implementations.sftp": ("sftp", "SftpService"),
    "gcsfs.core": ("gcs", "GcsService"),
    "gcsfs.extended_gcsfs": ("gcs", "GcsService"),
    "huggingface_hub.hf_file_system": ("hugging_face", "HuggingFaceService"),
}


class _WebPageError(FormatError):
    """A link gave a page in place of a file. The page may be a folder's listing."""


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
        from cellxr._source.links import service_for_link  # imports aiohttp, which is slow

        return _remote(*service_for_link(url, options))
    if protocol in ("s3", "s3a") and not chained:
        if "@" in url.partition("://")[2].partition("/")[0]:
            remedy = f"Pass them in {storage_options_name()}, or use a profile."
            raise UsageError("an S3 URL cannot hold keys", file=redact(url), remedy=remedy)
        path = url.partition("://")[2]
        return _remote(S3Service(options, path), path)
    if not chained:
        with reaching(url):
            kind = fsspec.get_filesystem_class(protocol)
            in_url = kind._get_kwargs_from_urls(url)
        if kind.__module__ in _SERVICES:
            return _on_service(kind, url, in_url | options)
    return _on_filesystem(*filesystem_for(url, options), {})


def _service(kind: type, options: Mapping[str, Any], path: str) -> Service:
    module, name = _SERVICES[kind.__module__]
    return getattr(import_module(f"cellxr._source.{module}"), name)(options, path)


def _on_service(kind: Any, url: str, options: dict[str, Any]) -> Resolved:
    path = kind._strip_protocol(url).rstrip("/") + "/" * url.endswith("/")
    service = _service(kind, options, path)
    if service.protocol != "ftp" or unquote(path) == path:
        return _remote(service, path)
    # Links are percent-encoded, but a name may also hold a percent sign of its own.
    decoded = _remote(service, unquote(path))
    if isinstance(decoded.place, Folder) and not any(decoded.place.list() or ()):
        return _remote(service, path)
    return decoded


def filesystem_for(url: str, options: dict[str, Any]) -> tuple[Any, str]:
    protocols = [link.partition("://")[0] for link in url.split("::")]
    if protocols[-1] in ("gs", "gcs") and options.pop("anon", False):
        options["token"] = "anon"
    if len(protocols) > 1 and not options.keys() & set(protocols):
        options = {protocols[-1]: options}  # credentials are meant for the storage, not a cache
    with reaching(url):
        return fsspec.core.url_to_fs(url, **options)


@contextmanager
def reaching(url: str) -> Iterator[None]:
    """Turn the failures of setting up a file system into our errors."""
    try:
        yield
    except ImportError as error:
        protocols = [link.partition("://")[0] for link in url.split("::")]
        package = next((_PACKAGES[name] for name in protocols if name in _PACKAGES), None)
        remedy = f"Run `pip install {package}`." if package else str(error)
        problem = "the package for this kind of URL is not installed"
        raise MissingPackageError(problem, file=redact(url), remedy=remedy) from None
    except FileNotFoundError:
        raise NotFoundError("no such file", file=redact(url)) from None
    except Exception as error:
        problem = f"cannot be reached ({type(error).__name__}: {error})"
        raise SourceError(problem, file=redact(url), remedy=address_remedy()) from None


def _on_filesystem(fs: Any, path: str, options: dict[str, Any]) -> Resolved:
    kind = (type(fs).__module__, type(fs).__name__)
    if type(fs) is LocalFileSystem:
        return _local(path)
    if kind == ("s3fs.core", "S3FileSystem"):
        return _from_text(f"s3://{fs._strip_protocol(path)}", {**fs.storage_options, **options})
    if kind == ("fsspec.implementations.http", "HTTPFileSystem"):
        return _from_text(path, {**fs.storage_options, **options})
    if kind[0] in _SERVICES:
        path = fs._strip_protocol(path)
        return _remote(_service(type(fs), _options_of(fs) | options, path), path)
    # Behind a cache, FTP still reports a listing that failed as a file that is absent.
    inner = layers(fs)[-1]
    is_ftp = type(inner).__module__ == "fsspec.implementations.ftp" and "cache" in str(fs.protocol)
    storage = _service(type(inner), _options_of(inner), path) if is_ftp else None
    return _remote(GenericService(fs, storage), path)


def _options_of(fs: Any) -> dict[str, Any]:
    """The arguments that `fs` was made with, all by name."""
    names = list(inspect.signature(type(fs).__init__).parameters)[1:]
    return dict(zip(names, fs.storage_args, strict=False)) | fs.storage_options


def _remote(service: Service, path: str) -> Resolved:
    """One request tells a file from a folder, and brings the file's size, version and head."""
    folder = RemoteFolder(service, path)
    try:
        service.client  # noqa: B018
    except CellxrError as error:
        error.file = folder.label
        raise
    except Exception as error:
        problem = service.redact_secrets(f"cannot be reached ({type(error).__name__}: {error})")
        remedy = f"Check {storage_options_name()}."
        raise SourceError(problem, file=folder.label, remedy=remedy) from None
    if service.is_folder(path):
        return Resolved(folder, lookup_error=NotFoundError("no such folder", file=folder.label))
    file = RemoteFile(service, path)
    try:
        head = file.head(512)
        if service.protocol in ("http", "https") and is_html(head):
            raise _WebPageError(HTML_PROBLEM, file=file.label, remedy=HTML_REMEDY)
    except (NotFoundError, RefusedError, _WebPageError) as error:
        if isinstance(error, CredentialsError) or service.is_file(path):
            raise
        return Resolved(folder, lookup_error=error.with_traceback(None))
    if not head and service.protocol in ("s3", "gs", "az") and any(folder.list() or ()):
        return Resolved(folder)  # some tools mark a folder with an empty object
    if file.offered_name and "." not in file.name:  # a number, or a word such as "download"
        file.name = file.offered_name
    file.warn_if_downloaded()
    return Resolved(file, RemoteFolder(service, service.parent(path)))
