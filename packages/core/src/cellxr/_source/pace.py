"""How fast one host is asked. All requests, threads and datasets of a process share its pace."""

from __future__ import annotations

import asyncio
import math
import os
from collections import deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar
from time import monotonic

from cellxr._base.errors import SourceError
from cellxr._base.progress import noting_wait
from cellxr._base.settings import settings

FIRST_BACKOFF_SECONDS = 0.1
LONGEST_BACKOFF_SECONDS = 8.0
#: How long a host counts as limited after it last made us wait.
LIMIT_MEMORY_SECONDS = 60.0
#: If a host refuses requests without saying how long to wait, we resume at this share of the rate
#: that it accepted, and then speed up.
RATE_SHARE = 0.85
RATE_GROWTH_PER_SECOND = 1.03
LOWEST_RATE = 10.0
#: Turns the time between two requests into the bytes that could have been fetched instead.
ASSUMED_BYTES_PER_SECOND = 16e6
#: Fewer 503 replies than this in a second, or a smaller share, are chance faults and no limit.
OVERLOAD_COUNT = 4
OVERLOAD_SHARE = 0.1


def backoff(failures: int) -> float:
    """Seconds to wait after so many failures in a row."""
    return min(FIRST_BACKOFF_SECONDS * 2 ** min(failures - 1, 30), LONGEST_BACKOFF_SECONDS)


class WaitingTime:
    """The time that a read has waited for limits. Requests that wait together count once."""

    def __init__(self) -> None:
        self.seconds = 0.0
        self._counted_until = 0.0

    def extend(self, now: float, until: float) -> bool:
        """Count a wait, and tell whether it ends later than those counted so far."""
        added = until - max(now, self._counted_until)
        if added <= 0:
            return False
        self.seconds += added
        self._counted_until = until
        return True


_waiting_time: ContextVar[WaitingTime | None] = ContextVar("waiting_time", default=None)


def waiting_time() -> WaitingTime:
    """The waiting time of the read in progress. A request outside any read gets its own."""
    return _waiting_time.get() or WaitingTime()


@contextmanager
def one_read() -> Iterator[None]:
    """Let all requests inside the block share one `max_wait`."""
    token = _waiting_time.set(waiting_time())
    try:
        yield
    finally:
        _waiting_time.reset(token)


class Pace:
    """Spaces out the requests to one host, to stay within its rate limit.

    Only fsspec's event loop uses it, so it needs no lock. Times are those of `monotonic`.
    """

    def __init__(self, host: str) -> None:
        self._host = host
        self._slots: dict[int, asyncio.Semaphore] = {}
        #: When the recent requests were sent: all of them, and those that were turned away.
        self._sent: deque[float] = deque(maxlen=8192)
        self._refused: deque[float] = deque(maxlen=8192)
        self._paused_until = self._next_turn = self._limited_until = -math.inf
        self._last_refusal = self._limit_met_at = -math.inf
        self._pauses_in_a_row = 0
        #: Requests a second, or None for a host that names its waits itself.
        self._accepted_rate: float | None = None
        #: When the latest request that the host served was sent.
        self.last_served = -math.inf

    def slots(self, count: int) -> asyncio.Semaphore:
        """The cap on requests in flight."""
        if count not in self._slots:
            self._slots[count] = asyncio.Semaphore(count)
        return self._slots[count]

    async def turn(self, waited: WaitingTime, check: Callable[[], None]) -> float:
        """Wait until a request may be sent, and return that time. `check` may raise to give up."""
        check()
        while (now := monotonic()) < max(self._paused_until, self._next_turn):
            if now < self._paused_until:
                await self._wait_out_pause(now, waited)
            else:
                await asyncio.sleep(self._next_turn - now)
            check()
        if (rate := self._rate(now)) is not None:
            self._next_turn = now + 1 / rate
        self._sent.append(now)
        return now

    async def _wait_out_pause(self, now: float, waited: WaitingTime) -> None:
        seconds, reason = self._paused_until - now, f"{self._host} limits requests"
        is_first = waited.extend(now, self._paused_until)
        if waited.seconds > settings.max_wait:
            raise SourceError(
                f"{reason} (HTTP 429 or 503), and waiting {seconds:.0f} s more would pass "
                f"the {settings.max_wait:g} s that a read may wait",
                remedy="Try again later, raise `max_wait`, or download the file.",
            )
        with noting_wait(reason, seconds) if is_first else nullcontext():
            await asyncio.sleep(seconds)

    def _rate(self, now: float) -> float | None:
        if self._accepted_rate is None or now > self._limited_until:
            return None
        growth = RATE_GROWTH_PER_SECOND ** min(max(now - self._paused_until, 0), 600)
        return max(RATE_SHARE * self._accepted_rate, LOWEST_RATE) * growth

    @property
    def bytes_per_request(self) -> float:
        """How many unwanted bytes are worth fetching to save a request. Zero without a limit."""
        if (now := monotonic()) > self._limited_until:
            return 0
        rate = self._rate(now)
        return math.inf if rate is None else ASSUMED_BYTES_PER_SECOND / rate

    def note_served(self, sent: float) -> None:
        self.last_served = max(self.last_served, sent)

    def note_allowance(self, requests: int, seconds: float) -> None:
        """The host says that so many requests are left for the next `seconds`."""
        if requests == 0:
            self._pause(seconds)
        elif requests <= 2 * settings.concurrency:  # merge ranges now, to avoid the limit
            self._limited_until = max(self._limited_until, monotonic() + seconds)

    def note_refusal(self, sent: float, wait: float | None, *, may_be_chance: bool) -> None:
        """Note that the request sent at time `sent` was refused, perhaps with a time to `wait`."""
        now = monotonic()
        self._refused.append(sent)
        if may_be_chance:
            total, refused = self._counts_since(now - 1)
            if refused < max(OVERLOAD_COUNT, OVERLOAD_SHARE * total):
                return
        if sent > self._last_refusal:  # else it was on its way when we learned of the limit
            if self.last_served >= self._last_refusal:
                self._pauses_in_a_row, self._limit_met_at = 0, now
            self._pauses_in_a_row += 1
            self._last_refusal = now
            self._pause(backoff(self._pauses_in_a_row))
        if wait:
            self._accepted_rate = None
            self._pause(wait)
        else:
            total, refused = self._counts_since(self._limit_met_at - 1)
            self._accepted_rate = total - refused

    def _counts_since(self, start: float) -> tuple[int, int]:
        return sum(at > start for at in self._sent), sum(at > start for at in self._refused)

    def _pause(self, seconds: float) -> None:
        self._paused_until = max(self._paused_until, monotonic() + seconds)
        self._limited_until = self._paused_until + LIMIT_MEMORY_SECONDS


_paces: dict[str, Pace] = {}


def pace_of(host: str) -> Pace:
    return _paces.get(host) or _paces.setdefault(host, Pace(host))


def forget_paces() -> None:
    _paces.clear()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=forget_paces)  # the child has an event loop of its own
