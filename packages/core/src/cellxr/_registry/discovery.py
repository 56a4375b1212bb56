"""Which format reads a source, and where in a folder or archive its datasets are."""

from __future__ import annotations

import posixpath
import re
from collections.abc import Collection, Sequence
from copy import copy
from functools import cached_property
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
from cellxr._base.report import Report, collecting, warn
from cellxr._base.spelling import keyword
from cellxr._base.threads import concurrently
from cellxr._model.content import Content, evaluated
from cellxr._model.elements import opening
from cellxr._registry.format import Format
from cellxr._registry.plugins import registry
from cellxr._source.folder import Folder
from cellxr._source.non_data import OtherKind, other_kind, refuse_non_data
from cellxr._source.source import AssumedFolder, Source

#: Each entry of a remote folder costs a request.
MAX_REMOTE_SEARCH_ENTRIES = 1000
_ZARR_MARKERS = frozenset({".zgroup", "zarr.json"})
#: A file with such a name was meant to be a dataset.
_DATA_NAME = re.compile(r"\.(h5|h5ad|h5mu|h5seurat|loom|rds|mtx)(\.(gz|bz2|xz))?$", re.IGNORECASE)


class Match(NamedTuple):
    #: Where it is below the source: the path, then paths inside archives within.
    members: tuple[str, ...]
    format: Format
    source: Source

    @property
    def path(self) -> str:
        return "/".join(self.members)

    @property
    def gives_way(self) -> bool:
        return self.format.gives_way(self.source)


class _Place(NamedTuple):
    """A file or folder to search, at `path` in the folder or archive that `outer` leads to."""

    source: Source
    outer: tuple[str, ...] = ()
    path: str = ""
    depth: int = 0

    @property
    def members(self) -> tuple[str, ...]:
        return (*self.outer, self.path) if self.path else self.outer


class Discovery:
    """The datasets of a source. The default, if there is one, is among the `main` ones."""

    def __init__(self, matches: list[Match], search: _Search) -> None:
        self.main = [match for match in matches if not match.gives_way] or matches
        self._giving_way = [match for match in matches if match not in self.main]
        self._search = search

    @cached_property
    def others(self) -> list[Match]:
        """The datasets that are never the default. They are searched for on first use.

        Either their format `gives_way`, or they lie beside a set of loose files, such as an MTX
        trio.
        """
        matches = [*self._giving_way, *self._search.run_beside_file_sets()]
        if any(match.gives_way for match in matches):
            described = tuple(
                posixpath.join(posixpath.dirname(match.path), name, "")
                for match in (*self.main, *matches)
                for name in match.format.companions(match.source)
            )
            matches = [
                match
                for match in matches
                if not (match.gives_way and f"{match.path}/".startswith(described))
            ]
        return sorted(matches, key=lambda match: match.path)

    @property
    def failures(self) -> dict[str, CellxrError]:
        """By path, what may hold a dataset but is damaged or could not be searched."""
        _ = self.others
        return dict(sorted(self._search.failures.items()))


def find_datasets(source: Source, format_name: str | None) -> Discovery:
    """At least one dataset, or an error that says what the source is instead."""
    forced = None if format_name is None else registry.format(format_name)
    if source.file is not None:
        refuse_non_data(source.file)
    search = _Search([forced] if forced else registry.formats())
    if found := search.run(source):
        return Discovery(found, search)
    others = [format for format in registry.formats() if forced and format is not forced]
    if others and (elsewhere := _Search(others).run(source, give_up_quietly=True)):
        other = Discovery(elsewhere, search).main[0].format
        if forced and other.priority < 0 and _opens(forced, source):
            return Discovery([Match((), forced, source)], _Search([]))
        problem = f"is in the {other.name} format, not {format_name}"
        remedy = f"Open it with {keyword('engine', other.name)}."
        raise FormatError(problem, file=source.label, remedy=remedy)
    if search.failures:
        raise search.failures[min(search.failures)]
    if forced and source.file is not None and not search.other_kinds:
        # Opening it gives the most exact error.
        return Discovery([Match((), forced, source)], _Search([]))
    raise _nothing_found(source, search)


def _opens(format: Format, source: Source) -> bool:
    """Whether `format` opens `source`, which only a catch-all such as CSV recognised."""
    if source.file is None:
        return False
    try:
        with collecting(Report(source.label)), opening(source.label):
            contents = format.open(source)
            return isinstance(contents, Content) or any(map(evaluated, contents.values()))
    except FormatError:
        return False


