"""Which format reads a source, and where in a folder or archive its datasets are."""

from __future__ import annotations

import posixpath
from collections.abc import Sequence
from copy import copy
from typing import NamedTuple

from cellxr._base.errors import (
    CellxrError,
    FormatError,
    NotFoundError,
    RefusedError,
    SourceError,
    UsageError,
)
from cellxr._base.limits import MAX_SEARCH_DEPTH, MAX_SEARCH_ENTRIES
from cellxr._base.report import warn
from cellxr._base.threads import concurrently
from cellxr._model.elements import opening
from cellxr._registry.format import Format
from cellxr._registry.plugins import registry
from cellxr._source.folder import Folder
from cellxr._source.non_data import refuse_non_data
from cellxr._source.source import AssumedFolder, Source

#: Each entry of a remote folder costs a request.
MAX_REMOTE_SEARCH_ENTRIES = 1000


class Match(NamedTuple):
    #: Where it is below the source: the path, then paths inside archives within.
    members: tuple[str, ...]
    format: Format
    source: Source

    @property
    def path(self) -> str:
        return "/".join(self.members)


def find_datasets(source: Source, format_name: str | None) -> list[Match]:
    """At least one dataset, or an error that says what the source is instead."""
    forced = None if format_name is None else registry.format(format_name)
    if source.file is not None:
        refuse_non_data(source.file)
    search = _Search([forced] if forced else registry.formats())
    if found := search.run(source):
        return found
    others = [format for format in registry.formats() if forced and format is not forced]
    if others and (elsewhere := _Search(others).run(source, give_up_quietly=True)):
        name = elsewhere[0].format.name
        problem = f"is in the {name} format, not {format_name}"
        raise FormatError(problem, file=source.label, remedy=f'Open it with engine="{name}".')
    if search.damage is not None:
        raise search.damage
    if forced and source.file is not None:
        return [Match((), forced, source)]  # it knows best what is wrong
    raise _nothing_found(source, search)


class _Search:
    def __init__(self, formats: Sequence[Format]) -> None:
        self.formats = formats
        #: The first sign of a broken container, which explains why nothing was recognised.
        self.damage: CellxrError | None = None
        self._entries = 0

    def run(self, source: Source, *, give_up_quietly: bool = False) -> list[Match]:
        try:
            return self._below(source, (), "", 0)
        except UsageError:
            if give_up_quietly:
                return []
            raise

    def _recognise(self, source: Source) -> Format | None:
        def ask(format: Format) -> bool | CellxrError:
            try:
                with opening(source.label):
                    return bool(format.recognise(source))
            except CellxrError as error:
                return error

        is_slow = source.is_remote and source.folder is not None
        answers = concurrently(ask, self.formats) if is_slow else map(ask, self.formats)
        for format, answer in zip(self.formats, answers, strict=False):
            if answer is True:
                return format
            if isinstance(answer, SourceError) and not isinstance(answer, NotFoundError):
                raise answer
            if isinstance(answer, CellxrError) and isinstance(answer.__cause__, Exception):
                warn(source.label, "", f"the {format.name} plugin failed on it: {answer.problem}")
            elif isinstance(answer, FormatError):
                self.damage = self.damage or answer
        return None

    def _below(self, source: Source, outer: tuple[str, ...], path: str, depth: int) -> list[Match]:
        """Search `source`, which is at `path` in the folder or archive that `outer` leads to."""
        members = (*outer, path) if path else outer
        if (format := self._recognise(source)) is not None:
            return [Match(members, format, source)]
        folder = source.folder
        if folder is None or depth >= MAX_SEARCH_DEPTH or (listing := folder.list()) is None:
            return []
        self._count(folder, len(listing.files) + len(listing.folders))

        def visit(name: str) -> list[Match]:
            inner = posixpath.join(path, name)
            if name not in files:
                return self._below(Source.of(folder.subfolder(name)), outer, inner, depth + 1)
            try:
                member = Source.of(folder.file(name), folder)
            except (FormatError, NotFoundError) as error:
                if isinstance(error, FormatError):
                    self.damage = self.damage or error
                return []
            if member.folder is not None:  # an archive: its paths start afresh
                return self._below(member, (*outer, inner), "", depth + 1)
            return self._below(member, outer, inner, depth + 1)

        files = set(listing.files)
        names = [name for name in (*listing.folders, *listing.files) if not name.startswith(".")]
        return [
            hit for hits in concurrently(visit, names, enabled=folder.is_remote) for hit in hits
        ]

    def _count(self, folder: Folder, entries: int) -> None:
        self._entries += entries
        limit = MAX_REMOTE_SEARCH_ENTRIES if folder.is_remote else MAX_SEARCH_ENTRIES
        if self._entries > limit:
            problem = f"is not a dataset, and has too many entries to search (over {limit:,})"
            raise UsageError(problem, file=folder.label, remedy="Give the dataset's own path.")


def _nothing_found(source: Source, search: _Search) -> CellxrError:
    listing = None if source.folder is None else source.folder.list()
    if isinstance(source, AssumedFolder):
        error = source.lookup_error
        if not any(listing or ()) or isinstance(error, FormatError | RefusedError):
            return copy(error)
    tried = ", ".join(sorted(format.name for format in search.formats)) or "nothing"
    if source.file is None:
        problem = f"holds no dataset in a known format (tried {tried})"
    else:
        problem = f"is in no known format (tried {tried}; it starts with {source.head(8)!r})"
    remedy = "Check that it is complete, or install a plugin for its format."
    return FormatError(problem, file=source.label, remedy=remedy + registry.failure_note())


def short_names(found: Sequence[Match]) -> list[str]:
    """Each dataset's path, less the folders that all share. A lone dataset needs no name."""
    if len(found) == 1:
        return [""]
    shared = posixpath.commonpath([posixpath.dirname(hit.path) for hit in found])
    return [hit.path.removeprefix(shared).lstrip("/") for hit in found]
