"""From what the user passed to a target and its writer."""

from __future__ import annotations

import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import PurePosixPath
from typing import Any

from fsspec.implementations.local import LocalFileSystem

from cellxr._base.errors import UsageError, redact
from cellxr._base.spelling import keyword
from cellxr._registry.plugins import registry
from cellxr._registry.writer import Writer
from cellxr._source.resolve import filesystem_for, reaching
from cellxr._write.buckets import s3_for_writing
from cellxr._write.local import LocalTarget
from cellxr._write.remote import RemoteTarget
from cellxr._write.target import Target

_ALIASES = {"s3a": "s3", "gcs": "gs", "abfs": "az", "abfss": "az", "ssh": "sftp"}
_READ_ONLY = {"http", "https", "zip", "tar"}
#: An existing folder with such an ending is written into, as released programs expect.
_FOLDER_SUFFIXES = (".h5",)

Options = Callable[[str], Mapping[str, Any]]


def target_at(given: Any, options_for: Options) -> Target:
    if getattr(given, "protocol", None) and hasattr(given, "fs"):  # a UPath
        is_s3 = type(given.fs).__module__ == "s3fs.core"
        fs = s3_for_writing(given.fs.storage_options) if is_s3 else given.fs
        return _on_filesystem(fs, given.path)
    if not isinstance(given, str | os.PathLike) or not os.fspath(given):
        raise UsageError("the target is not a name", remedy="Pass a path or a URL.")
    text = os.fspath(given)
    if "://" not in text:
        return LocalTarget(text)
    protocol = text.partition("://")[0]
    protocol = _ALIASES.get(protocol, protocol)
    if protocol in _READ_ONLY or "::" in protocol:
        remedy = "Write to a path, or to a bucket by its own URL, such as s3://bucket/name."
        raise UsageError("this kind of URL cannot be written", file=redact(text), remedy=remedy)
    options = dict(options_for(protocol))
    if protocol == "s3":
        with reaching(text):
            return RemoteTarget(s3_for_writing(options), text.partition("://")[2])
    return _on_filesystem(*filesystem_for(text, options))


def _on_filesystem(fs: Any, path: str) -> Target:
    return LocalTarget(path) if isinstance(fs, LocalFileSystem) else RemoteTarget(fs, path)


def writer_named(name: str) -> Writer:
    for writer in registry.writers():
        if writer.name == name:
            return writer
    names = ", ".join(writer.name for writer in registry.writers())
    remedy = f"Choose from: {names}.{registry.failure_note()}"
    raise UsageError(f"there is no writer {name!r}", remedy=remedy)


def choose(
    target: Target,
    writer: Writer | None,
    has_slash: bool,
    source_name: str,
    inputs: Callable[[], Sequence[str]],
) -> tuple[Target, Writer]:
    """The writer, and the place of the file or store itself."""
    by_name = _writer_by_suffix(target.name)
    if target.name.lower().endswith(_FOLDER_SUFFIXES) and target.kind() == "folder":
        by_name = None
    writer = writer or by_name
    if writer is not None and (writer.markers or (writer is by_name and not has_slash)):
        return target, writer
    if not has_slash and target.kind() != "folder":
        if writer is None:
            raise _cannot_tell(target)
        return target, writer
    present = target.names()
    candidates = registry.writers() if writer is None else [writer]
    for candidate in candidates:
        if not candidate.files and not set(candidate.markers).isdisjoint(present):
            return target, candidate
    for candidate in candidates:
        if (name := candidate.name_in_folder(present, inputs())) is not None:
            return target.child(name), candidate
    if writer is None:
        raise _cannot_tell(target)
    stem = PurePosixPath(source_name.removesuffix(".gz")).stem or "converted"
    return target.child(stem + next(iter(writer.suffixes), "")), writer


def _writer_by_suffix(name: str) -> Writer | None:
    matches = [
        (len(suffix), writer)
        for writer in registry.writers()
        for suffix in writer.suffixes
        if name.lower().endswith(suffix)
    ]
    return max(matches, key=lambda match: match[0])[1] if matches else None


def _cannot_tell(target: Target) -> UsageError:
    writers = registry.writers()
    endings = ", ".join(suffix for writer in writers for suffix in writer.suffixes)
    names = ", ".join(writer.name for writer in writers)
    remedy = f"End it in one of {endings}, or choose with {keyword('to')}: {names}."
    problem = "its name does not tell which format to write"
    return UsageError(problem, file=target.label, remedy=remedy + registry.failure_note())


def check_settings(writer: Writer, layout: str | None, compression: str | None) -> None:
    offers = (("layout", layout, writer.layouts), ("compression", compression, writer.compressions))
    for name, value, choices in offers:
        if value is not None and value not in choices:
            remedy = f"Choose from: {', '.join(choices)}." if choices else "Leave it out."
            raise UsageError(f"{writer.name} has no {name} {value!r}", remedy=remedy)
