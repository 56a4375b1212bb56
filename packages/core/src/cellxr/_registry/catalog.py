"""All the datasets in a source, and the choice of one by `group=`."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any

from cellxr._base.errors import UsageError, blaming
from cellxr._base.report import skipping
from cellxr._model.content import Content
from cellxr._registry.discovery import find_datasets, short_names
from cellxr._registry.format import with_storage_options
from cellxr._registry.handle import DatasetHandle, OpenedSource
from cellxr._source.source import Source

if TYPE_CHECKING:
    from cellxr._source.locate import Location

MAX_CHOICES_SHOWN = 50


class Catalog:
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
            self.found = find_datasets(source, format)
        self._names = short_names(self.found)
        self._location, self._options = location, options
        self._storage_options = storage_options
        self._opened: dict[int, OpenedSource] = {}

    @classmethod
    def of(
        cls,
        given: Any,
        format: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        options: Mapping[str, Any] | None = None,
    ) -> Catalog:
        from cellxr._source.locate import location_of

        location = location_of(given, storage_options)
        with blaming(location.place.label):
            source = location.source()
        forced = None if format == "cellxr" else format
        return cls(source, location, forced, options or {}, storage_options)

    def _top_level_datasets(self, number: int) -> dict[str, DatasetHandle]:
        """The datasets that one file or folder holds, by their names within it."""
        if number not in self._opened:
            found = self.found[number]
            options = with_storage_options(found.format, self._options, self._storage_options)
            self._opened[number] = OpenedSource.of(self._location, found, options)
        opened = self._opened[number]
        names = [""] if isinstance(opened.contents, Content) else list(opened.contents)
        return {name: DatasetHandle(opened, (name,)) for name in names}

    def datasets(self) -> dict[str, DatasetHandle]:
        """Every dataset by its `group=` name, parents first. A lone one is called ""."""
        handles: dict[str, DatasetHandle] = {}
        for number, prefix in enumerate(self._names):
            if len(self.found) == 1:
                handles |= self._walk(number, prefix)
            else:
                with skipping(self.label, prefix):
                    handles |= self._walk(number, prefix)
        return handles

    def _walk(self, number: int, prefix: str) -> dict[str, DatasetHandle]:
        datasets = self._top_level_datasets(number)
        return {
            name: handle
            for top, root in datasets.items()
            for name, handle in descend(_join(prefix, top if len(datasets) > 1 else ""), root)
        }

    def choose(self, group: str | None) -> tuple[DatasetHandle, str | None]:
        """The dataset that `group` names, and the path in its `uns` if it leads on into that."""
        wanted = (group or "").strip("/")
        matches = [
            match
            for number, rest in self._candidates(wanted)
            if (match := self._within(number, rest)) is not None
        ]
        if len(matches) == 1:
            return matches[0]
        raise self._needs_choice(wanted)

    def _candidates(self, wanted: str) -> Iterator[tuple[int, str]]:
        """Each file or folder that `wanted` may lead to, and the rest of the way within it."""
        exact = [(n, _after(wanted, name)) for n, name in enumerate(self._names) if name]
        if hits := [(number, rest) for number, rest in exact if rest is not None]:
            yield max(hits, key=lambda hit: len(self._names[hit[0]]))
            return
        for number, found in enumerate(self.found):
            if len(self.found) == 1 and self._within(0, wanted) is not None:
                yield 0, wanted
                return
            parts = found.path.split("/")
            rests = (_after(wanted, "/".join(parts[start:])) for start in range(len(parts)))
            if found.path and (rest := next((r for r in rests if r is not None), None)) is not None:
                yield number, rest

    def _within(self, number: int, wanted: str) -> tuple[DatasetHandle, str | None] | None:
        datasets = self._top_level_datasets(number)
        starts = [(handle, _after(wanted, name)) for name, handle in datasets.items()]
        starts.sort(key=lambda start: len(start[1] or ""))
        if len(datasets) == 1:
            starts.append((next(iter(datasets.values())), wanted))
        found = (_follow(handle, rest) for handle, rest in starts if rest is not None)
        return next((match for match in found if match is not None), None)

    def _needs_choice(self, wanted: str) -> UsageError:
        # Opening many files only to list them would be slow; a second error leads further.
        is_one_of_many = len(self.found) > 1 and not list(self._candidates(wanted))
        names = self._names if is_one_of_many else [name for name in self.datasets() if name]
        shown = ", ".join(repr(name) for name in names[:MAX_CHOICES_SHOWN])
        more = (
            f" and {len(names) - MAX_CHOICES_SHOWN} more" if len(names) > MAX_CHOICES_SHOWN else ""
        )
        problem = f"has no single group {wanted!r}" if wanted else f"holds {len(names)} datasets"
        remedy = f"Choose one with group=: {shown}{more}." if names else "Leave out group=."
        return GroupError(problem, file=self.label, remedy=remedy)


class GroupError(UsageError):
    """`group=` is needed, or names nothing."""


def _join(*parts: str) -> str:
    return "/".join(filter(None, parts))


def _after(path: str, prefix: str) -> str | None:
    """What follows `prefix` in `path`, or None if `path` does not start with those folders."""
    if not prefix or path == prefix:
        return path[len(prefix) :]
    return path[len(prefix) + 1 :] if path.startswith(prefix + "/") else None


def _follow(handle: DatasetHandle, path: str) -> tuple[DatasetHandle, str | None] | None:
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
