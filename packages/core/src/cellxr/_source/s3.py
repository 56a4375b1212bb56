"""S3 through s3fs. `cat_file` hides the ETag, so we make its GetObject call ourselves."""

from __future__ import annotations

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import fsspec

from cellxr._base.cache import Cache
from cellxr._base.errors import CredentialsError, SourceError
from cellxr._base.settings import settings
from cellxr._source.folder import Listing
from cellxr._source.reply import (
    Reply,
    TransientError,
    describe,
    error_for_status,
    http_reply,
    http_version,
    range_header,
    refusal_remedy,
    unrequestable,
)
from cellxr._source.s3_requests import ReusableRequest
from cellxr._source.service import Service, listing_of

_REUSED_REQUESTS = 128
_BAD_KEYS = {
    "ExpiredToken",
    "InvalidAccessKeyId",
    "InvalidToken",
    "SignatureDoesNotMatch",
    "TokenRefreshRequired",
}


class S3Service(Service):
    def __init__(self, options: Mapping[str, Any], path: str) -> None:
        endpoint = options.get("endpoint_url") or os.environ.get("AWS_ENDPOINT_URL")
        endpoint = (options.get("client_kwargs") or {}).get("endpoint_url") or endpoint
        # At Amazon each bucket is a host of its own.
        host = urlsplit(endpoint).netloc.rpartition("@")[2] if endpoint else path.partition("/")[0]
        super().__init__("s3", options, host)
        self._requests = Cache(_REUSED_REQUESTS)
        with suppress(OSError, RuntimeError):
            keys = os.environ.get("AWS_SHARED_CREDENTIALS_FILE", "~/.aws/credentials")
            self._client_token += str(Path(keys).expanduser().stat().st_mtime_ns)

    def is_folder(self, path: str) -> bool:
        return "/" not in path or path.partition("?")[0].endswith("/")

    def _connect(self) -> Any:
        from botocore.config import Config

        from cellxr._source.http import user_agent

        # Some servers send the whole object's checksum with a range, which then never matches.
        checks = "response_checksum_validation"
        options = {**fsspec.config.conf.get("s3", {}), **self.options}
        options["config_kwargs"] = {
            "max_pool_connections": settings.concurrency,
            "user_agent_extra": user_agent(),
            "connect_timeout": settings.timeout,
            "read_timeout": settings.timeout,
            "retries": {"total_max_attempts": 1},  # else three layers of retries would multiply
            **({checks: "when_required"} if checks in Config.OPTION_DEFAULTS else {}),
            **(options.get("config_kwargs") or {}),
        }
        # fsspec's cached instance would hold on to the keys that it first found.
        options |= {"use_listings_cache": False, "skip_instance_cache": True, "asynchronous": False}
        fs = fsspec.filesystem("s3", **options)
        fs.retries = 1
        fs.connect()  # connect now, or several threads would each make a client
        return fs

    async def get(self, fs: Any, path: str, start: int, stop: int | None) -> Reply:
        try:
            client = await fs.get_s3(path.partition("/")[0])
            earlier = self._requests.peek(path)
            if earlier is not None and earlier.is_usable_by(client):
                response = await earlier.send(range_header(start, stop))
                status, headers = response.status_code, response.headers
                if status in (200, 206):
                    return http_reply(await response.content, headers, start, stop)
                if status == 429 or status >= 500:
                    raise error_for_status(status, "", refusal_remedy(), headers)
                self._requests.discard(path, earlier)  # botocore can explain or mend the rest
            return await self._get_by_botocore(fs, client, path, start, stop)
        except (TransientError, SourceError):
            raise
        except Exception as error:
            raise translate_error(error) from None

    async def _get_by_botocore(
        self, fs: Any, client: Any, path: str, start: int, stop: int | None
    ) -> Reply:
        bucket, key, _ = fs.split_path(path)
        where = {"Bucket": bucket, "Key": key, **fs.req_kw}
        # Without `version_aware`, s3fs would drop the version and read the newest.
        if version_id := path.partition("?versionId=")[2]:
            where["VersionId"] = version_id
        request = ReusableRequest(client, range_header(start, stop))
        try:
            with request.recording():
                response = await fs._call_s3("get_object", Range=request.byte_range, **where)
        except OSError as error:
            if _status(error) != 416:
                raise
            return _past_the_end(await fs._call_s3("head_object", **where))
        try:
            data = await response["Body"].read()
        finally:
            response["Body"].close()
        self._requests.put(path, request)
        return http_reply(data, response["ResponseMetadata"]["HTTPHeaders"], start, stop)

    async def list(self, fs: Any, path: str) -> Listing | None:
        try:
            return listing_of(await fs._lsdir(path.rstrip("/"), refresh=True), path)
        except FileNotFoundError:
            return Listing([], [])
        except Exception as error:
            raise translate_error(error) from None


def _past_the_end(head: dict[str, Any]) -> Reply:
    size = head["ContentLength"]
    return Reply(b"", size, http_version(size, head["ResponseMetadata"]["HTTPHeaders"]))


def _response(error: BaseException) -> dict[str, Any]:
    """s3fs turns botocore's errors into `OSError`, and keeps the original as the cause."""
    response = getattr(error, "response", None) or getattr(error.__cause__, "response", None)
    return response if isinstance(response, dict) else {}


def _status(error: BaseException) -> int | None:
    return _response(error).get("ResponseMetadata", {}).get("HTTPStatusCode")


def translate_error(error: Exception) -> Exception:
    from aiohttp import ClientError
    from botocore import exceptions

    if status := _status(error):
        code = str(_response(error).get("Error", {}).get("Code", ""))
        if code == "RequestTimeout":  # S3 sends it with status 400
            return TransientError(code)
        if code in _BAD_KEYS:
            return CredentialsError(f"access was refused ({code})", remedy=refusal_remedy())
        if code == "InvalidObjectState":
            remedy = "Restore it first, as with `aws s3api restore-object`."
            return SourceError(f"is archived in Glacier ({code})", remedy=remedy)
        headers = _response(error)["ResponseMetadata"].get("HTTPHeaders")
        return error_for_status(status, "" if code.isdigit() else code, refusal_remedy(), headers)
    if isinstance(error, exceptions.NoCredentialsError | exceptions.PartialCredentialsError):
        return CredentialsError("no S3 credentials were found", remedy=refusal_remedy())
    transient = (
        exceptions.HTTPClientError,
        exceptions.ConnectionError,
        exceptions.IncompleteReadError,
    )
    if isinstance(error, (*transient, ClientError, OSError)):
        return TransientError(describe(error))
    return unrequestable(error)
