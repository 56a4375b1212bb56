"""HTTP through fsspec's session. Only GET is used, since presigned URLs allow nothing else."""

from __future__ import annotations

import html
import re
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any
from urllib.parse import quote, unquote, urljoin, urlsplit

import aiohttp
import fsspec
import yarl

from cellxr._base.errors import NotFoundError, RefusedError, SourceError, redact
from cellxr._base.limits import MAX_METADATA_BYTES
from cellxr._base.settings import settings
from cellxr._source.file import Buffer
from cellxr._source.folder import Listing
from cellxr._source.service import (
    Reply,
    Service,
    TransientError,
    Version,
    describe,
    error_for_status,
    http_reply,
    range_header,
)
from cellxr._source.spool import Spool

_LINK = re.compile(r"""<a\s[^>]{0,1000}?href\s*=\s*["']([^"']{1,2000})["']""", re.I)
_REFUSAL_REMEDY = "Check your credentials; a signed URL may have expired."


def normalised(url: str) -> str:
    """Escape what must be, and keep existing escapes: a signature covers the exact spelling."""
    parts = urlsplit(url)
    safe = "/%:@!$&'()*+,;=~"
    path, query = quote(parts.path, safe), quote(parts.query, safe + "?")
    return parts._replace(path=path, query=query, fragment="").geturl()


async def _unlimited_client(**options: Any) -> aiohttp.ClientSession:
    """aiohttp would stop at 100 connections; `concurrency` is our cap."""
    if "connector" not in options:
        options["connector"] = aiohttp.TCPConnector(limit=0)
    return aiohttp.ClientSession(**options)


class HttpService(Service):
    def _connect(self) -> Any:
        options = {"get_client": _unlimited_client, **self.options}
        options.pop("anon", None)  # HTTP is anonymous anyway
        return fsspec.filesystem(self.protocol, **options)

    def label(self, path: str) -> str:
        return redact(urlsplit(path)._replace(query="").geturl()).rstrip("/")

    def name(self, path: str) -> str:
        return unquote(super().name(urlsplit(path).path))

    def child(self, path: str, name: str) -> str:
        parts = urlsplit(path)
        return parts._replace(path=f"{parts.path.rstrip('/')}/{quote(name)}").geturl()

    def parent(self, path: str) -> str:
        parts = urlsplit(path)
        return parts._replace(path=super().parent(parts.path)).geturl()

    @asynccontextmanager
    async def _response(self, fs: Any, url: str, headers: dict[str, str]) -> AsyncIterator[Any]:
        timeout = aiohttp.ClientTimeout(sock_connect=settings.timeout, sock_read=settings.timeout)
        options = {"timeout": timeout, **fs.kwargs, "auto_decompress": False}
        options["headers"] = {
            **options.get("headers", {}),
            "Accept-Encoding": "identity",
            **headers,
        }
        try:
            session = await fs.set_session()
            async with session.get(yarl.URL(url, encoded=True), **options) as response:
                if response.status >= 300 and response.status != 416:
                    status, reason = response.status, response.reason or ""
                    raise error_for_status(status, reason, _REFUSAL_REMEDY, response.headers)
                yield response
        except SourceError:
            raise
        except aiohttp.TooManyRedirects:
            raise SourceError("redirects without end", remedy="Check the URL.") from None
        except (aiohttp.InvalidURL, aiohttp.ClientSSLError, TypeError, ValueError) as error:
            problem = f"cannot be requested ({describe(error)})"
            raise SourceError(problem, remedy="Check the URL and storage_options.") from None
        except (aiohttp.ClientError, OSError) as error:
            raise TransientError(describe(error)) from None

    async def get(self, fs: Any, path: str, start: int, stop: int | None) -> Reply:
        async with self._response(fs, path, {"Range": range_header(start, stop)}) as response:
            headers = {key.lower(): value for key, value in response.headers.items()}
            if response.history and response.url.path.endswith(f"/{self.name(path)}/"):
                raise NotFoundError("is a folder")
            if response.status == 416:
                size = headers.get("content-range", "").rpartition("/")[2]
                end = int(size) if size.isdigit() else max(start, 0)
                if end > max(start, 0):
                    raise TransientError("the server refused a range that exists")
                return Reply(b"", end, Version(end))
            if response.status == 206 and "content-range" not in headers:
                raise TransientError("a partial reply does not say which part it is")
            data = await (response.read() if "content-range" in headers else _download(response))
        return http_reply(data, headers, start, stop)

    async def list(self, fs: Any, path: str) -> Listing | None:
        try:
            async with self._response(fs, self.child(path, ""), {}) as response:
                if "html" not in response.content_type:
                    return None
                page = bytes((await _download(response))[:MAX_METADATA_BYTES])
                base = str(response.url.with_query(None))
        except (NotFoundError, RefusedError):
            return None
        files: set[str] = set()
        folders: set[str] = set()
        for link in _LINK.findall(page.decode(errors="replace")):
            target = unquote(urljoin(base, html.unescape(link)).partition("?")[0].partition("#")[0])
            name = target.removeprefix(unquote(base))
            if name != target and name.strip("/") and "/" not in name.rstrip("/"):
                (folders if name.endswith("/") else files).add(name.rstrip("/"))
        return Listing(sorted(files), sorted(folders)) if files or folders else None


async def _download(response: Any) -> Buffer:
    with Spool() as spool:
        async for piece in response.content.iter_any():
            spool.write(piece)
        return spool.finish()
