"""Where a source is, so that it can be checked for changes and opened again in another process."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, TypeVar

from cellxr._base.threads import concurrently, nothing_remote
from cellxr._source.internal import internal
from cellxr._source.pace import one_read
from cellxr._source.remote import RemoteFile
from cellxr._source.resolve import Resolved, resolve
from cellxr._source.source import Source, unpack

T = TypeVar("T")


class Location(Resolved):
    """The way to a source. It pickles without data, and remembers the version that was opened."""

    def source(self) -> Source:
        return unpack(self)

    def while_unchanged(self, read: Callable[[], T]) -> T:
        """Run `read`, and raise if the source is no longer the one that was opened."""
        with one_read():
            return self._checked(read)

    def _checked(self, read: Callable[[], T]) -> T:
        place = internal(self.place)
        if isinstance(place, RemoteFile):
            reply_count = place.reply_count
            values = read()
            if place.reply_count == reply_count:  # all was cached, so no reply showed the version
                place.check_unchanged()
            return values
        if place.is_remote:  # reading one file of a folder does not check the others
            tasks: list[Callable[[], Any]] = [place.check_unchanged, read]
            return concurrently(lambda task: task(), tasks)[1]
        place.check_unchanged()
        token = nothing_remote.set(True)
        try:
            values = read()
        finally:
            nothing_remote.reset(token)
        place.check_unchanged()
        return values

    def release(self) -> None:
        internal(self.place).release()
        if self.parent is not None:
            internal(self.parent).release()


def locate(given: Any, storage_options: Mapping[str, Any] | None = None) -> Source:
    return location_of(given, storage_options).source()


def location_of(given: Any, storage_options: Mapping[str, Any] | None = None) -> Location:
    return Location(**vars(resolve(given, storage_options)))
