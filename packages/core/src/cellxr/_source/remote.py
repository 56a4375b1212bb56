"""Files and folders behind a service, each file pinned to the version that was first seen."""

from __future__ import annotations

import time
from concurrent.futures import Future
from functools import partial
from typing import Any

from cellxr._base.cache import Cache
from cellxr._base.errors import ChangedError, NotFoundError, RefusedError
from cellxr._base.report import warn
from cellxr._base.threads import result
from cellxr._source.fetch import reading_structure
from cellxr._source.file import BaseFile, Buffer
from cellxr._source.folder import BaseFolder, Listing
from cellxr._source.read_ahead import ReadAhead
from cellxr._source.service import Reply, Service, Version

#: Small reads fetch a whole page: it costs little more, and the next read is often nearby.
PAGE_BYTES = 32 << 10
CACHED_PAGES = 512
LARGEST_CACHED_READ = 4 * PAGE_BYTES
SMALL_FILE_BYTES = 32 * PAGE_BYTES
_WARN_ABOVE_BYTES = 32 << 20


class OpeningTime:
    """When a folder was first read, by the server's clock."""

    value: float | None = None


class RemoteFile(BaseFile):
    def __init__(self, service: Service, path: str, opened: OpeningTime | None = None) -> None:
        super().__init__(service.label(path), service.name(path), is_remote=True)
        self.service, self.path, self._opened = service, path, opened
        self._version: Version | None = None
        self._pages = Cache(CACHED_PAGES)
        #: The whole object, if the server ignores ranges.
        self._download = Cache()
        self._ignores_ranges = False
        #: Whether the cache was just filled for the next read. Later reads ask the server again.
        self._is_fresh = False
        #: A worker's copy is opened for one element, so most of the structure is of no use to it.
        self._is_unpickled = False
        self.reply_count = 0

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
            self._memo.get("read ahead", lambda: ReadAhead(self.size, size, self._send))

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__ | {"_is_unpickled": True}

    @property
    def _read_ahead(self) -> ReadAhead | None:
        return self._memo.peek("read ahead") if reading_structure.get() else None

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
            whole = self._download.get("whole", lambda: result(self._send(0, 1 << 62)))
            return _ready(whole[start:stop])
        is_fresh, self._is_fresh = self._is_fresh, False
        if (is_fresh or reading_structure.get()) and stop - start <= SMALL_FILE_BYTES:
            numbers = range(start // PAGE_BYTES, (stop - 1) // PAGE_BYTES + 1)
            if all(self._pages.peek(number) is not None for number in numbers):
                return _ready(self._read_pages(start, stop))
        prefetched = self._from_read_ahead(start, stop)
        return self._send(start, stop) if prefetched is None else _ready(prefetched)

    def _send(self, start: int, stop: int | None) -> Future[Buffer]:
        return self.service.start(self._get(self.service.fs, start, stop))

    async def _get(self, fs: Any, start: int, stop: int | None) -> Buffer:
        service = self.service
        if not service.replies_carry_version:
            if self._version is None:
                await self._refresh(fs)
            assert stop is not None
            if (stop := min(stop, self.size)) <= start:
                return b""
        try:
            reply = await self._with_retries(fs, partial(service.get, fs, self.path, start, stop))
        except OSError:
            if not service.replies_carry_version:
                await self._refresh(fs)  # raises if the cause is that the object was replaced
            raise
        self.reply_count += 1
        if reply.version is not None:
            self._pin(reply.version, reply.now)
        if stop is None:
            start, stop = max(0, self.size + start), self.size
        if len(reply.data) == self.size > stop - start:
            self._keep_whole(reply)
        return memoryview(reply.data)[max(0, start - reply.start) : max(0, stop - reply.start)]

    def _keep_whole(self, reply: Reply) -> None:
        self._download.put("whole", memoryview(reply.data))
        self._ignores_ranges = True

    async def _with_retries(self, fs: Any, attempt: Any) -> Any:
        try:
            return await self.service.with_retries(fs, self.path, attempt)
        except NotFoundError:
            if self._version is None:
                raise
            raise ChangedError("was removed after it was opened", file=self.label) from None

    async def _refresh(self, fs: Any) -> None:
        version = await self._with_retries(fs, partial(self.service.version, fs, self.path))
        self._pin(version, None if self.service.replies_carry_version else time.time())

    def _pin(self, version: Version, now: float | None) -> None:
        if self._version is not None:
            if version.differs_from(self._version):
                raise ChangedError("has changed since it was opened", file=self.label)
            return
        if self._opened is not None and now is not None:
            if self._opened.value is None:
                self._opened.value = now
            # Times come in whole seconds, and some servers give "now" for every file.
            elif version.modified and self._opened.value + 1 < version.modified < now:
                raise ChangedError("was written after the dataset was opened", file=self.label)
        self._version = version

    @property
    def needs_check_after_reading(self) -> bool:
        return self._version is not None and not self.service.replies_carry_version

    def check_unchanged(self) -> None:
        if not self._ignores_ranges:
            result(self.service.start(self._refresh(self.service.fs)))

    def release(self) -> None:
        super().release()
        self._pages.clear()
        self._download.clear()

    def warn_if_downloaded(self) -> None:
        if self._ignores_ranges and self.size > _WARN_ABOVE_BYTES:
            message = f"the server ignores ranges, so all {self.size / 1e6:,.0f} MB were downloaded"
            warn(self.label, "", message)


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
        service, fs = self.service, self.service.fs
        full = service.child(self.path, path) if path else self.path
        try:
            listing = service.with_retries(fs, full, partial(service.list, fs, full))
            return result(service.start(listing))
        except RefusedError:
            return None

    def _may_hide_absence(self, path: str) -> bool:
        # S3, and HTTP in front of it, answer 403 for a missing key to those who may not list.
        parent, _, name = path.rpartition("/")
        listing = self.list(parent)
        return listing is None or name not in listing.files
