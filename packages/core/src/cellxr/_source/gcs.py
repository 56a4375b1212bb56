"""Google Cloud Storage. gcsfs gives the address and the credentials, and we send the requests.

Its own calls hide an object's generation and a refusal's status, and retry for a minute.
"""

from __future__ import annotations

import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, urlencode

import fsspec

from cellxr._base.errors import CredentialsError, NotFoundError, SourceError
from cellxr._source.folder import Listing
from cellxr._source.http import HttpAndFilesystem, HttpService, download, host_of, http_client
from cellxr._source.reply import Reply, TransientError, describe, error_for_status, refusal_remedy
from cellxr._source.service import Service, in_thread, listing_of


class GcsService(HttpService):
    may_have_mirrors = False
    label, name, child, parent = Service.label, Service.name, Service.child, Service.parent

    def __init__(self, options: Mapping[str, Any], path: str) -> None:
        options = dict(options)
        if options.pop("anon", False):
            options["token"] = "anon"
        endpoint = options.get("endpoint_url")
        super().__init__("gs", options, host_of(endpoint) if endpoint else path.partition("/")[0])

    def _connect(self) -> HttpAndFilesystem:
        fs = fsspec.filesystem("gs", **{**self.options, "skip_instance_cache": True})
        return HttpAndFilesystem(fs, http_client({"client_kwargs": dict(fs.session_kwargs)}))

    def is_folder(self, path: str) -> bool:
        return "/" not in path or path.endswith("/")

    def _error_for(self, response: Any, url: str) -> Exception:
        if response.status == 401:
            return CredentialsError("access was refused (HTTP 401)", remedy=refusal_remedy())
        if response.status == 400:
            remedy = 'If the requester pays, pass {"requester_pays": "your-project"}.'
            return SourceError("the server answered HTTP 400", remedy=remedy)
        return error_for_status(response.status, "", refusal_remedy(), response.headers)

    async def get(
        self, client: HttpAndFilesystem, path: str, start: int, stop: int | None
    ) -> Reply:
        url = f"{client.fs.url(path)}&{urlencode(_payer(client.fs))}".removesuffix("&")
        return await self._get(client.http, url, start, stop, await _authorization(client.fs))

    async def list(self, client: HttpAndFilesystem, path: str) -> Listing | None:
        bucket, _, key = path.rstrip("/").partition("/")
        query = {"delimiter": "/", "prefix": key and f"{key}/", **_payer(client.fs)}
        entries = []
        while True:
            url = f"{client.fs.base}b/{quote(bucket)}/o?{urlencode(query, quote_via=quote)}"
            headers = await _authorization(client.fs)
            try:
                async with self._response(client.http, url, headers) as response:
                    page = json.loads(bytes(await download(response)))
            except NotFoundError:
                return Listing([], [])
            entries += [{"name": item["name"], "type": "file"} for item in page.get("items", ())]
            entries += [{"name": name, "type": "directory"} for name in page.get("prefixes", ())]
            if "nextPageToken" not in page:
                return listing_of(entries, key)
            query["pageToken"] = page["nextPageToken"]


def _payer(fs: Any) -> dict[str, str]:
    if not fs.requester_pays:
        return {}
    return {"userProject": fs.requester_pays if isinstance(fs.requester_pays, str) else fs.project}


async def _authorization(fs: Any) -> dict[str, str]:
    from google.auth.exceptions import TransportError

    headers: dict[str, str] = {}
    if fs.credentials.credentials is None:
        return headers
    try:
        await in_thread(fs.credentials.apply, headers)  # which may fetch a new token
    except TransportError as error:
        raise TransientError(describe(error)) from None
    except Exception as error:
        problem = f"the credentials cannot be renewed ({describe(error)})"
        raise CredentialsError(problem, remedy=refusal_remedy()) from None
    return headers
