"""Azure Blob Storage, through the client that adlfs sets up.

adlfs itself hides the ETag of what it reads, and answers from cached listings.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import fsspec
from azure.core import exceptions

from cellxr._base.errors import CredentialsError, NotFoundError, SourceError
from cellxr._base.settings import settings
from cellxr._source.folder import Listing
from cellxr._source.reply import (
    Reply,
    TransientError,
    Version,
    describe,
    error_for_status,
    http_reply,
    lowercased,
    refusal_remedy,
    unrequestable,
)
from cellxr._source.service import Service, listing_of

_BAD_KEYS = {"AuthenticationFailed", "InvalidAuthenticationInfo", "NoAuthenticationInformation"}


class AzureService(Service):
    def __init__(self, options: Mapping[str, Any], path: str) -> None:
        host = options.get("account_host") or options.get("account_name") or path.partition("/")[0]
        super().__init__("az", options, host)

    def _connect(self) -> Any:
        return fsspec.filesystem("az", **{**self.options, "skip_instance_cache": True})

    def is_folder(self, path: str) -> bool:
        return "/" not in path or path.endswith("/")

    async def get(self, fs: Any, path: str, start: int, stop: int | None) -> Reply:
        if stop is None:
            return await self._get_tail_by_size(fs, path, -start)
        container, name, version_id = fs.split_path(path)
        blob = fs.service_client.get_blob_client(container, name)
        headers: dict[str, str] = {}
        try:
            try:
                download = await blob.download_blob(
                    start,
                    stop - start,
                    version_id=version_id,
                    decompress=False,
                    raw_response_hook=lambda r: headers.update(lowercased(r.http_response.headers)),
                    **_limits(),
                )
                data = await download.readall()
            except exceptions.HttpResponseError as error:
                if error.status_code != 416:
                    raise
                found = await blob.get_blob_properties(version_id=version_id, **_limits())
                return Reply(b"", found.size, Version(found.size, found.etag))
        except Exception as error:
            raise translate_error(error) from None
        # The client splits a large range into requests, which it pins to one ETag.
        size = headers["content-range"].rpartition("/")[2]
        headers["content-range"] = f"bytes {start}-{start + len(data) - 1}/{size}"
        return http_reply(data, headers, start, stop)

    async def list(self, fs: Any, path: str) -> Listing | None:
        container, _, key = path.rstrip("/").partition("/")
        client = fs.service_client.get_container_client(container)
        try:
            blobs = client.walk_blobs(name_starts_with=f"{key}/" if key else None, **_limits())
            names = [blob.name async for blob in blobs]
        except Exception as error:
            if isinstance(failure := translate_error(error), NotFoundError):
                return None  # also the reply if we may read blobs but not list them
            raise failure from None
        entries = [{"name": n, "type": "directory" if n.endswith("/") else "file"} for n in names]
        files, folders = listing_of(entries, key)
        # With a hierarchical namespace, each folder is also an empty blob.
        return Listing(sorted(set(files) - set(folders)), folders)


def _limits() -> dict[str, Any]:
    timeout = settings.timeout
    return {"retry_total": 0, "connection_timeout": timeout, "read_timeout": timeout}


def translate_error(error: Exception) -> Exception:
    status, code = getattr(error, "status_code", None), getattr(error, "error_code", None) or ""
    code = getattr(code, "value", code)
    has_no_login = isinstance(error, exceptions.ClientAuthenticationError) and not status
    if code in _BAD_KEYS or has_no_login:
        problem = f"access was refused ({code or 'no Azure credentials were found'})"
        return CredentialsError(problem, remedy=refusal_remedy("container"))
    if code == "BlobArchived":
        return SourceError(f"is archived ({code})", remedy="Move it to an online tier first.")
    if status and status >= 400:
        headers = getattr(getattr(error, "response", None), "headers", None)
        return error_for_status(status, code, refusal_remedy("container"), headers)
    if isinstance(error, exceptions.AzureError | OSError) or "aiohttp" in type(error).__module__:
        return TransientError(describe(error))
    return unrequestable(error)
