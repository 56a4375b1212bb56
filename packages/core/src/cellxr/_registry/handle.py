"""A reference to one dataset that pickles without data, and reopens its source on demand."""

from __future__ import annotations

import uuid
import weakref
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, TypeVar

from cellxr._array.array import Array
from cellxr._base.cache import Cache
from cellxr._base.errors import ChangedError, FormatError, blaming
from cellxr._base.report import Report, collecting
from cellxr._model.content import Content, Contents, evaluated
from cellxr._model.elements import Elements, opening
from cellxr._model.variables import Address, array_at
from cellxr._registry.discovery import Match
from cellxr._registry.format import Format, check_options
from cellxr._source.source import Source

if TYPE_CHECKING:
    from cellxr._source.locate import Location

T = TypeVar("T")
_alive: weakref.WeakValueDictionary[str, OpenedSource] = weakref.WeakValueDictionary()
#: A worker unpickles the same dataset for task after task, and should open it once.
_recently_unpickled = Cache(capacity=32)


class OpenedSource:
    """A source as opened by one format."""

    def __init__(
        self,
        location: Location | None,
        format: Format,
        options: Mapping[str, Any],
        label: str,
        token: str,
    ) -> None:
        self.location, self.format, self.options = location, format, options
        self.label, self.token = label, token
        #: The names of the dask arrays that read it.
        self.dask_names: set[str] = set()
        self._cache = Cache()
        _alive[token] = self

    @classmethod
    def of(
        cls, location: Location | None, found: Match, options: Mapping[str, Any]
    ) -> OpenedSource:
        check_options(found.format, options)
        if location is not None:
            location = replace(
                location, members=(*location.members, *found.members), lookup_error=None
            )
        opened = cls(location, found.format, options, found.source.label, uuid.uuid4().hex)
        opened._cache.put("source", found.source)
        return opened

    @property
    def source(self) -> Source:
        def reopen() -> Source:
            assert self.location is not None
            return self.location.source()

        return self._cache.get("source", reopen)

    @property
    def contents(self) -> Contents:
        def describe() -> Contents:
            contents = self.format.open(self.source, **self.options)
            if not isinstance(contents, Content | Mapping) or not contents:
                raise FormatError(f"the {self.format.name} plugin found no dataset in it")
            return contents

        with opening(self.label):
            return self._cache.get("contents", describe)

    def elements(self, path: tuple[str, ...]) -> Elements:
        """`path` names one of several datasets ("" if there is but one), then groups within."""
        if len(path) > 1:
            return self.elements(path[:-1]).group(path[-1])

        def make() -> Elements:
            contents = self.contents
            content = contents if isinstance(contents, Content) else evaluated(contents[path[0]])
            return Elements(content, self.source)

        with opening(self.label, path[0] or None):
            return self._cache.get(path, make)

    def release(self) -> None:
        """Drop caches and temporary files. Whatever is read later opens the source again."""
        self._cache.clear()
        if self.location is not None:
            self.location.release()

    def __reduce__(self) -> tuple[Any, ...]:
        return _revive, (self.location, self.format, self.options, self.label, self.token)


def sources_with_dask_names(names: set[str]) -> list[OpenedSource]:
    return [source for source in list(_alive.values()) if source.dask_names & names]


def _revive(*state: Any) -> OpenedSource:
    return _alive.get(state[-1]) or _recently_unpickled.get(state[-1], lambda: OpenedSource(*state))


@dataclass(frozen=True)
class DatasetHandle:
    opened: OpenedSource
    path: tuple[str, ...]

    @property
    def label(self) -> str:
        return self.opened.label

    @property
    def elements(self) -> Elements:
        return self.opened.elements(self.path)

    def children(self) -> dict[str, DatasetHandle]:
        names = self.elements.mapping("groups")
        return {name: DatasetHandle(self.opened, (*self.path, name)) for name in names}

    def array(self, address: Address, sparse: bool | None) -> Array:
        # The warnings were given when the dataset was first opened.
        with collecting(Report(self.label)):
            array = array_at(self.elements, address, sparse)
        if array is None:
            raise ChangedError("is no longer there", file=self.label, element=address.name)
        return array

    def guarded(self, element: str, read: Callable[[], T]) -> T:
        """Run `read`, naming the source in its errors and making sure that it has not changed."""
        with blaming(self.label, element):
            location = self.opened.location
            return read() if location is None else location.while_unchanged(read)

    def close(self) -> None:
        self.opened.release()

    def __deepcopy__(self, memo: object) -> DatasetHandle:
        return self

    def __dask_tokenize__(self) -> object:
        return self.opened.token, self.path

    def __repr__(self) -> str:
        return f"<{self.opened.format.name} dataset in {self.label!r}>"
