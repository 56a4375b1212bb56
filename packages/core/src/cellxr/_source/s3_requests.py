"""Sending one signed GetObject request many times, each time for another range.

botocore takes several times as long to build and sign a request as aiohttp takes to send it, and
a read makes hundreds. S3 does not need the Range header to be signed, so the first request for an
object is signed without it, and copied for the next ones.
"""

from __future__ import annotations

import time
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from copy import copy
from typing import Any

#: S3 accepts a signature for 15 minutes, but the keys behind it may be renewed sooner.
REUSE_SECONDS = 60


class ReusableRequest:
    """The request that a botocore client sends for `byte_range` within `recording`."""

    def __init__(self, client: Any, byte_range: str) -> None:
        self._client, self.byte_range = client, byte_range
        self._expiry = time.monotonic() + REUSE_SECONDS
        self.prepared: Any = None

    @contextmanager
    def recording(self) -> Iterator[None]:
        events = self._client.meta.events
        events.register("before-sign.s3.GetObject", _hide_range, unique_id="cellxr-hide-range")
        events.register_first("before-send.s3.GetObject", _record, unique_id="cellxr-record")
        token = _recording.set(self)
        try:
            yield
        finally:
            _recording.reset(token)

    def is_usable_by(self, client: Any) -> bool:
        is_current = self.prepared is not None and time.monotonic() < self._expiry
        return is_current and client is self._client

    async def send(self, byte_range: str) -> Any:
        """botocore's response, by the client's own connections, proxies and certificates."""
        request = copy(self.prepared)
        request.headers = {**request.headers, "Range": byte_range}
        request.stream_output = False
        return await self._client._endpoint.http_session.send(request)


_recording: ContextVar[ReusableRequest | None] = ContextVar("recording", default=None)


def _hide_range(request: Any, **_: Any) -> None:
    if _recording.get() is not None:
        del request.headers["Range"]


def _record(request: Any, **_: Any) -> None:
    if (reusable := _recording.get()) is not None:
        request.headers["Range"] = reusable.byte_range
        reusable.prepared = request
