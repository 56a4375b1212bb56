"""Services that log in and then serve one request at a time on a connection, as FTP does."""

from __future__ import annotations

import weakref
from collections.abc import Callable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from cellxr._base.errors import NotFoundError, SourceError
from cellxr._base.settings import settings
from cellxr._source.folder import Listing
from cellxr._source.reply import Reply, TransientError
from cellxr._source.service import Service, in_thread

T = TypeVar("T")
#: Connections to one host. Public servers allow each client only a few.
MAX_CONNECTIONS = 2


class _Pool:
    """The connections that are logged in and idle. They are closed with the pool."""

    def __init__(self, close: Callable[[Any], None]) -> None:
        self.idle: list[Any] = []
        weakref.finalize(self, _close_all, self.idle, close)


def _close_all(connections: list[Any], close: Callable[[Any], None]) -> None:
    for connection in connections:
        with suppress(Exception):
            close(connection)


class SessionService(Service):
    """Subclasses make blocking calls on a connection, which has a timeout of its own."""

    bytes_per_request = 4 << 20

    def __init__(self, protocol: str, options: Mapping[str, Any]) -> None:
        port = f":{options['port']}" if options.get("port") else ""
        own = {name: value for name, value in options.items() if name != "anon"}
        super().__init__(protocol, own, f"{options.get('host', '')}{port}")

    def _log_in(self) -> Any:
        raise NotImplementedError

    @staticmethod
    def _close(connection: Any) -> None:
        raise NotImplementedError

    def _read(self, connection: Any, path: str, start: int, stop: int | None) -> Reply:
        raise NotImplementedError

    def _list(self, connection: Any, path: str) -> Listing:
        raise NotImplementedError

    def _translate_error(self, error: Exception) -> Exception:
        raise NotImplementedError

    def _connect(self) -> _Pool:
        return _Pool(self._close)

    @property
    def connections(self) -> int:
        return min(MAX_CONNECTIONS, settings.concurrency)

    def label(self, path: str) -> str:
        return super().label(f"{self.host}/{path.lstrip('/')}")

    async def get(self, client: _Pool, path: str, start: int, stop: int | None) -> Reply:
        return await in_thread(self._run, client, self._read, path, start, stop)

    async def list(self, client: _Pool, path: str) -> Listing | None:
        try:
            return await in_thread(self._run, client, self._list, path.rstrip("/") or "/")
        except NotFoundError:
            return Listing([], [])

    def _run(self, pool: _Pool, request: Callable[..., T], *args: Any) -> T:
        while True:
            try:
                connection, was_idle = pool.idle.pop(), True
            except IndexError:
                connection, was_idle = None, False
            try:
                connection = connection or self._log_in()
                answer = request(connection, *args)
            except SourceError:  # a definite answer, so the connection is sound
                if connection is not None:
                    pool.idle.append(connection)
                raise
            except Exception as error:
                _close_all([connection] if connection else [], self._close)
                is_ours = isinstance(error, TransientError)
                failure = error if is_ours else self._translate_error(error)
                # Servers close idle connections, which is no reason to use up a retry.
                if not (was_idle and isinstance(failure, TransientError)):
                    raise failure from None
            else:
                pool.idle.append(connection)
                return answer


def within(size: int, start: int, stop: int | None) -> tuple[int, int]:
    """The part of a range, as `Service.get` takes it, that a file of this size has."""
    return (max(0, size + start), size) if stop is None else (min(start, size), min(stop, size))
