"""What a request gives: bytes with their version, or a failure. And how HTTP spells those."""

from __future__ import annotations

import re
import time
from collections.abc import Mapping
from email.message import Message
from email.utils import parsedate_to_datetime
from typing import NamedTuple

from isal.isal_zlib import crc32

from cellxr._base.errors import NotFoundError, RefusedError, SourceError
from cellxr._base.spelling import spelled, storage_options_name
from cellxr._source.file import Buffer

_TRANSIENT_STATUSES = {408, 500, 502, 504}
_CONTENT_RANGE = re.compile(r"bytes (\d+)-(\d+)/(\d+)")
_RATE_LIMIT_FIELD = re.compile(r";\s*([rt])=(\d+(?:\.\d+)?)")
_SECONDS = re.compile(r"\d+(\.\d+)?")


class Version(NamedTuple):
    """What tells one version of an object from another. None is unknown."""

    size: int
    #: The service's own name for the version. One that starts with "W/" is weak, as in HTTP.
    tag: str | None = None
    modified: float | None = None
    #: A checksum of the content, if all of it came in one reply.
    checksum: int | None = None

    def differs_from(self, other: Version) -> bool:
        if self.size != other.size:
            return True
        if self.checksum is not None and other.checksum is not None:
            return self.checksum != other.checksum
        if self.tag and other.tag:
            if self.tag.removeprefix("W/").strip('"') != other.tag.removeprefix("W/").strip('"'):
                return True
            if not (self.tag.startswith("W/") or other.tag.startswith("W/")):
                return False
        return None not in (self.modified, other.modified) and self.modified != other.modified


class Reply(NamedTuple):
    data: Buffer
    #: Where `data` starts in the object.
    start: int
    #: None if the service cannot tell with each reply.
    version: Version | None
    #: The time by the server's clock.
    now: float | None = None
    #: The name under which the server offers the file.
    name: str | None = None
    #: Whether the object is stored with "Content-Encoding: gzip", and `data` is still so encoded.
    is_gzipped: bool = False
    #: Whether it is cut from an earlier reply, and so says nothing of the version there is now.
    is_kept: bool = False


class TransientError(Exception):
    """A request failed, and may succeed if it is made again."""


class BusyError(TransientError):
    """The host turned a request away because it gets too many."""

    def __init__(self, problem: str, wait: float | None, *, may_be_fault: bool = False) -> None:
        super().__init__(problem)
        #: The seconds that the host asked us to wait.
        self.wait = wait
        #: Whether a broken server would answer the same, so that waiting long would be in vain.
        self.may_be_fault = may_be_fault


def error_for_status(
    status: int, detail: str, refusal_remedy: str, headers: Mapping[str, str] | None = None
) -> Exception:
    text = f"HTTP {status} {detail}".strip()
    if status in (404, 410):
        return NotFoundError(f"no such file ({text})")
    if status in (401, 403):
        return RefusedError(f"access was refused ({text})", remedy=refusal_remedy)
    if status in (429, 503):
        wait = _requested_wait(lowercased(headers or {}))
        return BusyError(text, wait, may_be_fault=status == 503 and wait is None)
    if status in _TRANSIENT_STATUSES:
        return TransientError(text)
    return SourceError(f"the server answered {text}", remedy=address_remedy())


def address_remedy() -> str:
    return f"Check the URL and {storage_options_name()}."


def refusal_remedy(place: str = "bucket") -> str:
    anon = spelled('storage_options={"anon": True} (--anon on the command line)', "--anon")
    return f"For a public {place} pass {anon}; otherwise check your credentials."


def unrequestable(error: Exception) -> SourceError:
    """For a failure that another try would not mend."""
    return SourceError(f"cannot be requested ({describe(error)})", remedy=address_remedy())


def lowercased(headers: Mapping[str, str]) -> dict[str, str]:
    return {name.lower(): value for name, value in headers.items()}


def allowance(headers: Mapping[str, str]) -> tuple[int, float] | None:
    """The requests that a host says are left, and the seconds until it allows more."""
    found = []
    for policy in headers.get("ratelimit", "").split(","):
        fields = dict(_RATE_LIMIT_FIELD.findall(policy))
        if len(fields) == 2:
            found.append((int(float(fields["r"])), float(fields["t"])))
    left = headers.get("x-ratelimit-remaining", "")
    if left.isdecimal() and (seconds := _retry_after(headers)) is not None:
        found.append((int(left), seconds))
    return min(found, key=lambda pair: (pair[0], -pair[1]), default=None)


def _requested_wait(headers: Mapping[str, str]) -> float | None:
    if (seconds := _retry_after(headers)) is not None:
        return seconds
    left = allowance(headers)
    return left[1] if left and left[0] == 0 else None


def _retry_after(headers: Mapping[str, str]) -> float | None:
    """The header holds either seconds, or a date by the server's clock."""
    text = headers.get("retry-after", "").strip()
    if _SECONDS.fullmatch(text):
        return float(text)
    if (until := _time(text)) is None:
        return None
    return max(0, until - (_time(headers.get("date")) or time.time()))


def describe(error: BaseException) -> str:
    return f"{type(error).__name__}: {error}".rstrip(": ")


def range_header(start: int, stop: int | None) -> str:
    return f"bytes={start}" if stop is None else f"bytes={start}-{stop - 1}"


def http_reply(data: Buffer, headers: Mapping[str, str], start: int, stop: int | None) -> Reply:
    """Check a body against its headers and against the range asked for.

    Without Content-Range, the server ignored the range and the body is the whole object.
    """
    first, size = 0, len(data)
    if (declared := headers.get("content-range")) is not None:
        if not (match := _CONTENT_RANGE.fullmatch(declared.strip())):
            raise TransientError(f"the reply has the range {declared!r}")
        first, last, size = map(int, match.groups())
        low, high = (max(0, size + start), size) if stop is None else (start, min(stop, size))
        if len(data) != last + 1 - first or not (first <= low and high <= last + 1):
            raise TransientError(f"asked for bytes {low} to {high}, got {len(data)} from {first}")
    version = http_version(size, headers)
    if len(data) == size:
        version = version._replace(checksum=crc32(data))
    is_gzipped = headers.get("content-encoding", "").lower() in ("gzip", "x-gzip")
    now, name = _time(headers.get("date")), _offered_name(headers)
    return Reply(data, first, version, now, name, is_gzipped)


def http_version(size: int, headers: Mapping[str, str]) -> Version:
    # Google's ETag changes with an object's metadata; its generation only with the content.
    # Hugging Face names the content in its redirect, whichever server then sends it.
    tag = headers.get("x-goog-generation") or headers.get("x-linked-etag") or headers.get("etag")
    return Version(size, tag, _time(headers.get("last-modified")))


def _offered_name(headers: Mapping[str, str]) -> str | None:
    if (disposition := headers.get("content-disposition")) is None:
        return None
    message = Message()
    message["content-disposition"] = disposition
    return re.split(r"[/\\]", message.get_filename(""))[-1].lstrip(".") or None


def _time(text: str | None) -> float | None:
    try:
        return parsedate_to_datetime(text).timestamp() if text else None
    except ValueError:
        return None
