"""HTTP through fsspec's session. Only GET is used, since presigned URLs allow nothing else."""

from __future__ import annotations

import html
import os
import re
import ssl
from collections.abc import AsyncIterator, Mapping
from contextlib import asynccontextmanager
from pathlib import Path
from typing import Any, NamedTuple
from urllib.parse import quote, unquote, urljoin, urlsplit
from urllib.request import getproxies

import aiohttp
import fsspec
import yarl
from fsspec.asyn import sync

from cellxr._base.errors import ChangedError, NotFoundError, RefusedError, SourceError, redact
from cellxr._base.limits import MAX_METADATA_BYTES
from cellxr._base.settings import settings
from cellxr._base.version import VERSION
from cellxr._source.file import Buffer
from cellxr._source.folder import Listing
from cellxr._source.reply import (
    Reply,
    TransientError,
    Version,
    allowance,
    describe,
    error_for_status,
    http_reply,
    lowercased,
    range_header,
    unrequestable,
)
from cellxr._source.service import Service
from cellxr._source.spool import Spool

_LINK = re.compile(r"""<a\s[^>]{0,1000}?href\s*=\s*["']([^"']{1,2000})["']""", re.I)
_NEVER_IN_A_URL = re.compile(r"[^!-~]")
_FIGSHARE_FILE = re.compile(r"ndownloader[^/]*/files/(\d+)")
_REFUSAL_REMEDY = "Check your credentials; a signed URL may have expired."
#: Statuses that come with content, or that `_get` deals with.
_EXPECTED_STATUSES = {200, 203, 206, 412, 416}


def normalised(url: str) -> str:
    """Escape what must be, and keep existing escapes: a signature covers the exact spelling."""
    parts = urlsplit(url)
    safe = "/%:@!$&'()*+,;=~"
    path, query = quote(parts.path, safe), quote(parts.query, safe + "?")
    return parts._replace(path=path, query=query, fragment="").geturl()


def user_agent() -> str:
    return f"cellxr/{VERSION}"


def host_of(url: str) -> str:
    return urlsplit(url).netloc.rpartition("@")[2].lower()


class _Request(aiohttp.ClientRequest):
    """Redirects are followed as they are spelt, but some servers leave spaces in them."""

    def __init__(self, method: str, url: yarl.URL, **options: Any) -> None:
        if _NEVER_IN_A_URL.search(url.raw_path_qs):
            url = yarl.URL(normalised(str(url)), encoded=True)
        super().__init__(method, url, **options)


async def _new_session(**options: Any) -> aiohttp.ClientSession:
    if "connector" not in options:
        bundle = os.environ.get("REQUESTS_CA_BUNDLE") or os.environ.get("CURL_CA_BUNDLE")
        # aiohttp would stop at 100 connections; `concurrency` is our cap.
        options["connector"] = aiohttp.TCPConnector(limit=0, ssl=_trust(bundle) if bundle else True)
    defaults: dict[str, Any] = {
        "requote_redirect_url": False,
        "request_class": _Request,
        # Only where there is a proxy, since it makes every request look at the environment.
        "trust_env": not getproxies().keys().isdisjoint({"http", "https"}),
    }
    options["headers"] = {"User-Agent": user_agent(), **(options.get("headers") or {})}
    return aiohttp.ClientSession(**(defaults | options))


def _trust(bundle: str) -> ssl.SSLContext:
    try:
        if Path(bundle).is_dir():
            return ssl.create_default_context(capath=bundle)
        return ssl.create_default_context(cafile=bundle)
    except OSError as error:
        raise SourceError(
            f"the certificates in {bundle} cannot be loaded ({error.strerror})",
            remedy="Check REQUESTS_CA_BUNDLE and CURL_CA_BUNDLE.",
        ) from None


def http_client(options: Mapping[str, Any]) -> Any:
    """fsspec's HTTP file system, with its session made before several threads can each make one."""
    fs = fsspec.filesystem(
        "http", **{"get_client": _new_session, **options, "skip_instance_cache": True}
    )
    sync(fs.loop, fs.set_session)
    return fs


class HttpAndFilesystem(NamedTuple):
    """For a service whose fsspec filesystem gives the address and the credentials."""

    fs: Any
    http: Any


