"""Download links that are not a folder's URL and a file's name. Each is known by its shape."""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any
from urllib.parse import parse_qsl, quote, unquote, urlencode, urlsplit

from cellxr._base.errors import NotFoundError
from cellxr._source.folder import Listing
from cellxr._source.http import HttpService, download, host_of, normalised

_ZENODO = re.compile(r"(?P<record>.*/api/records/[^/]+(/draft)?/files)(/(?P<name>.+)/content|/)?")


def service_for_link(url: str, options: Mapping[str, Any]) -> tuple[HttpService, str]:
    """The service for an HTTP URL, and the URL as it is to be sent."""
    url = normalised(url)
    parts, kind = urlsplit(url), HttpService
    if parts.path.rstrip("/").endswith("/geo/download") and "acc" in _query(url):
        kind = GeoService
    elif _ZENODO.fullmatch(parts.path):
        kind = ZenodoService
    return kind(parts.scheme, options, host_of(url)), url


def _query(url: str) -> dict[str, str]:
    return dict(parse_qsl(urlsplit(url).query))


class GeoService(HttpService):
    """``/geo/download/?acc=GSE1&format=file&file=NAME``; without `file`, the series' RAW.tar."""

    def is_folder(self, path: str) -> bool:
        return False

    def is_file(self, path: str) -> bool:
        return True

    def label(self, path: str) -> str:
        return f"{super().label(path)}/{self.name(path)}"

    def name(self, path: str) -> str:
        query = _query(path)
        return query.get("file", f"{query['acc']}_RAW.tar").rpartition("/")[2]

    def child(self, path: str, name: str) -> str:
        query = _query(path)
        inner = f"{query['file']}/{name}" if "file" in query else name
        return _with_query(path, query | {"file": inner})

    def parent(self, path: str) -> str:
        return _with_query(path, {k: v for k, v in _query(path).items() if k != "file"})

    async def list(self, client: Any, path: str) -> Listing | None:
        return None


def _with_query(url: str, query: dict[str, str]) -> str:
    return urlsplit(url)._replace(query=urlencode(query, quote_via=quote)).geturl()


class ZenodoService(HttpService):
    """``/api/records/N/files/NAME/content``. The record's ``files`` is the folder."""

    def _split(self, url: str) -> tuple[str, str]:
        """The path of the record's files, and the name of the file in it, if any."""
        match = _ZENODO.fullmatch(urlsplit(url).path)
        assert match is not None
        return match["record"], unquote(match["name"] or "")

    def is_folder(self, path: str) -> bool:
        return not self._split(path)[1]

    def is_file(self, path: str) -> bool:
        return not self.is_folder(path)

    def name(self, path: str) -> str:
        record, name = self._split(path)
        return name.rpartition("/")[2] or record.split("/")[-2]

    def child(self, path: str, name: str) -> str:
        record, folder = self._split(path)
        inner = quote(f"{folder}/{name}".lstrip("/"))
        return urlsplit(path)._replace(path=f"{record}/{inner}/content").geturl()

    def parent(self, path: str) -> str:
        return urlsplit(path)._replace(path=self._split(path)[0]).geturl()

    async def list(self, client: Any, path: str) -> Listing | None:
        if not self.is_folder(path):
            return Listing([], [])
        try:
            async with self._response(client, self.parent(path), {}) as response:
                page = bytes(await download(response))
            return Listing(sorted(str(entry["key"]) for entry in json.loads(page)["entries"]), [])
        except (NotFoundError, ValueError, LookupError, TypeError):
            return None
