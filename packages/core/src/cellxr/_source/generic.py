"""Any other fsspec file system: gs://, az://, memory://, caches, a user's own."""

from __future__ import annotations

import asyncio
import threading
from collections.abc import Callable
from concurrent.futures import Future
from contextlib import nullcontext
from datetime import datetime
from typing import Any

from fsspec import AbstractFileSystem

from cellxr._base.errors import NotFoundError, RefusedError, SourceError
from cellxr._base.settings import settings
from cellxr._source.folder import Listing
from cellxr._source.service import (
    Reply,
    Service,
    TransientError,
    Version,
    describe,
    error_for_status,
    listing_of,
)

#: These share one connection or file position between all reads.
_NOT_THREAD_SAFE = {"ftp", "sftp", "ssh", "tar", "libarchive", "blockcache", "cached"}
#: fsspec reports no progress, so the timeout grows with a request's size, at this rate.
_SLOWEST_BYTES_PER_SECOND = 16 << 10
_one_at_a_time = threading.Lock()


class GenericService(Service):
    replies_carry_version = False

    def __init__(self, fs: Any, options: dict[str, Any] | None = None) -> None:
        protocol = fs.protocol if isinstance(fs.protocol, str) else fs.protocol[0]
        super().__init__(protocol, {**getattr(fs, "storage_options", {}), **(options or {})})
        self._fs = fs

    def _connect(self) -> Any:
        return self._fs

    async def get(self, fs: Any, path: str, start: int, stop: int | None) -> Reply:
        assert stop is not None, "the size is asked for first, so no range counts from the end"
        # The default `cat_file` would read megabytes ahead.
        is_default = getattr(type(fs), "cat_file", None) is AbstractFileSystem.cat_file
        extra = {"cache_type": "none"} if is_default and not fs.async_impl else {}
        extra_seconds = (stop - start) / _SLOWEST_BYTES_PER_SECOND
        data = await self._call(fs, "cat_file", path, extra_seconds, start=start, end=stop, **extra)
        if len(data) != stop - start:
            raise TransientError(f"asked for {stop - start} bytes, got {len(data)}")
        return Reply(data, start, None)

    async def version(self, fs: Any, path: str) -> Version:
        fs.invalidate_cache(path)
        info = await self._call(fs, "info", path)
        if info.get("type") == "directory":
            raise NotFoundError("is a folder")
        if info.get("size") is None:
            raise SourceError("its size is unknown", remedy="Download it first.")
        tag = _first(info, "ETag", "etag", "generation", "md5Hash")
        time = _first(info, "mtime", "LastModified", "last_modified", "modified", "created")
        if isinstance(time, datetime):
            time = time.timestamp()
        if not isinstance(time, int | float):
            tag, time = tag or time, None
        return Version(int(info["size"]), tag and str(tag), time)

    async def list(self, fs: Any, path: str) -> Listing | None:
        fs.invalidate_cache(path)
        try:
            return listing_of(await self._call(fs, "ls", path, 60, detail=True), path)
        except NotFoundError:
            return Listing([], [])
        except RefusedError:
            return None

    async def _call(
        self, fs: Any, method: str, path: str, extra_seconds: float = 0, **options: Any
    ) -> Any:
        def blocking() -> Any:
            with _one_at_a_time if self.protocol in _NOT_THREAD_SAFE else nullcontext():
                return getattr(fs, method)(path, **options)

        try:
            async with asyncio.timeout(settings.timeout + extra_seconds):
                return await asyncio.wrap_future(_in_new_thread(blocking))
        except Exception as error:
            raise _translate_error(error) from None


def _in_new_thread(function: Callable[[], Any]) -> Future[Any]:
    """A daemon thread, so that a stalled call cannot keep the process alive."""
    future: Future[Any] = Future()

    def run() -> None:
        if future.set_running_or_notify_cancel():
            try:
                future.set_result(function())
            except Exception as error:
                future.set_exception(error)

    threading.Thread(target=run, name="cellxr-io", daemon=True).start()
    return future


def _first(info: dict[str, Any], *keys: str) -> Any:
    return next((info[key] for key in keys if info.get(key) is not None), None)


def _translate_error(error: Exception) -> Exception:
    remedy = "Check your credentials and storage_options."
    if isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError):
        return NotFoundError("no such file")
    if isinstance(error, PermissionError):
        return RefusedError(f"access was refused ({error})", remedy=remedy)
    for attribute in ("status", "status_code", "code"):
        if isinstance(status := getattr(error, attribute, None), int) and 400 <= status < 600:
            return error_for_status(status, "", remedy)
    if isinstance(error, TypeError | ValueError | NotImplementedError | ImportError):
        return SourceError(f"cannot be requested ({describe(error)})", remedy=remedy)
    return TransientError(describe(error))
