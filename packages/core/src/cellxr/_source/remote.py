"""Files and folders behind a service, each file pinned to the version that was first seen."""

from __future__ import annotations

import asyncio
import math
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar

from cellxr._base.cache import Cache
from cellxr._base.errors import ChangedError, CredentialsError, NotFoundError, RefusedError
from cellxr._base.report import warn
from cellxr._base.threads import result
from cellxr._source.fetch import reading_structure
from cellxr._source.file import BaseFile, Buffer, BufferFile
from cellxr._source.folder import BaseFolder, Listing
from cellxr._source.merging import RangeQueue
from cellxr._source.read_ahead import ReadAhead
from cellxr._source.reply import Reply, Version
from cellxr._source.service import Service, in_thread
from cellxr._source.spool import Spool

T = TypeVar("T")
#: Small reads fetch a whole page: it costs little more, and the next read is often nearby.
PAGE_BYTES = 32 << 10
CACHED_PAGES = 512
LARGEST_CACHED_READ = 4 * PAGE_BYTES
SMALL_FILE_BYTES = 32 * PAGE_BYTES
_WARN_ABOVE_BYTES = 32 << 20
_WHOLE = 1 << 62
#: Requests for one range, to reach again the mirror whose version was opened.
MIRROR_TRIES = 24
_MIRROR_REMEDY = (
    "Open it again to read the new version. If it is unchanged, the host's mirrors disagree: "
    "download the file."
)


class OpeningTime:
    """When a folder was first read: by the server's clock if it tells the time, else by ours."""

    def __init__(self) -> None:
        self._value: float | None = None

    def is_before(self, modified: float | None, server_time: float | None) -> bool:
        """Whether a file that was just seen was written after the folder was opened."""
        now = server_time or time.time()
        if self._value is None:
            # A date in the future means that another clock dates the files: ignore their dates.
            self._value = math.inf if modified and modified > now + 1 else now
        # Times come in whole seconds, and some servers give "now" for every file.
        return modified is not None and self._value + 1 < modified < now


