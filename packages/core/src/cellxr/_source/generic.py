"""Any other fsspec file system: memory://, caches, a user's own."""

from __future__ import annotations

import asyncio
import threading
from contextlib import nullcontext
from datetime import datetime
from typing import Any

from fsspec import AbstractFileSystem

from cellxr._base.errors import NotFoundError, RefusedError, SourceError
from cellxr._base.settings import settings
from cellxr._base.spelling import storage_options_name
from cellxr._source.folder import Listing
from cellxr._source.reply import Reply, TransientError, Version, describe, error_for_status
from cellxr._source.service import Service, in_thread, listing_of

#: These share one connection or file position between all reads.
_NOT_THREAD_SAFE = {"ftp", "sftp", "ssh", "tar", "libarchive", "blockcache", "cached"}
#: fsspec reports no progress, so the timeout grows with a request's size, at this rate.
_SLOWEST_BYTES_PER_SECOND = 16 << 10
_TAG_KEYS = ("generation", "xet_hash", "blob_id", "ETag", "etag", "md5Hash")
_TIME_KEYS = ("mtime", "LastModified", "last_modified", "modified", "modify", "created")
_one_at_a_time = threading.Lock()


class GenericService(Service):
    replies_carry_version = False

    def __init__(self, fs: Any, storage: Service | None = None) -> None:
        """`storage` reads what `fs` wraps, and has the last word on whether a file is absent."""
        protocol = _protocol(fs)
        super().__init__(protocol, getattr(fs, "storage_options", {}), protocol)
        self._fs, self._storage = fs, storage
        self._is_thread_safe = all(_protocol(layer) not in _NOT_THREAD_SAFE for layer in layers(fs))

    @property
    def client(self) -> Any:
        return self._fs

    @property
    def connections(self) -> int:
        """Requests queue for a connection before their timeout starts."""
        return settings.concurrency if self._is_thread_safe else 1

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
        _forget_listings(fs)
        try:
            info = await self._call(fs, "info", path)
        except NotFoundError:
            if (storage := self._storage) is None:
                raise
            await storage.get(await in_thread(lambda: storage.client), path, 0, 1)
            raise TransientError("the file exists, but was not listed") from None
        if info.get("type") == "directory":
            raise NotFoundError("is a folder")
        if info.get("size") is None:
            raise SourceError("its size is unknown", remedy="Download it first.")
        tag, time = _first(info, *_TAG_KEYS), _first(info, *_TIME_KEYS)
        if isinstance(time, datetime):
            time = time.timestamp()
        if not isinstance(time, int | float):
            tag, time = tag or time, None
        return Version(int(info["size"]), tag and str(tag), time)

    async def list(self, fs: Any, path: str) -> Listing | None:
        _forget_listings(fs)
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
            with nullcontext() if self._is_thread_safe else _one_at_a_time:
                return getattr(fs, method)(path, **options)

        try:
            async with asyncio.timeout(settings.timeout + extra_seconds):
                return await in_thread(blocking)
        except Exception as error:
            raise translate_error(error) from None


def layers(fs: Any) -> list[Any]:
    """A file system and those that it wraps, as a cache does, from the outermost in."""
    inner = getattr(fs, "fs", None)
    return [fs] if inner is None else [fs, *layers(inner)]


def _protocol(fs: Any) -> str:
    return fs.protocol if isinstance(fs.protocol, str) else fs.protocol[0]


def _forget_listings(fs: Any) -> None:
    """Drop all cached listings: many file systems look a file up in that of a folder above it."""
    for layer in layers(fs):
        layer.invalidate_cache()


def _first(info: dict[str, Any], *keys: str) -> Any:
    return next((info[key] for key in keys if info.get(key) is not None), None)


def translate_error(error: Exception, remedy: str | None = None) -> Exception:
    remedy = remedy or f"Check your credentials and {storage_options_name()}."
    if isinstance(error, FileNotFoundError | IsADirectoryError | NotADirectoryError):
        return NotFoundError("no such file")
    if isinstance(error, PermissionError) or str(error).startswith("Forbidden"):  # gcsfs's wording
        return RefusedError(f"access was refused ({error})", remedy=remedy)
    for holder in (error, getattr(error, "response", None)):
        for attribute in ("status", "status_code", "code"):
            if isinstance(status := getattr(holder, attribute, None), int) and 400 <= status < 600:
                return error_for_status(status, "", remedy, getattr(holder, "headers", None))
    if isinstance(error, TypeError | ValueError | NotImplementedError | ImportError):
        return SourceError(f"cannot be requested ({describe(error)})", remedy=remedy)
    return TransientError(describe(error))
