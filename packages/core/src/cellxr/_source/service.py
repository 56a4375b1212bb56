"""An fsspec file system as a service: ranged requests with a cap, a timeout and retries."""

from __future__ import annotations

import asyncio
import os
import random
import re
import time
import weakref
from collections.abc import Awaitable, Callable, Coroutine, Mapping
from concurrent.futures import Future
from email.utils import parsedate_to_datetime
from typing import Any, NamedTuple, TypeVar

from fsspec.asyn import get_loop

from cellxr._base.cache import Cache
from cellxr._base.errors import NotFoundError, RefusedError, SourceError, redact
from cellxr._base.settings import settings
from cellxr._source.file import Buffer
from cellxr._source.folder import Listing

T = TypeVar("T")
FIRST_BACKOFF_SECONDS = 0.1
LONGEST_BACKOFF_SECONDS = 8.0
_TRANSIENT_STATUSES = {408, 429, 500, 502, 503, 504}
_SECRET_NAME = re.compile("key|secret|token|pass|auth|credential|connection|cookie", re.I)
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")


class Version(NamedTuple):
    """What tells one version of an object from another. None is unknown."""

    size: int
    tag: str | None = None
    modified: float | None = None

    def differs_from(self, other: Version) -> bool:
        return any(a != b and None not in (a, b) for a, b in zip(self, other, strict=True))


class Reply(NamedTuple):
    data: Buffer
    #: Where `data` starts in the object.
    start: int
    #: None if the service cannot tell with each reply.
    version: Version | None
    #: The time by the server's clock.
    now: float | None = None


class TransientError(Exception):
    """A request failed, and may succeed if it is made again."""

    def __init__(self, problem: str, retry_after: float = 0) -> None:
        super().__init__(problem)
        self.retry_after = retry_after


class Service:
    """Subclasses make one attempt at a request; `with_retries` repeats it."""

    #: Whether every reply says which version of the object it came from.
    replies_carry_version = True

    def __init__(self, protocol: str, options: Mapping[str, Any]) -> None:
        self.protocol, self.options = protocol, dict(options)
        self._connections = Cache(capacity=2)

    def _connect(self) -> Any:
        raise NotImplementedError

    async def get(self, fs: Any, path: str, start: int, stop: int | None) -> Reply:
        """The bytes in a range, cut at the end of the object. `(-n, None)` is its last n."""
        raise NotImplementedError

    async def version(self, fs: Any, path: str) -> Version:
        version = (await self.get(fs, path, 0, 1)).version
        assert version is not None
        return version

    async def list(self, fs: Any, path: str) -> Listing | None:
        raise NotImplementedError

    def label(self, path: str) -> str:
        return redact(f"{self.protocol}://{path.lstrip('/')}".rstrip("/"))

    def name(self, path: str) -> str:
        return path.rstrip("/").rpartition("/")[2]

    def child(self, path: str, name: str) -> str:
        return f"{path.rstrip('/')}/{name}" if path else name

    def parent(self, path: str) -> str:
        return path.rstrip("/").rpartition("/")[0]

    @property
    def fs(self) -> Any:
        """The file system, made again after a fork or a change of settings."""
        key = (os.getpid(), settings.concurrency, settings.timeout)
        return self._connections.get(key, self._connect)

    def start(self, work: Coroutine[Any, Any, T]) -> Future[T]:
        return asyncio.run_coroutine_threadsafe(work, get_loop())

    async def with_retries(self, fs: Any, path: str, attempt: Callable[[], Awaitable[T]]) -> T:
        tries = 0
        while True:
            tries += 1
            try:
                async with _limiter(fs):
                    return await attempt()
            except TransientError as error:
                problem, retry_after = self.redact_secrets(str(error)), error.retry_after
            except SourceError as error:
                error.file = error.file or self.label(path)
                error.problem = self.redact_secrets(error.problem)
                # The library's exceptions quote signed URLs, so none of them is passed on.
                error.__context__ = error.__cause__ = None
                raise
            if tries > settings.retries:
                raise SourceError(
                    f"could not be read in {tries} tries ({problem})",
                    file=self.label(path),
                    remedy="Check the connection and the server, or raise `retries` or `timeout`.",
                )
            pause = min(FIRST_BACKOFF_SECONDS * 2 ** (tries - 1), LONGEST_BACKOFF_SECONDS)
            pause = max(pause, min(retry_after, settings.timeout))
            await asyncio.sleep(pause * random.uniform(1, 1.5))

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


_limiters: weakref.WeakKeyDictionary[Any, dict[Any, asyncio.Semaphore]] = (
    weakref.WeakKeyDictionary()
)


def _limiter(fs: Any) -> asyncio.Semaphore:
    """The cap on requests that all reads through `fs` share."""
    by_loop, key = _limiters.setdefault(fs, {}), (asyncio.get_running_loop(), settings.concurrency)
    if key not in by_loop:
        by_loop[key] = asyncio.Semaphore(settings.concurrency)
    return by_loop[key]


def error_for_status(
    status: int, detail: str, refusal_remedy: str, headers: Mapping[str, str] | None = None
) -> Exception:
    text = f"HTTP {status} {detail}".strip()
    if status in (404, 410):
        return NotFoundError(f"no such file ({text})")
    if status in (401, 403):
        return RefusedError(f"access was refused ({text})", remedy=refusal_remedy)
    if status in _TRANSIENT_STATUSES:
        return TransientError(text, _seconds_until((headers or {}).get("retry-after", "")))
    return SourceError(f"the server answered {text}", remedy="Check the URL and storage_options.")


def _seconds_until(retry_after: str) -> float:
    """The header holds either seconds or a date."""
    return (
        float(retry_after) if retry_after.isdecimal() else (_time(retry_after) or 0) - time.time()
    )


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".rstrip(": ")


def range_header(start: int, stop: int | None) -> str:
    return f"bytes={start}" if stop is None else f"bytes={start}-{stop - 1}"


def http_reply(data: Buffer, headers: Mapping[str, str], start: int, stop: int | None) -> Reply:
    """Check a body against its headers and against the range asked for.

    Without Content-Range, the server ignored the range and the body is the whole object.
    """
    first, size = 0, len(data)
    if (declared := headers.get("content-range")) is not None:
        if not (match := _CONTENT_RANGE.fullmatch(declared.strip())):
            raise TransientError(f"the reply has the range {declared!r}")
        first, last, size = map(int, match.groups())
        low, high = (max(0, size + start), size) if stop is None else (start, min(stop, size))
        if len(data) != last + 1 - first or not (first <= low and high <= last + 1):
            raise TransientError(f"asked for bytes {low} to {high}, got {len(data)} from {first}")
    tag = headers.get("etag")
    version = Version(size, tag and tag.removeprefix("W/"), _time(headers.get("last-modified")))
    return Reply(data, first, version, _time(headers.get("date")))


def _time(text: str | None) -> float | None:
    try:
        return parsedate_to_datetime(text).timestamp() if text else None
    except ValueError:
        return None


def listing_of(entries: Any, path: str) -> Listing:
    """From the entries that fsspec's `ls` gives for `path`."""
    files: set[str] = set()
    folders: set[str] = set()
    for entry in entries:
        full = entry["name"].strip("/")
        if full != path.strip("/"):
            (folders if entry["type"] == "directory" else files).add(full.rpartition("/")[2])
    return Listing(sorted(files), sorted(folders))
