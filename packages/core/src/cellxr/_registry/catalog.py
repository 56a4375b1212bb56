"""All the datasets in a source, and the choice of one by `group=`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from functools import cached_property
from typing import TYPE_CHECKING, Any

from cellxr._base.errors import CellxrError, FormatError, UsageError, blaming
from cellxr._base.report import skipping, warn
from cellxr._base.spelling import keyword
from cellxr._base.threads import concurrently
from cellxr._model.content import Content
from cellxr._registry.discovery import Match, find_datasets
from cellxr._registry.format import keywords_of, with_storage_options
from cellxr._registry.handle import DatasetHandle, OpenedSource
from cellxr._registry.naming import paths_from_shared_folder, same_sample, short_names, standing_for
from cellxr._source.folder import is_contained
from cellxr._source.source import Source

if TYPE_CHECKING:
    from cellxr._source.locate import Location

MAX_CHOICES_SHOWN = 50

#: A dataset, and the path in its `uns` if a group's name leads on into that.
Choice = tuple[DatasetHandle, str | None]


class Catalog:
    """The datasets of a source, and their `group=` names.

    If names clash, the main datasets win. They can be opened without searching for the others.
    """

    def __init__(
        self,
        source: Source,
        location: Location | None,
        format: str | None,
        options: Mapping[str, Any],
        storage_options: Mapping[str, Any] | None = None,
    ) -> None:
        self.label = source.label
        with blaming(source.label):
            self._discovery = find_datasets(source, format)
        self._main = self._discovery.main
        self._names = short_names(self._main)
        self._location, self._options = location, options
        self._storage_options = storage_options
        self._opened: dict[Match, OpenedSource] = {}

    @classmethod
    def of(
        cls,
        given: Any,
        format: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> Catalog:
        from cellxr._registry.surroundings import LocationWithParent
        from cellxr._source.locate import location_of

        location = LocationWithParent(**vars(location_of(given, storage_options)))
        with blaming(location.place.label):
            source = location.source()
        forced = None if format == "cellxr" else format
        return cls(source, location, forced, options or {}, storage_options)

    @property
    def found(self) -> list[Match]:
        """Every file or folder that holds datasets."""
        return [*self._main, *self._discovery.others]

    @property
    def failures(self) -> dict[str, CellxrError]:
        """By path, what may hold a dataset but is damaged or could not be searched."""
        return self._discovery.failures

    def options_for(self, found: Match) -> Mapping[str, Any]:
        """The user's keywords, less those that are meant for another format in the source."""
        options = dict(self._options)
        for name in set(options) - set(keywords_of(found.format.open)):
            if any(name in keywords_of(other.format.open) for other in self.found):
                del options[name]
        return with_storage_options(found.format, options, self._storage_options)

    def _top_level_datasets(self, found: Match) -> dict[str, DatasetHandle]:
        """The datasets that one file or folder holds, by their names within it."""
        if found not in self._opened:
            self._opened[found] = OpenedSource.of(self._location, found, self.options_for(found))
        opened = self._opened[found]
        names = [""] if isinstance(opened.contents, Content) else list(opened.contents)
        return {name: DatasetHandle(opened, (name,)) for name in names}

    @cached_property
    def names(self) -> dict[Match, str]:
        """How the `group=` names of the datasets in each file or folder start."""
        names = dict(zip(self._main, self._names, strict=True))
        if not self._discovery.others:
            return names
        paths = dict(zip(self.found, paths_from_shared_folder(self.found), strict=True))
        if len(self._main) == 1:
            names[self._main[0]] = self._name_of_lone_main(paths[self._main[0]])
        taken = set(names.values())
        for found in self._discovery.others:
            name = paths[found] or found.format.name
            # A folder can be called like a group of a main dataset, such as `raw`.
            while name in taken or (found.source.file is None and self._is_main_group(name)):
                name += "_"
            names[found] = name
            taken.add(name)
        return names

    def _name_of_lone_main(self, path: str) -> str:
        main, inner = self._main[0], [""]
        with suppress(FormatError):
            inner = list(self._top_level_datasets(main))
        return "" if len(inner) > 1 else path or inner[0] or main.format.name

    def _is_main_group(self, name: str) -> bool:
        with suppress(FormatError):
            return bool(self._among_main(name))
        return False

    def _named_datasets(self, found: Match, prefix: str) -> dict[str, DatasetHandle]:
        datasets = self._top_level_datasets(found)
        is_alone = len(datasets) == 1
        return {_join(prefix, "" if is_alone else top): root for top, root in datasets.items()}

    def datasets(self, *, default_as_root: bool = False) -> dict[str, DatasetHandle]:
        """Every dataset by its `group=` name, parents first. A lone one is called "".

        With `default_as_root`, so is the one that opens without `group=` although it is not alone.
        """
        handles: dict[str, DatasetHandle] = {}

        def add(found: Match, prefix: str) -> None:
            for top, root in self._named_datasets(found, prefix).items():
                handles.update(descend(top, root))

        for found, prefix in self.names.items():
            is_lone_main = [found] == self._main
            if is_lone_main and (default_as_root or len(self.names) == 1):
                add(found, "")
            else:
                with skipping(self.label, prefix):
                    add(found, prefix)
        self._warn_of_failures()
        return handles

    def samples(self) -> dict[str, DatasetHandle]:
        """Each top-level dataset, opened, by its `group=` name. A lone one is called "".

        Raises if one is broken, or if names show that two are matrices of the same sample.
        """
        for error in self.failures.values():
            raise error
        is_remote = any(found.source.is_remote for found in self.names)
        self._refuse_same_sample([name for name in self.names.values() if name])
        parts = concurrently(
            lambda item: self._named_datasets(*item), self.names.items(), enabled=is_remote
        )
        samples = {name: handle for part in parts for name, handle in part.items()}
        self._refuse_same_sample(list(samples))
        concurrently(lambda handle: handle.elements, samples.values(), enabled=is_remote)
        return samples

    def _refuse_same_sample(self, names: list[str]) -> None:
        if alike := same_sample(names):
            raise GroupError(
                f"holds what looks like one sample more than once: {_listed(alike)}",
                file=self.label,
                remedy="Choose one of each sample: give their own paths, or a glob.",
            )

    def _warn_of_failures(self) -> None:
        for path, error in self.failures.items():
            warn(self.label, path, f"skipped: {error.problem}")

    def choose(self, group: str | None) -> Choice:
        """The dataset that `group` names, and the path in its `uns` if it leads on into that."""
        wanted = (group or "").strip("/")
        if wanted and not self._is_main_name(wanted) and (named := self._by_full_name(wanted)):
            return named
        matches = self._among_main(wanted)
        if wanted and not matches:
            matches = self._follow_all(_by_end_of_path(wanted, self._discovery.others))
        if not matches and (found := standing_for(wanted, self._main)) is not None:
            matches = self._follow_all([(found, "")])
        if len(matches) != 1:
            raise self._needs_choice(wanted)
        if not wanted:
            self._warn_of_others(matches[0][0])
        return matches[0]

    def _is_main_name(self, wanted: str) -> bool:
        """Whether `wanted` names a main dataset, so that the others need not be searched for."""
        if len(self._main) > 1:
            return wanted in self._names
        with suppress(FormatError):
            return wanted in self._top_level_datasets(self._main[0])
        return False

    def _by_full_name(self, wanted: str) -> Choice | None:
        if not self._discovery.others:
            return None
        return next(iter(self._follow_all(_by_name(wanted, self.names))), None)

    def _warn_of_others(self, default: DatasetHandle) -> None:
        if others := [self.names[found] for found in self._discovery.others]:
            main = next(found for found in self._main if self._opened.get(found) is default.opened)
            warn(
                self.label,
                "",
                f"opened {self.names[main]!r}, but it also holds "
                f"{_listed(others)}. Choose one with {keyword('group')}, "
                "or join samples with cellxr.concat",
            )
        self._warn_of_failures()

    def _among_main(self, wanted: str) -> list[Choice]:
        return self._follow_all(self._candidates(wanted))

    def _follow_all(self, candidates: list[tuple[Match, str]]) -> list[Choice]:
        choices = (self._within(found, rest) for found, rest in candidates)
        return [choice for choice in choices if choice is not None]

    def _candidates(self, wanted: str) -> list[tuple[Match, str]]:
        """Each main file or folder that `wanted` may lead to, and the rest of the way in it."""
        if len(self._main) == 1 and self._within(self._main[0], wanted) is not None:
            return [(self._main[0], wanted)]
        names = dict(zip(self._main, self._names, strict=True))
        return _by_name(wanted, names) or _by_end_of_path(wanted, self._main)

    def _within(self, found: Match, wanted: str) -> Choice | None:
        datasets = self._top_level_datasets(found)
        starts = [(handle, _after(wanted, name)) for name, handle in datasets.items()]
        starts.sort(key=lambda start: len(start[1] or ""))
        if len(datasets) == 1:
            starts.append((next(iter(datasets.values())), wanted))
        choices = (_follow(handle, rest) for handle, rest in starts if rest is not None)
        choice = next((choice for choice in choices if choice is not None), None)
        # A group of a store may also be named by its path there, as in `mod/rna`.
        outer, _, inner = wanted.partition("/")
        folder = found.source.folder
        if (
            choice is None
            and inner
            and folder
            and is_contained(outer)
            and any(folder.list(outer) or ())
        ):
            return self._within(found, inner)
        return choice

    def _needs_choice(self, wanted: str) -> UsageError:
        # Opening many files to list their groups would be slow, so list only the files. If the
        # chosen file holds several datasets, the next error lists those.
        is_one_of_many = len(self._main) > 1 and not self._candidates(wanted)
        names = list(self.names.values() if is_one_of_many else filter(None, self.datasets()))
        problem = f"has no single group {wanted!r}" if wanted else f"holds {len(names)} datasets"
        group = keyword("group")
        remedy = f"Choose one with {group}: {_listed(names)}." if names else f"Leave out {group}."
        return GroupError(problem, file=self.label, remedy=remedy)


