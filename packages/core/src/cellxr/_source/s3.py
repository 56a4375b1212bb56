"""S3 through s3fs. `cat_file` hides the ETag, so we make its GetObject call ourselves."""

from __future__ import annotations

from typing import Any

import fsspec

from cellxr._base.errors import RefusedError, SourceError
from cellxr._base.settings import settings
from cellxr._source.folder import Listing
from cellxr._source.service import (
    Reply,
    Service,
    TransientError,
    describe,
    error_for_status,
    http_reply,
    listing_of,
    range_header,
)

_REFUSAL_REMEDY = (
    'For a public bucket pass storage_options={"anon": True} (--anon on the command line); '
    "otherwise check your credentials."
)


class S3Service(Service):
    def _connect(self) -> Any:
        from botocore.config import Config

        # Some servers send the whole object's checksum with a range, which then never matches.
        checks = "response_checksum_validation"
        options = {**fsspec.config.conf.get("s3", {}), **self.options}
        options["config_kwargs"] = {
            "max_pool_connections": settings.concurrency,
            "connect_timeout": settings.timeout,
            "read_timeout": settings.timeout,
            "retries": {"total_max_attempts": 1},  # else three layers of retries would multiply
            **({checks: "when_required"} if checks in Config.OPTION_DEFAULTS else {}),
            **(options.get("config_kwargs") or {}),
        }
        fs = fsspec.filesystem("s3", **{**options, "use_listings_cache": False})
        fs.retries = 1
        return fs

    async def get(self, fs: Any, path: str, start: int, stop: int | None) -> Reply:
        bucket, key, _ = fs.split_path(path)
        where = {"Bucket": bucket, "Key": key, **fs.req_kw}
        # Without `version_aware`, s3fs would drop the version and read the newest.
        if version_id := path.partition("?versionId=")[2]:
            where["VersionId"] = version_id
        try:
            try:
                response = await fs._call_s3("get_object", Range=range_header(start, stop), **where)
            except OSError as error:
                if _status(error) != 416:
                    raise
                return _past_the_end(await fs._call_s3("head_object", **where))
            try:
                data = await response["Body"].read()
            finally:
                response["Body"].close()
        except Exception as error:
            raise _translate_error(error) from None
        return http_reply(data, response["ResponseMetadata"]["HTTPHeaders"], start, stop)

    async def list(self, fs: Any, path: str) -> Listing | None:
        try:
            return listing_of(await fs._lsdir(path.rstrip("/"), refresh=True), path)
        except FileNotFoundError:
            return Listing([], [])
        except PermissionError:
            return None
        except Exception as error:
            raise _translate_error(error) from None


def _past_the_end(head: dict[str, Any]) -> Reply:
    reply = http_reply(b"", head["ResponseMetadata"]["HTTPHeaders"], 0, 0)
    assert reply.version is not None
    size = head["ContentLength"]
    return reply._replace(start=size, version=reply.version._replace(size=size))


def _response(error: BaseException) -> dict[str, Any]:
    """s3fs turns botocore's errors into `OSError`, and keeps the original as the cause."""
    response = getattr(error, "response", None) or getattr(error.__cause__, "response", None)
    return response if isinstance(response, dict) else {}


def _status(error: BaseException) -> int | None:
    return _response(error).get("ResponseMetadata", {}).get("HTTPStatusCode")


def _translate_error(error: Exception) -> Exception:
    from aiohttp import ClientError
    from botocore import exceptions

    if status := _status(error):
        code = str(_response(error).get("Error", {}).get("Code", ""))
        if code == "RequestTimeout":  # S3 sends it with status 400
            return TransientError(code)
        if code in ("ExpiredToken", "InvalidToken"):
            return RefusedError(f"access was refused ({code})", remedy=_REFUSAL_REMEDY)
        headers = _response(error)["ResponseMetadata"].get("HTTPHeaders")
        return error_for_status(status, "" if code.isdigit() else code, _REFUSAL_REMEDY, headers)
    if isinstance(error, exceptions.NoCredentialsError | exceptions.PartialCredentialsError):
        return RefusedError("no S3 credentials were found", remedy=_REFUSAL_REMEDY)
    transient = (
        exceptions.HTTPClientError,
        exceptions.ConnectionError,
        exceptions.IncompleteReadError,
    )
    if isinstance(error, (*transient, ClientError, OSError)):
        return TransientError(describe(error))
    return SourceError(
        f"cannot be requested ({describe(error)})", remedy="Check the URL and storage_options."
    )