class HttpService(Service):
    may_have_mirrors = True

    def __init__(self, protocol: str, options: Mapping[str, Any], host: str) -> None:
        super().__init__(protocol, options, host)
        self._takes_ranges_from_end = True

    def _connect(self) -> Any:
        # HTTP is anonymous anyway.
        return http_client({key: value for key, value in self.options.items() if key != "anon"})

    def is_folder(self, path: str) -> bool:
        return urlsplit(path).path.endswith("/")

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

    def _error_for(self, response: Any, url: str) -> Exception:
        status, reason = response.status, response.reason or ""
        if status >= 300:
            return error_for_status(status, reason, _REFUSAL_REMEDY, response.headers)
        remedy = "The link may work only in a browser. Look for a direct one, or download the file."
        if match := _FIGSHARE_FILE.search(url):
            remedy = f"Use https://api.figshare.com/v2/file/download/{match[1]} instead."
        problem = f"the server answered HTTP {status} {reason} in place of the file"
        return SourceError(problem, remedy=remedy)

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
                self._note_headers((response.history or [response])[0].headers)
                if response.status not in _EXPECTED_STATUSES:
                    raise self._error_for(response, url)
                yield response
        except SourceError:
            raise
        except aiohttp.TooManyRedirects:
            raise SourceError("redirects without end", remedy="Check the URL.") from None
        except aiohttp.ClientSSLError as error:
            remedy = "If your site has its own certificates, name them in REQUESTS_CA_BUNDLE."
            raise SourceError(f"cannot be requested ({describe(error)})", remedy=remedy) from None
        except (aiohttp.InvalidURL, TypeError, ValueError) as error:
            raise unrequestable(error) from None
        except (aiohttp.ClientError, OSError) as error:
            raise TransientError(describe(error)) from None

    def _note_headers(self, headers: Mapping[str, str]) -> None:
        """Note the rate limit that the host announces in its own reply, before any redirect."""
        if (left := allowance(headers)) is not None:
            self.pace.note_allowance(*left)

    async def get(self, client: Any, path: str, start: int, stop: int | None) -> Reply:
        if stop is None and not self._takes_ranges_from_end:
            return await self._get_tail_by_size(client, path, -start)
        return await self._get(client, path, start, stop, {})

    async def get_from_mirror(
        self, client: Any, path: str, start: int, stop: int | None, version: Version
    ) -> Reply | None:
        if stop is None:
            start, stop = max(0, version.size + start), version.size
        headers = {"Connection": "close"}  # an open one would lead to the same mirror again
        if version.tag and version.tag.startswith('"'):
            headers["If-Match"] = version.tag
        try:
            return await self._get(client, path, start, stop, headers)
        except ChangedError:
            return None

    async def _get(
        self, fs: Any, url: str, start: int, stop: int | None, extra_headers: dict[str, str]
    ) -> Reply:
        wanted = {"Range": range_header(start, stop), **extra_headers}
        async with self._response(fs, url, wanted) as response:
            headers = lowercased(response.headers)
            for redirect in response.history:
                if "x-linked-etag" in redirect.headers:
                    headers["x-linked-etag"] = redirect.headers["x-linked-etag"]
            if "x-ms-request-id" in headers:  # Azure
                self._takes_ranges_from_end = False
            if response.history and response.url.path.endswith(f"/{self.name(url)}/"):
                raise NotFoundError("is a folder")
            if response.status == 412:
                raise ChangedError("is not the version that If-Match asks for")
            if response.status == 416:
                size = headers.get("content-range", "").rpartition("/")[2]
                end = int(size) if size.isdigit() else max(start, 0)
                if end > max(start, 0):
                    raise TransientError("the server refused a range that exists")
                return Reply(b"", end, Version(end))
            if "content-range" in headers:
                return http_reply(await response.read(), headers, start, stop)
            if response.status == 206:
                raise TransientError("a partial reply does not say which part it is")
            has_ranges = headers.get("accept-ranges") == "bytes" or "x-ms-request-id" in headers
            if stop is not None or not has_ranges or (response.content_length or 0) <= -start:
                return http_reply(await download(response), headers, start, stop)
            self._takes_ranges_from_end = False
            end = response.content_length
        reply = await self._get(fs, url, end + start, end, extra_headers)
        if reply.version is None or reply.version.size != end:
            raise TransientError("its size changed between two requests")
        return reply

    async def list(self, client: Any, path: str) -> Listing | None:
        try:
            async with self._response(client, self.child(path, ""), {}) as response:
                if "html" not in response.content_type:
                    return None
                page = bytes((await download(response))[:MAX_METADATA_BYTES])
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


async def download(response: Any) -> Buffer:
    with Spool() as spool:
        async for piece in response.content.iter_any():
            spool.write(piece)
        return spool.finish()
