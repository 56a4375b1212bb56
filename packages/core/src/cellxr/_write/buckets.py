"""What the clients of S3, Google Cloud Storage and Azure each spell their own way when writing."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import fsspec

from cellxr._base.settings import settings
from cellxr._write.target import Kind

MAX_UPLOADS = 16


def s3_for_writing(options: Mapping[str, Any]) -> Any:
    """A client that retries each request, so a transient fault repeats one part, not the upload."""
    options = {**fsspec.config.conf.get("s3", {}), **options}
    options["config_kwargs"] = {
        "max_pool_connections": MAX_UPLOADS,
        "connect_timeout": settings.timeout,
        "read_timeout": settings.timeout,
        "retries": {"mode": "standard", "total_max_attempts": settings.retries + 1},
        **(options.get("config_kwargs") or {}),
    }
    # fsspec's cached instance would hold on to the keys that it first found.
    fs = fsspec.filesystem("s3", **options | {"skip_instance_cache": True})
    fs.retries = 1
    return fs


def status_of(error: BaseException) -> int | None:
    """The HTTP status behind an exception."""
    if str(error).startswith("Forbidden"):  # gcsfs
        return 403
    if isinstance(response := getattr(error.__cause__, "response", None), dict):  # s3fs
        return response.get("ResponseMetadata", {}).get("HTTPStatusCode")
    return getattr(error, "status_code", None) or getattr(error, "code", None)


def is_refusal(error: BaseException) -> bool:
    has_no_keys = "Credentials" in type(error).__name__
    return isinstance(error, PermissionError) or has_no_keys or status_of(error) in (401, 403)


def lacks_permission(error: BaseException) -> bool:
    """Whether the credentials are valid, but do not allow this operation."""
    response = getattr(error.__cause__, "response", None)
    if isinstance(response, dict):
        return response.get("Error", {}).get("Code") == "AccessDenied"
    return status_of(error) == 403 and getattr(error, "error_code", "") != "AuthenticationFailed"


def s3_kind_by_listing(fs: Any, path: str) -> Kind | None:
    """What is at `path`, found by listing, for a user who may not read objects.

    A refused listing also says why it was refused, which a HEAD request does not.
    """
    bucket, key, _ = fs.split_path(path)

    def first_key(prefix: str) -> str | None:
        found = fs.call_s3("list_objects_v2", Bucket=bucket, Prefix=prefix, MaxKeys=1)
        return next((entry["Key"] for entry in found.get("Contents", ())), None)

    if first_key(key) == key:
        return "file"
    return "folder" if first_key(key and f"{key}/") else None
