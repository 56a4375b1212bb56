"""Threads: one shared pool for work on the CPU, and short-lived ones for work that waits.

There are three ways to apply a function to many items:

- `parallel_map` computes, in the pool.
- `concurrently` waits for the network, for all items at once.
- `prefetched` yields results in order and keeps only a few in memory.

Tasks in the pool never wait for other tasks, so it cannot deadlock. Every wait here can be
interrupted, and the interruption reaches the threads that the waiter started.
"""

from __future__ import annotations

import contextvars
import os
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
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
            queue.clear()  # earlier items have all started, so the first error is still raised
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
                    _start(help_out, stop, is_pooled())
            stop_if_abandoned()
            run_next(Exception)
        return [result(future) for future in futures]
    finally:
        stop.set()


def prefetched(
    function: Callable[[T], R],
    items: Iterable[T],
    ahead: int | None = None,
    *,
    threads: int | None = None,
    is_local: bool = False,
) -> Iterator[R]:
    """Yield `function(item)` in order, while other threads work on the next items.

    Args:
        function: It may both wait and compute.
        items: What it is applied to.
        ahead: The most results under way or not yet taken. Leave it out for the blocks of a long
            read, each of `block_bytes`.
        threads: How many threads work on them, if not `ahead`.
        is_local: Whether those blocks are known to be on this machine.
    """
    pooled = is_pooled()
    if ahead is None:
        ahead, items = BLOCKS_AHEAD, list(items)
        if (is_local or nothing_remote.get()) and settings.threads <= ahead <= len(items):
            # Each core has a block and nothing to wait for, so handing parts of the block to the
            # pool would only add cost. These threads do the pool's work themselves.
            threads, pooled = settings.threads, True
    pending: deque[Future[R]] = deque()
    waiting: SimpleQueue[tuple[Future[R], T] | None] = SimpleQueue()
    stop, started = threading.Event(), 0

    def work() -> None:
        while (task := waiting.get()) is not None and not stop.is_set():
            _settle(task[0], function, task[1])
            del task  # else its result stays in memory while we wait for the next task

    try:
        for item in items:
            pending.append(Future())
            waiting.put((pending[-1], item))
            if started < (threads or ahead):
                started += 1
                _start(work, stop, pooled)
            if len(pending) >= ahead:
                yield result(pending.popleft())
        while pending:
            yield result(pending.popleft())
    finally:
        stop.set()
        for _ in range(started):
            waiting.put(None)


def block_bytes() -> int:
    """The size of a block of a long read. Each may be held twice, as read and as processed."""
    return max(1, settings.memory_budget // (2 * BLOCKS_AHEAD))


def is_pooled() -> bool:
    """Whether this thread runs the pool's tasks itself, instead of handing them over."""
    return getattr(_this_thread, "pooled", False)


def _start(function: Callable[[], None], stop: threading.Event, pooled: bool) -> None:
    """Start a thread. It must be `pooled` if a thread of the pool may wait for it."""
    context = contextvars.copy_context()
    context.run(_stop_signals.set, (*_stop_signals.get(), stop))

    def run() -> None:
        _this_thread.pooled = pooled
        context.run(function)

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