class _Search:
    def __init__(self, formats: Sequence[Format]) -> None:
        self.formats = formats
        self.failures: dict[str, CellxrError] = {}
        #: By path, what is plainly something that no format reads.
        self.other_kinds: dict[str, OtherKind] = {}
        #: Recognised folders that may hold further datasets, each with the names that its own
        #: dataset uses.
        self._file_sets: list[tuple[_Place, Collection[str]]] = []
        self._entries = 0

    def run(self, source: Source, *, give_up_quietly: bool = False) -> list[Match]:
        try:
            return self._at(_Place(source), self.formats)
        except UsageError:
            if give_up_quietly:
                return []
            raise

    def run_beside_file_sets(self) -> list[Match]:
        """Search the rest of each recognised folder. Failures are recorded, not raised."""
        matches: list[Match] = []

        def search(file_set: tuple[_Place, Collection[str]]) -> list[Match]:
            place, own = file_set
            try:
                return self._inside(place, self.formats, own)
            except (SourceError, UsageError) as error:
                self._fail(place.members, error)
                return []

        while self._file_sets:
            waiting, self._file_sets = self._file_sets, []
            is_remote = waiting[0][0].source.is_remote
            for hits in concurrently(search, waiting, enabled=is_remote):
                matches += hits
        return matches

    def _fail(self, members: tuple[str, ...], error: CellxrError) -> None:
        self.failures.setdefault("/".join(members), error)

    def _recognise(self, place: _Place, formats: Sequence[Format]) -> Format | None:
        source = place.source

        def ask(format: Format) -> bool | CellxrError:
            try:
                with opening(source.label):
                    return bool(format.recognise(source))
            except CellxrError as error:
                return error

        is_slow = source.is_remote and source.folder is not None
        answers = concurrently(ask, formats) if is_slow else map(ask, formats)
        damage = None
        for format, answer in zip(formats, answers, strict=False):
            if answer is True:
                return format
            if isinstance(answer, SourceError) and not isinstance(answer, NotFoundError):
                raise answer
            if isinstance(answer, CellxrError) and isinstance(answer.__cause__, Exception):
                warn(source.label, "", f"the {format.name} plugin failed on it: {answer.problem}")
            elif isinstance(answer, FormatError):
                damage = damage or answer
        if damage is not None:
            self._fail(place.members, damage)
        return None

    def _at(self, place: _Place, formats: Sequence[Format]) -> list[Match]:
        source = place.source
        if (format := self._recognise(place, formats)) is None:
            self._note_what_it_is(place)
            return self._inside(place, formats)
        matches = [Match(place.members, format, source)]
        if source.folder is None:
            return matches
        if format.gives_way(source):
            older = [other for other in formats if not other.gives_way(source)]
            if older and not _may_be_zarr(source.folder):
                matches += self._at(place, older)
        elif (own := format.own_files(source)) is not None:
            self._file_sets.append((place, own))
        return matches

    def _note_what_it_is(self, place: _Place) -> None:
        try:
            if place.source.file is not None and _DATA_NAME.search(place.path):
                refuse_non_data(place.source.file)
            if (kind := other_kind(place.source)) is not None:
                self.other_kinds["/".join(place.members)] = kind
        except FormatError as error:
            self._fail(place.members, error)

    def _inside(
        self, place: _Place, formats: Sequence[Format], except_for: Collection[str] = ()
    ) -> list[Match]:
        folder, depth = place.source.folder, place.depth + 1
        if folder is None or depth > MAX_SEARCH_DEPTH or (listing := folder.list()) is None:
            return []
        if ".zarray" in listing.files:  # it holds only chunks, and there may be very many
            return []
        files, taken = set(listing.files), set(except_for)
        names = [name for name in (*listing.folders, *listing.files) if name not in taken]
        self._count(folder, len(names))

        def visit(name: str) -> list[Match]:
            path = posixpath.join(place.path, name)
            if name not in files:
                subfolder = Source(folder=folder.subfolder(name), parent=folder)
                return self._at(_Place(subfolder, place.outer, path, depth), formats)
            try:
                member = Source.of(folder.file(name), folder)
            except (FormatError, NotFoundError) as error:
                if isinstance(error, FormatError):
                    self._fail((*place.outer, path), error)
                return []
            if member.folder is not None:  # an archive: its paths start afresh
                member = Source(folder=member.folder, parent=folder)
                return self._at(_Place(member, (*place.outer, path), "", depth), formats)
            return self._at(_Place(member, place.outer, path, depth), formats)

        names = [name for name in names if not name.startswith(".")]
        return [
            hit for hits in concurrently(visit, names, enabled=folder.is_remote) for hit in hits
        ]

    def _count(self, folder: Folder, entries: int) -> None:
        self._entries += entries
        limit = MAX_REMOTE_SEARCH_ENTRIES if folder.is_remote else MAX_SEARCH_ENTRIES
        if self._entries > limit:
            problem = f"is not a dataset, and has too many entries to search (over {limit:,})"
            raise UsageError(problem, file=folder.label, remedy="Give the dataset's own path.")


def _may_be_zarr(folder: Folder) -> bool:
    listing = folder.list()
    return listing is None or not _ZARR_MARKERS.isdisjoint(listing.files)


def _nothing_found(source: Source, search: _Search) -> CellxrError:
    listing = None if source.folder is None else source.folder.list()
    if isinstance(source, AssumedFolder):
        error = source.lookup_error
        if not any(listing or ()) or isinstance(error, FormatError | RefusedError):
            return copy(error)
    kinds = {path: kind for path, kind in search.other_kinds.items() if kind.is_data or not path}
    if kinds:
        path = min(kinds, key=lambda path: (path.count("/"), path))
        start = f"holds no count matrix that can be read: {path} is" if path else "is"
        remedy = kinds[path].remedy + registry.failure_note()
        return FormatError(f"{start} {kinds[path].name}", file=source.label, remedy=remedy)
    tried = ", ".join(sorted(format.name for format in search.formats)) or "nothing"
    if source.file is None:
        problem = f"holds no dataset in a known format (tried {tried})"
    else:
        problem = f"is in no known format (tried {tried}; it starts with {source.head(8)!r})"
    remedy = "`cellxr formats` lists what can be read, and a plugin can add a format."
    return FormatError(problem, file=source.label, remedy=remedy + registry.failure_note())