class GroupError(UsageError):
    """`group=` is needed, or names nothing."""


def _listed(names: Sequence[str]) -> str:
    most = MAX_CHOICES_SHOWN
    more = f" and {len(names) - most} more" if len(names) > most else ""
    return ", ".join(map(repr, names[:most])) + more


def _by_name(wanted: str, names: Mapping[Match, str]) -> list[tuple[Match, str]]:
    """The match with the longest name that `wanted` starts with, and the rest of `wanted`."""
    rests = ((found, _after(wanted, name)) for found, name in names.items() if name)
    hits = [(found, rest) for found, rest in rests if rest is not None]
    return sorted(hits, key=lambda hit: len(hit[1]))[:1]


def _by_end_of_path(wanted: str, matches: Sequence[Match]) -> list[tuple[Match, str]]:
    """The matches whose path ends with the start of `wanted`, each with the rest of `wanted`."""
    hits = []
    for found in matches:
        parts = found.path.split("/")
        rests = (_after(wanted, "/".join(parts[start:])) for start in range(len(parts)))
        if found.path and (rest := next((r for r in rests if r is not None), None)) is not None:
            hits.append((found, rest))
    return hits


def _join(*parts: str) -> str:
    return "/".join(filter(None, parts))


def _after(path: str, prefix: str) -> str | None:
    """What follows `prefix` in `path`, or None if `path` does not start with those folders."""
    if not prefix or path == prefix:
        return path[len(prefix) :]
    return path[len(prefix) + 1 :] if path.startswith(prefix + "/") else None


def _follow(handle: DatasetHandle, path: str) -> Choice | None:
    if not path:
        return handle, None
    for name, child in handle.children().items():
        if (rest := _after(path, name)) is not None and (match := _follow(child, rest)):
            return match
    rest = _after(path, "uns")
    return None if rest is None else (handle, rest)


def descend(name: str, handle: DatasetHandle) -> Iterator[tuple[str, DatasetHandle]]:
    yield name, handle
    for child_name, child in handle.children().items():
        found = []
        with skipping(handle.label, child_name):
            found = list(descend(_join(name, child_name), child))
        yield from found


def open_content(
    source: Source, format: str | None = None, *, group: str | None = None, **options: Any
) -> Content:
    """Open a source that is embedded in another, through whichever plugin reads it.

    In the result the labels are NumPy arrays, `X` is an `Array` or None, the slots are dicts of
    `Array` (or of dicts, for tables), and each of `groups` is a function that gives the same.
    """
    handle, _ = Catalog(source, None, format, options).choose(group)
    return handle.elements.evaluated_content()
