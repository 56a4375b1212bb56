"""Threads: one shared pool for work on the CPU, and short-lived ones for work that waits.

Tasks in the pool never wait for other tasks, so it cannot deadlock. Every wait here can be
interrupted, and the interruption reaches the threads that the waiter started.
"""

from __future__ import annotations

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor
from contextlib import suppress
from functools import lru_cache
from queue import SimpleQueue
from typing import Any, TypeVar

from cellxr._base.settings import settings

T = TypeVar("T")
R = TypeVar("R")

POLL_SECONDS = 0.1
BLOCKS_AHEAD = 4
#: True while the source being read is on this machine.
nothing_remote = contextvars.ContextVar("nothing_remote", default=False)
_this_thread = threading.local()
#: One item for each running helper of `concurrently`. A deque counts without a lock.
_helpers: deque[None] = deque()
_stop_signals: contextvars.ContextVar[tuple[threading.Event, ...]] = contextvars.ContextVar(
    "stop_signals", default=()
)


class Abandoned(BaseException):
    """Ends a helper thread whose result nobody waits for any more."""


def stop_if_abandoned() -> None:
    if any(signal.is_set() for signal in _stop_signals.get()):
        raise Abandoned


def result(future: Future[T], *, is_shared: bool = False) -> T:
    """Wait for `future`. If the wait is interrupted cancel it, unless others may want it too."""
    try:
        while not future.done():
            stop_if_abandoned()
            with suppress(TimeoutError, CancelledError):
                future.exception(POLL_SECONDS)
    except BaseException:
        if not is_shared:
            future.cancel()
        raise
    return future.result()


@lru_cache(maxsize=2)
def _pool(threads: int) -> ThreadPoolExecutor:
    return ThreadPoolExecutor(threads, "cellxr", lambda: setattr(_this_thread, "pooled", True))


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.cache_clear)
    os.register_at_fork(after_in_child=_helpers.clear)


def submit(function: Callable[..., R], *args: Any) -> Future[R]:
    """Run `function` in the shared pool, or here and now if this thread belongs to it."""
    if is_pooled():
        future: Future[R] = Future()
        _settle(future, function, *args)
        return future
    return _pool(settings.threads).submit(contextvars.copy_context().run, function, *args)


def parallel_map(function: Callable[[T], R], items: Iterable[T]) -> list[R]:
    """Apply a function that computes without the GIL to each item, on all cores."""
    items = list(items)
    if len(items) < 2 or settings.threads < 2:
        return [function(item) for item in items]
    futures = [submit(function, item) for item in items]
    try:
        return [result(future) for future in futures]
    finally:
        for future in futures:
            future.cancel()


def concurrently(
    function: Callable[[T], R], items: Iterable[T], *, enabled: bool = True
) -> list[R]:
    """Apply a function that waits for the network to all items at once."""
    items = list(items)
    if not enabled or len(items) < 2 or (is_pooled() and nothing_remote.get()):
        return [function(item) for item in items]
    futures: list[Future[R]] = [Future() for _ in items]
    queue = deque(zip(futures, items, strict=True))
    stop, helpers = threading.Event(), 0

    def run_next(caught: type[BaseException]) -> bool:
        try:
            future, item = queue.popleft()
        except IndexError:
            return False
        _settle(future, function, item, caught=caught)
        if future.cancelled() or future.exception() is not None:
            queue.clear()  # the items before it are under way, so the first error is still found
        return True

    def help_out() -> None:
        try:
            while not stop.is_set() and run_next(BaseException):
                pass
        finally:
            _helpers.pop()

    try:
        while queue:
            # Calls nest, and a thousand threads would spend their time competing for the GIL.
            # So the caller works too, and has only as much help as the process has to spare.
            wanted = min(len(queue), settings.concurrency - helpers) - 1
            for _ in range(min(wanted, 2 * settings.concurrency - len(_helpers))):
                if len(queue) > 1:
                    helpers += 1
                    _helpers.append(None)
                    _start(stop, help_out)
            stop_if_abandoned()
            run_next(Exception)
        return [result(future) for future in futures]
    finally:
        stop.set()


def prefetched(
    function: Callable[[T], R], items: Iterable[T], ahead: int, threads: int | None = None
) -> Iterator[R]:
    """Yield `function(item)` in order, up to `ahead` early, on so many threads or on `threads`."""
    pending: deque[Future[R]] = deque()
    waiting: SimpleQueue[tuple[Future[R], T] | None] = SimpleQueue()
    stop, started = threading.Event(), 0

    def work() -> None:
        while (task := waiting.get()) is not None and not stop.is_set():
            _settle(task[0], function, task[1])
            del task  # or the result would live until the next one

    try:
        for item in items:
            pending.append(Future())
            waiting.put((pending[-1], item))
            if started < (threads or ahead):
                started += 1
                _start(stop, work)
            if len(pending) >= ahead:
                yield result(pending.popleft())
        while pending:
            yield result(pending.popleft())
    finally:
        stop.set()
        for _ in range(started):
            waiting.put(None)


def streamed(
    function: Callable[[T], R], blocks: Sequence[T], *, is_local: bool = False
) -> Iterator[R]:
    """`prefetched`, for the blocks of a long read."""
    is_local = is_local or nothing_remote.get()
    if not (is_local and settings.threads <= BLOCKS_AHEAD <= len(blocks)):
        return prefetched(function, blocks, BLOCKS_AHEAD)

    # With a block for each core and nothing to wait for, handing chunks to the pool only costs.
    def run(block: T) -> R:
        _this_thread.pooled = True
        return function(block)

    return prefetched(run, blocks, BLOCKS_AHEAD, settings.threads)


def block_bytes() -> int:
    """The size of those blocks. Each may be held twice, as read and as processed."""
    return max(1, settings.memory_budget // (2 * BLOCKS_AHEAD))


def is_pooled() -> bool:
    return getattr(_this_thread, "pooled", False)


def _start(stop: threading.Event, function: Callable[..., None], *args: Any) -> None:
    context = contextvars.copy_context()
    context.run(_stop_signals.set, (*_stop_signals.get(), stop))
    pooled = is_pooled()

    def run() -> None:
        _this_thread.pooled = pooled  # a pool thread may be waiting for this one
        context.run(function, *args)

    threading.Thread(target=run, name="cellxr-io", daemon=True).start()


def _settle(
    future: Future[R],
    function: Callable[..., R],
    *args: Any,
    caught: type[BaseException] = BaseException,
) -> None:
    if future.set_running_or_notify_cancel():
        try:
            future.set_result(function(*args))
        except caught as error:
            future.set_exception(error)