class RemoteFile(BaseFile):
    def __init__(self, service: Service, path: str, opened: OpeningTime | None = None) -> None:
        super().__init__(service.label(path), service.name(path), is_remote=True)
        self.service, self.path, self._opened = service, path, opened
        self._version: Version | None = None
        self._pages = Cache(CACHED_PAGES, is_for_opening=True)
        self._opening = Cache(is_for_opening=True)
        #: The whole object, if the server ignores ranges.
        self._download = Cache()
        self._ignores_ranges = False
        #: Whether the cache was just filled for the next read. Later reads ask the server again.
        self._is_fresh = False
        #: A copy in a worker process reads a single element, so it does not read ahead.
        self._is_unpickled = False
        self.reply_count = 0
        #: The name under which the server offers the file, if it gives one.
        self.offered_name: str | None = None
        self._has_mirrors = False
        #: Queues and locks of the event loop. They are not pickled or used after a fork.
        self._loop_state = Cache()

    @property
    def size(self) -> int:
        if self._version is None:
            self.read_range(0, 1)
        assert self._version is not None
        return self._version.size

    def read_range(self, start: int, stop: int) -> bytes:
        if self._version is not None:
            stop = min(stop, self._version.size)
        if stop <= start:
            return b""
        if stop - start > LARGEST_CACHED_READ or self._ignores_ranges:
            return bytes(result(self.request(start, stop)))
        return self._read_pages(start, stop)

    def _read_pages(self, start: int, stop: int) -> bytes:
        first, last = start // PAGE_BYTES, (stop - 1) // PAGE_BYTES
        pages = []
        for number in range(first, last + 1):
            pages.append(self._pages.get(number, partial(self._load, number, last)))
            if (number + 1) * PAGE_BYTES >= self.size:
                break
        return b"".join(pages)[start - first * PAGE_BYTES : stop - first * PAGE_BYTES]

    def _load(self, first: int, last: int) -> bytes:
        """Return the first of these pages, and cache the others from the same request."""
        start, stop = first * PAGE_BYTES, (last + 1) * PAGE_BYTES
        if (data := self._from_read_ahead(start, stop)) is None and (ahead := self._read_ahead):
            ahead.note_miss(start)
            data = self._from_read_ahead(start, stop)
        if data is None:
            data = bytes(result(self._send(start, stop)))
        for step in range(1, -(-len(data) // PAGE_BYTES)):
            self._pages.put(first + step, data[step * PAGE_BYTES : (step + 1) * PAGE_BYTES])
        return data[:PAGE_BYTES]

    def enable_read_ahead(self, size: int) -> None:
        if not self._is_unpickled:
            self._opening.get("read ahead", lambda: ReadAhead(self.size, size, self._send))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_is_unpickled": True}

    @property
    def _read_ahead(self) -> ReadAhead | None:
        return self._opening.peek("read ahead") if reading_structure.get() else None

    def _from_read_ahead(self, start: int, stop: int) -> bytes | None:
        return ahead.get(start, stop) if (ahead := self._read_ahead) else None

    def check_exists(self, *, is_small: bool) -> None:
        if is_small and self._version is None:
            self._read_pages(0, SMALL_FILE_BYTES)
            self._is_fresh = True
        self.head(1)

    def tail(self, size: int) -> bytes:
        if self._version is None and self.service.replies_carry_version and size > 0:
            # A small file then needs no second request.
            data = bytes(result(self._send(-max(size, PAGE_BYTES), None)))
            if len(data) == self.size <= PAGE_BYTES:
                self._pages.put(0, data)
                self._is_fresh = True
            return data[-size:]
        return super().tail(size)

    def request(self, start: int, stop: int) -> Future[Buffer]:
        if stop <= start:
            return _ready(b"")
        if self._ignores_ranges:
            # The server sends the whole object for any range, so download it only once.
            whole = self._download.get("whole", lambda: result(self._send(0, _WHOLE)))
            return _ready(whole[start:stop])
        is_fresh, self._is_fresh = self._is_fresh, False
        if (is_fresh or reading_structure.get()) and stop - start <= SMALL_FILE_BYTES:
            numbers = range(start // PAGE_BYTES, (stop - 1) // PAGE_BYTES + 1)
            if all(self._pages.peek(number) is not None for number in numbers):
                return _ready(self._read_pages(start, stop))
        prefetched = self._from_read_ahead(start, stop)
        return self._send(start, stop) if prefetched is None else _ready(prefetched)

    def _send(self, start: int, stop: int | None, *, must_ask: bool = False) -> Future[Buffer]:
        return self.service.start(self._get(self.service.client, start, stop, must_ask))

    async def _get(self, client: Any, start: int, stop: int | None, must_ask: bool) -> Buffer:
        service = self.service
        if not service.replies_carry_version:
            if self._version is None:
                await self._refresh(client)
            assert stop is not None
            if (stop := min(stop, self.size)) <= start:
                return b""
        try:
            with self._noticing_removal():
                reply = await self._reply(client, start, stop, must_ask)
        except OSError:
            if not service.replies_carry_version:
                await self._refresh(client)  # raises if the cause is that the object was replaced
            raise
        self.reply_count += not reply.is_kept
        self.offered_name = reply.name
        if reply.version is not None:
            self._pin(reply.version, reply.now)
        if stop is None:
            start, stop = max(0, self.size + start), self.size
        return memoryview(reply.data)[max(0, start - reply.start) : max(0, stop - reply.start)]

    async def _reply(self, client: Any, start: int, stop: int | None, must_ask: bool) -> Reply:
        service, path = self.service, self.path
        if stop is None:
            attempt = partial(self._attempt, start=start, stop=None)
            reply = await service.with_retries(client, path, attempt)
        else:
            queue = self._on_loop("queue", lambda: RangeQueue(service, path, self._attempt))
            reply = await queue.get(client, start, stop, must_ask=must_ask)
        if not self._may_be_from_mirror(reply):
            return reply
        # The reply names another version: it came from a mirror, or the file has changed. We cannot
        # tell which, so ask again until a server has the version that was opened. Until that has
        # worked once, only one range tries at a time, in case the file has changed.
        async with nullcontext() if self._has_mirrors else self._on_loop("search", asyncio.Lock):
            assert self._version is not None
            again = partial(
                service.get_from_mirror, path=path, start=start, stop=stop, version=self._version
            )
            for _ in range(MIRROR_TRIES):
                other = await service.with_retries(client, path, again)
                if other and other.version and not other.version.differs_from(self._version):
                    self._has_mirrors = True
                    return other
        raise ChangedError(
            "has changed since it was opened", file=self.label, remedy=_MIRROR_REMEDY
        )

    def _on_loop(self, name: str, make: Callable[[], T]) -> T:
        return self._loop_state.get((name, asyncio.get_running_loop()), make)

    def _may_be_from_mirror(self, reply: Reply) -> bool:
        pinned, found = self._version, reply.version
        if pinned is None or found is None or not self.service.may_have_mirrors:
            return False
        is_proven = pinned.size != found.size or None not in (pinned.checksum, found.checksum)
        return not is_proven and found.differs_from(pinned)

    async def _attempt(self, client: Any, start: int, stop: int | None) -> Reply:
        reply = await self.service.get(client, self.path, start, stop)
        if reply.version is None:
            return reply
        if start > 0 and not len(reply.data) and (self._version is None or self._ignores_ranges):
            # An empty reply may mean that the object is stored gzipped, and so is shorter than its
            # content. Only a reply with data says so.
            first = await self.service.get(client, self.path, 0, 1)
            reply = first if first.is_gzipped else reply
        assert reply.version is not None
        # The bytes of a .gz file are wanted as they are, whatever the server calls their encoding.
        is_encoded = reply.is_gzipped and not self.name.endswith((".gz", ".tgz"))
        if is_encoded:
            if len(reply.data) != reply.version.size:
                reply = await self.service.get(client, self.path, 0, _WHOLE)
            reply = await in_thread(_decoded, reply, self.label)
        assert reply.version is not None
        asked = -start if stop is None else stop - start
        if len(reply.data) == reply.version.size and (is_encoded or len(reply.data) > asked):
            self._pin(reply.version, reply.now)
            self._download.put("whole", memoryview(reply.data))
            self._ignores_ranges = True
        return reply

    @contextmanager
    def _noticing_removal(self) -> Iterator[None]:
        try:
            yield
        except NotFoundError:
            if self._version is None:
                raise
            raise ChangedError("was removed after it was opened", file=self.label) from None

    async def _refresh(self, client: Any) -> None:
        attempt = partial(self.service.version, path=self.path)
        with self._noticing_removal():
            self._pin(await self.service.with_retries(client, self.path, attempt), None)

    def _pin(self, version: Version, server_time: float | None) -> None:
        if self._version is not None:
            if version.differs_from(self._version):
                raise ChangedError("has changed since it was opened", file=self.label)
            return
        if self._opened is not None and self._opened.is_before(version.modified, server_time):
            raise ChangedError("was written after the dataset was opened", file=self.label)
        self._version = version

    @property
    def needs_check_after_reading(self) -> bool:
        return self._version is not None and not self.service.replies_carry_version

    def check_unchanged(self) -> None:
        if self._ignores_ranges:
            return
        if self.service.replies_carry_version:
            result(self._send(0, 1, must_ask=True))
        else:
            result(self.service.start(self._refresh(self.service.client)))

    def release(self) -> None:
        super().release()
        self._pages.clear()
        self._opening.clear()
        self._download.clear()

    def warn_if_downloaded(self) -> None:
        if self._ignores_ranges and self.size > _WARN_ABOVE_BYTES:
            message = f"the server ignores ranges, so all {self.size / 1e6:,.0f} MB were downloaded"
            warn(self.label, "", message)


def _decoded(reply: Reply, label: str) -> Reply:
    """The content of a whole object that was sent with "Content-Encoding: gzip"."""
    assert reply.version is not None
    with Spool() as spool:
        for piece in BufferFile(reply.data, label).decompressed().stream():
            spool.write(piece)
        data = spool.finish()
    return reply._replace(data=data, version=reply.version._replace(size=len(data)))


def _ready(data: Buffer) -> Future[Buffer]:
    future: Future[Buffer] = Future()
    future.set_result(data)
    return future


class RemoteFolder(BaseFolder):
    def __init__(self, service: Service, path: str) -> None:
        super().__init__(service.label(path), service.name(path), is_remote=True)
        self.service, self.path, self._opened = service, path, OpeningTime()

    def _file(self, path: str) -> BaseFile:
        return RemoteFile(self.service, self.service.child(self.path, path), self._opened)

    def _list(self, path: str) -> Listing | None:
        service = self.service
        full = service.child(self.path, path) if path else self.path
        try:
            listing = service.with_retries(service.client, full, partial(service.list, path=full))
            return result(service.start(listing))
        except CredentialsError:
            raise
        except RefusedError:
            return None

    def _may_hide_absence(self, path: str) -> bool:
        # S3, and HTTP in front of it, answer 403 for a missing key to those who may not list.
        parent, _, name = path.rpartition("/")
        listing = self.list(parent)
        return listing is None or name not in listing.files
