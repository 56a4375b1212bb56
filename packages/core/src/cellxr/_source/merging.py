"""Where requests are scarce, the ranges that wait for one are fetched together.

A read is planned before a host's limit shows, so this merges at the last moment instead.
"""

from __future__ import annotations

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

from cellxr._base.settings import settings
from cellxr._source.reply import Reply
from cellxr._source.service import Service

#: Merged requests in flight for one file. They share the memory budget.
MAX_TRANSFERS = 8
#: The ranges of a read arrive one by one. A transfer starts once none has come for this long.
GATHERING_SECONDS = 0.005
GATHERING_ROUNDS = 10
#: A read often goes on to the bytes between its first ranges, so those are kept for a moment.
KEEPING_SECONDS = 1.0
#: Ranges are merged only if saving a request is worth more unwanted bytes than this.
SMALLEST_GAP = 64 << 10

#: One attempt at a range, given the client, `start` and `stop`.
Get = Callable[..., Awaitable[Reply]]


class _Wanted(NamedTuple):
    start: int
    stop: int
    reply: asyncio.Future[Reply]


@dataclass(eq=False)
class _Transfer:
    start: int = 0
    stop: int = 0
    wanted: list[_Wanted] = field(default_factory=list)
    reply: Reply | None = None


class _Withdrawn(Exception):
    """A request is no longer needed, and leaves its turn to another."""


class RangeQueue:
    """The ranges of one file. Only fsspec's event loop uses it."""

    def __init__(self, service: Service, path: str, get: Get) -> None:
        self._service, self._path, self._get = service, path, get
        self._waiting: list[_Wanted] = []
        #: Transfers in flight, and finished ones whose bytes are kept for `KEEPING_SECONDS`.
        self._transfers: list[_Transfer] = []
        self._workers: set[asyncio.Task[None]] = set()
        self._expiry: asyncio.TimerHandle | None = None

    @property
    def _gap(self) -> float:
        """The most unwanted bytes to fetch between two ranges; zero if requests are cheap."""
        gap = max(self._service.bytes_per_request, self._service.pace.bytes_per_request)
        return gap if gap > SMALLEST_GAP else 0

    async def get(self, client: Any, start: int, stop: int, *, must_ask: bool = False) -> Reply:
        """A reply that covers this range. With `must_ask`, it always comes from a new request."""
        if must_ask or not self._gap:
            with suppress(_Withdrawn):
                return await self._get_alone(client, start, stop, may_withdraw=not must_ask)
        wanted = _Wanted(start, stop, asyncio.get_running_loop().create_future())
        for transfer in self._transfers:
            if transfer.start <= start and stop <= transfer.stop:
                if transfer.reply is not None:
                    return _part(transfer.reply, wanted)._replace(is_kept=True)
                transfer.wanted.append(wanted)
                return await wanted.reply
        self._waiting.append(wanted)
        if len(self._workers) < min(MAX_TRANSFERS, self._service.connections):
            self._workers.add(asyncio.create_task(self._work(client)))
        return await wanted.reply

    async def _get_alone(self, client: Any, start: int, stop: int, *, may_withdraw: bool) -> Reply:
        def check() -> None:
            if may_withdraw and self._gap:
                raise _Withdrawn

        attempt = partial(self._get, start=start, stop=stop)
        return await self._service.with_retries(client, self._path, attempt, check)

    async def _work(self, client: Any) -> None:
        try:
            while self._waiting:
                for _ in range(GATHERING_ROUNDS):
                    count = len(self._waiting)
                    await asyncio.sleep(GATHERING_SECONDS)
                    if len(self._waiting) <= count:
                        break
                with suppress(_Withdrawn):
                    await self._carry_out(client, _Transfer())
        finally:
            self._workers.discard(asyncio.current_task())  # type: ignore[arg-type]
            if self._expiry is not None:
                self._expiry.cancel()
            self._expiry = asyncio.get_running_loop().call_later(KEEPING_SECONDS, self._expire)

    async def _carry_out(self, client: Any, transfer: _Transfer) -> None:
        """Make one merged request. Its ranges are chosen only when the host lets us send it."""

        def check() -> None:
            self._waiting = _pending(self._waiting)
            if not _pending(transfer.wanted or self._waiting):
                raise _Withdrawn

        async def attempt(client: Any) -> Reply:
            if not transfer.wanted:
                self._fill(transfer)
            return await self._get(client, transfer.start, transfer.stop)

        try:
            transfer.reply = await self._service.with_retries(client, self._path, attempt, check)
            for wanted in _pending(transfer.wanted):
                wanted.reply.set_result(_part(transfer.reply, wanted))
        except _Withdrawn:
            raise
        except Exception as error:
            for wanted in _pending(transfer.wanted or self._waiting):
                wanted.reply.set_exception(error)
        finally:
            is_merged = transfer.reply is not None and len(transfer.wanted) > 1
            transfer.wanted.clear()
            kept = [other for other in self._transfers if other.reply is not None]
            dropped = kept[:-MAX_TRANSFERS] if is_merged else [transfer]
            self._transfers = [other for other in self._transfers if other not in dropped]

    def _fill(self, transfer: _Transfer) -> None:
        """Assign to `transfer` the range that has waited longest, and the ranges near it."""
        gap, longest = self._gap, settings.memory_budget // (2 * MAX_TRANSFERS)
        groups: list[_Transfer] = []
        for wanted in sorted(self._waiting, key=lambda wanted: wanted.start):
            last = groups[-1] if groups else None
            if (
                last is None
                or wanted.start - last.stop > gap
                or wanted.stop - last.start > longest
                or any(last.stop < t.stop and t.start < wanted.start for t in self._transfers)
            ):
                groups.append(last := _Transfer(wanted.start))
            last.wanted.append(wanted)
            last.stop = max(last.stop, wanted.stop)
        chosen = next(group for group in groups if self._waiting[0] in group.wanted)
        transfer.start, transfer.stop, transfer.wanted = chosen.start, chosen.stop, chosen.wanted
        taken = set(chosen.wanted)
        self._waiting = [wanted for wanted in self._waiting if wanted not in taken]
        self._transfers.append(transfer)

    def _expire(self) -> None:
        if not self._workers:
            self._transfers.clear()


def _pending(ranges: list[_Wanted]) -> list[_Wanted]:
    """The ranges that are neither served nor cancelled."""
    return [wanted for wanted in ranges if not wanted.reply.done()]


def _part(reply: Reply, wanted: _Wanted) -> Reply:
    """One range of a reply. A small one is copied, so that the rest can be freed."""
    part = slice(max(0, wanted.start - reply.start), max(0, wanted.stop - reply.start))
    data = memoryview(reply.data)[part]
    is_small = 2 * len(data) < len(reply.data)
    return reply._replace(data=bytes(data) if is_small else data, start=wanted.start)
