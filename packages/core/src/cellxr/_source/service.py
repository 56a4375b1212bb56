"""A kind of remote storage: ranged requests through a shared client, with a pace and retries."""

from __future__ import annotations

import asyncio
import math
import os
import random
import re
import threading
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from concurrent.futures import Future
from typing import Any, TypeVar

import fsspec
from fsspec.asyn import get_loop
from fsspec.utils import tokenize

from cellxr._base.cache import Cache
from cellxr._base.errors import CredentialsError, NotFoundError, SourceError, redact
from cellxr._base.settings import settings
from cellxr._source.folder import Listing
from cellxr._source.pace import Pace, backoff, pace_of, waiting_time
from cellxr._source.reply import BusyError, Reply, TransientError, Version

T = TypeVar("T")
_SECRET_NAME = re.compile("key|secret|token|pass|auth|credential|connection|cookie", re.I)
_CLIENT_VARIABLE = re.compile(r"^(AWS|AZURE|GOOGLE|HF|STORAGE)_|_(PROXY|CA_BUNDLE)$", re.I)
_clients = Cache(capacity=32)


class Service:
    """Subclasses make one attempt at a request; `with_retries` repeats it.

    Each source has its own, but those with equal options share a client and its connections.
    """

    #: Whether every reply says which version of the object it came from.
    replies_carry_version = True
    #: Unwanted bytes that are worth fetching to save a request, even where there is no limit.
    bytes_per_request = 0
    #: Whether one address may lead to several servers, whose ETags differ for the same bytes.
    may_have_mirrors = False

    def __init__(self, protocol: str, options: Mapping[str, Any], host: str) -> None:
        self.protocol, self.options, self.host = protocol, dict(options), host
        # The token includes the environment, so that changed credentials get a new client.
        variables = {name: os.environ[name] for name in filter(_CLIENT_VARIABLE.search, os.environ)}
        self._client_token = tokenize(sorted(self.options.items()), variables, fsspec.config.conf)

    def _connect(self) -> Any:
        raise NotImplementedError

    async def get(self, client: Any, path: str, start: int, stop: int | None) -> Reply:
        """The bytes in a range, cut at the end of the object. `(-n, None)` is its last n."""
        raise NotImplementedError

    async def get_from_mirror(
        self, client: Any, path: str, start: int, stop: int | None, version: Version
    ) -> Reply | None:
        """Like `get`, from another server if possible. None if that does not have `version`."""
        raise NotImplementedError

    async def _get_tail_by_size(self, client: Any, path: str, length: int) -> Reply:
        """For a server that takes no range counted from the end."""
        first = await self.get(client, path, 0, 1)
        assert first.version is not None
        if (size := first.version.size) == len(first.data):
            return first
        reply = await self.get(client, path, max(0, size - length), size)
        if reply.version is None or reply.version.size != size:
            raise TransientError("its size changed between two requests")
        return reply

    async def version(self, client: Any, path: str) -> Version:
        """For a service whose replies carry no version."""
        raise NotImplementedError

    async def list(self, client: Any, path: str) -> Listing | None:
        raise NotImplementedError

    def is_folder(self, path: str) -> bool:
        """Whether the path itself says so."""
        return not path or path.endswith("/")

    def is_file(self, path: str) -> bool:
        """Whether the path itself says so."""
        return False

    def label(self, path: str) -> str:
        return redact(f"{self.protocol}://{path.lstrip('/')}".rstrip("/"))

    def name(self, path: str) -> str:
        return path.rstrip("/").rpartition("/")[2]

    def child(self, path: str, name: str) -> str:
        return f"{path.rstrip('/')}/{name}" if path else name

    def parent(self, path: str) -> str:
        return path.rstrip("/").rpartition("/")[0]

    @property
    def pace(self) -> Pace:
        return pace_of(self.host)

    @property
    def connections(self) -> int:
        """The most requests in flight to the host."""
        return settings.concurrency

    @property
    def client(self) -> Any:
        """Made again after a fork or a change of settings. Not for use on the event loop."""
        return _clients.get(self._client_key(), self._connect)

    def _client_key(self) -> tuple[Any, ...]:
        limits = settings.concurrency, settings.timeout
        return type(self), self.protocol, self._client_token, os.getpid(), limits

    def _renewed(self, client: Any) -> Any:
        """A new client in place of `client`, which looks for credentials afresh."""
        _clients.discard(self._client_key(), client)
        return self.client

    def start(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(work, get_loop())

    async def with_retries(
        self,
        client: Any,
        path: str,
        attempt: Callable[[Any], Awaitable[T]],
        check: Callable[[], None] = lambda: None,
    ) -> T:
        """Call `attempt(client)` at the host's pace, until it succeeds or `check` raises."""
        try:
            try:
                return await self._repeat(client, attempt, check)
            except CredentialsError as refusal:
                try:
                    client = await in_thread(self._renewed, client)
                except Exception:
                    raise refusal from None
            return await self._repeat(client, attempt, check)
        except SourceError as error:
            error.file = error.file or self.label(path)
            error.problem = self.redact_secrets(error.problem)
            # The library's exceptions quote signed URLs, so none of them is passed on.
            error.__context__ = error.__cause__ = None
            raise

    async def _repeat(
        self, client: Any, attempt: Callable[[Any], Awaitable[T]], check: Callable[[], None]
    ) -> T:
        pace, waited, failures, previous = self.pace, waiting_time(), 0, math.inf
        while True:
            async with pace.slots(self.connections):
                sent = await pace.turn(waited, check)
                try:
                    answer = await attempt(client)
                except NotFoundError:
                    pace.note_served(sent)
                    raise
                except TransientError as error:
                    failure = error
                else:
                    pace.note_served(sent)
                    return answer
            is_limit = False
            if isinstance(failure, BusyError):
                pace.note_refusal(sent, failure.wait, may_be_chance=failure.may_be_fault)
                # If we are already slowed down and other requests succeed, a 503 is the rate limit
                # at work, and does not use up a retry.
                others_pass = pace.bytes_per_request > 0 and pace.last_served > previous
                is_limit = not failure.may_be_fault or others_pass
            previous = sent
            if is_limit:
                continue
            if (failures := failures + 1) > settings.retries:
                raise SourceError(
                    f"could not be read in {failures} tries ({failure})",
                    remedy="Check the connection and the server, or raise `retries` or `timeout`.",
                )
            await asyncio.sleep(backoff(failures) * random.uniform(1, 1.5))

    def redact_secrets(self, text: str) -> str:
        for secret in _secrets(self.options):
            text = text.replace(secret, "***")
        return redact(text)


def _secrets(options: Mapping[str, Any]) -> list[str]:
    found = []
    for key, value in options.items():
        if isinstance(value, Mapping):
            found += _secrets(value)
        elif isinstance(value, str) and len(value) > 3 and _SECRET_NAME.search(str(key)):
            found.append(value)
    return found


def in_thread(function: Callable[..., T], *args: Any) -> Awaitable[T]:
    """Call `function` on a daemon thread, so that a stalled call cannot keep the process alive."""
    future: Future[T] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(function(*args))
            except Exception as error:
                future.set_exception(error)

    threading.Thread(target=run, name="cellxr-io", daemon=True).start()
    return asyncio.wrap_future(future)


def listing_of(entries: Any, path: str) -> Listing:
    """A listing made of the entries that fsspec's `ls` gives for `path`."""
    files: set[str] = set()
    folders: set[str] = set()
    for entry in entries:
        full = entry["name"].strip("/")
        if full != path.strip("/"):
            (folders if entry["type"] == "directory" else files).add(full.rpartition("/")[2])
    return Listing(sorted(files), sorted(folders))
