"""Values that are made once, whichever thread asks first."""

from __future__ import annotations

import os
import threading
import weakref
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, TypeVar

from cellxr._base.threads import POLL_SECONDS, stop_if_abandoned

T = TypeVar("T")
_MISSING = object()


class Cache:
    """A thread-safe memo that keeps the `capacity` most recently used values.

    Threads that want the same key wait for one call; other keys are not held up. Failures are
    not kept. A pickled cache arrives empty.
    """

    def __init__(self, capacity: int | None = None, *, is_for_opening: bool = False) -> None:
        """`is_for_opening` marks one that mostly holds what was read to find a file's structure."""
        self._capacity = capacity
        if is_for_opening and (caches := _opening_caches.get()) is not None:
            caches.append(self)
        self._values: OrderedDict[Hashable, Any] = OrderedDict()
        self.reset_locks()
        _caches.add(self)

    def reset_locks(self) -> None:
        """Only for a new cache, or one that a child process inherited."""
        self._lock = threading.RLock()
        self._making: dict[Hashable, threading.Event] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        while True:
            with self._lock:
                if (value := self.peek(key, _MISSING)) is not _MISSING:
                    return value
                made = self._making.get(key)
                if made is None:
                    made = self._making[key] = threading.Event()
                    break
            while not made.wait(POLL_SECONDS):
                stop_if_abandoned()
        try:
            value = make()
            self.put(key, value)
            return value
        finally:
            with self._lock:
                self._making.pop(key, None)
            made.set()

    def peek(self, key: Hashable, default: Any = None) -> Any:
        with self._lock:
            if key not in self._values:
                return default
            self._values.move_to_end(key)
            return self._values[key]

    def put(self, key: Hashable, value: object) -> None:
        with self._lock:
            self._values[key] = value
            while self._capacity is not None and len(self._values) > self._capacity:
                self._values.popitem(last=False)

    def discard(self, key: Hashable, value: object) -> None:
        """Forget `value`, unless another has already taken its place."""
        with self._lock:
            if self._values.get(key) is value:
                del self._values[key]

    def clear(self) -> None:
        with self._lock:
            self._values.clear()

    def __reduce__(self) -> tuple[Any, ...]:
        return Cache, (self._capacity,)


_caches: weakref.WeakSet[Cache] = weakref.WeakSet()
_opening_caches: ContextVar[list[Cache] | None] = ContextVar("opening_caches", default=None)


@contextmanager
def dropping_opening_caches() -> Iterator[None]:
    """Afterwards, empty the caches that served to open the sources in this block."""
    caches: list[Cache] = []
    token = _opening_caches.set(caches)
    try:
        yield
    finally:
        _opening_caches.reset(token)
        while caches:
            caches.pop().clear()


def _after_fork() -> None:
    # The threads that held these locks do not exist in the child.
    for cache in list(_caches):
        cache.reset_locks()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_after_fork)
