"""Run many reads at once, under a cap on requests and on bytes in flight."""

from __future__ import annotations

import contextvars
import queue
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from contextlib import suppress
from dataclasses import dataclass
from itertools import chain, islice
from typing import TYPE_CHECKING, Any

import numpy as np

from cellxr._base.errors import FormatError, NotFoundError
from cellxr._base.progress import tracking
from cellxr._base.settings import settings
from cellxr._base.threads import POLL_SECONDS, concurrently, stop_if_abandoned, submit
from cellxr._source.internal import internal

if TYPE_CHECKING:
    from cellxr._source.file import BaseFile, Buffer, File


@dataclass(slots=True)
class Request:
    """A byte range, and what to do with it: fill `into`, or call `consume` on a decoding thread."""

    file: File
    start: int
    stop: int
    consume: Callable[[memoryview], None] | None = None
    into: memoryview | None = None
    #: If False, `stop` is only a bound and the file may end before it.
    exact: bool = True
    #: Called in place of `consume` if there is no such file. Without it, that is an error.
    on_missing: Callable[[], None] | None = None
    #: The size that the whole file must turn out to have.
    file_size: int | None = None
    #: What counts against the memory budget, if not the length of the range.
    weight: int = 0

    def __post_init__(self) -> None:
        self.weight = self.weight or self.stop - self.start


def fetch(requests: Iterable[Request], total: int | None = None) -> None:
    """Carry out all `requests`, in any order. The first failure stops the rest."""
    remaining = _resolved(iter(requests))
    first = list(islice(remaining, 2))
    if not first:
        return
    if len(first) == 1 and not internal(first[0].file).resolve()[0].is_remote:
        _read_local(first[0])
        return
    with tracking(f"reading {first[0].file.name}", total) as advance:
        _Run(advance).complete(chain(first, remaining))


def _resolved(requests: Iterator[Request]) -> Iterator[Request]:
    """Find archive members a batch at a time, so that their round trips overlap."""
    while batch := list(islice(requests, settings.concurrency)):
        distinct = {id(r.file): internal(r.file) for r in batch}.values()
        files = [file for file in distinct if not file.is_resolved]
        remote = any(file.resolving_needs_network for file in files)
        concurrently(lambda file: file.resolve(), files, enabled=remote)
        yield from batch


class _Run:
    """Feeds requests to the network and their replies to the pool, from the calling thread."""

    def __init__(self, advance: Callable[[int], object]) -> None:
        self._advance = advance
        self._finished: queue.SimpleQueue[Future[Any]] = queue.SimpleQueue()
        self._downloading: dict[Future[Any], Request] = {}
        self._working: dict[Future[Any], Request] = {}
        self._bytes_in_flight = 0
        self._to_check: set[BaseFile] = set()

    def complete(self, requests: Iterable[Request]) -> None:
        try:
            for request in requests:
                while self._is_full(request):
                    self._step()
                self._start(request)
            while self._downloading or self._working:
                self._step()
            if not reading_structure.get():
                concurrently(lambda file: file.check_unchanged(), self._to_check)
        finally:
            for future in (*self._downloading, *self._working):
                future.cancel()

    def _is_full(self, request: Request) -> bool:
        count = len(self._downloading) + len(self._working)
        over_budget = self._bytes_in_flight + request.weight > settings.memory_budget
        # Keep sending requests while earlier replies wait to be decoded.
        return (count > 0 and over_budget) or (
            len(self._downloading) >= settings.concurrency or count >= 2 * settings.concurrency
        )

    def _start(self, request: Request) -> None:
        self._bytes_in_flight += request.weight
        root, start, stop = _absolute(request)
        if root.is_remote:
            if root.needs_check_after_reading:
                self._to_check.add(root)
            self._watch(self._downloading, root.request(start, stop), request)
        else:
            self._watch(self._working, submit(_read_local, request), request)

    def _watch(
        self, table: dict[Future[Any], Request], future: Future[Any], request: Request
    ) -> None:
        table[future] = request
        future.add_done_callback(self._finished.put)

    def _step(self) -> None:
        future = None
        while future is None:
            stop_if_abandoned()
            with suppress(queue.Empty):
                future = self._finished.get(timeout=POLL_SECONDS)
        if future in self._downloading:
            request = self._downloading.pop(future)
            self._watch(self._working, submit(_deliver_download, request, future), request)
        else:
            request = self._working.pop(future)
            self._bytes_in_flight -= request.weight
            self._advance(future.result())


def _absolute(request: Request) -> tuple[BaseFile, int, int]:
    root, base, end = internal(request.file).resolve()
    stop = base + request.stop
    return root, base + request.start, stop if end is None else min(stop, end)


def _read_local(request: Request) -> int:
    root, start, stop = _absolute(request)
    try:
        if request.into is not None:
            count = root.read_into(start, request.into[: max(0, stop - start)])
            _check_length(request, count)
            return count
        data = root.read_range(start, stop)
    except NotFoundError as error:
        return _missing(request, error)
    return _deliver(request, data)


def _deliver_download(request: Request, download: Future[Buffer]) -> int:
    try:
        data = download.result()
    except NotFoundError as error:
        return _missing(request, error)
    return _deliver(request, data)


def _missing(request: Request, error: NotFoundError) -> int:
    if request.on_missing is None:
        raise error
    request.on_missing()
    return 0


def _deliver(request: Request, data: Buffer) -> int:
    _check_length(request, len(data))
    if request.into is not None:
        np.frombuffer(request.into, np.uint8)[: len(data)] = np.frombuffer(data, np.uint8)
    elif request.consume is not None:
        request.consume(memoryview(data))
    return len(data)


def _check_length(request: Request, length: int) -> None:
    if request.exact and length != request.stop - request.start:
        raise internal(request.file).truncated_error(request.stop)
    if request.file_size is not None and request.file.size != request.file_size:
        problem = f"has {request.file.size:,} bytes instead of {request.file_size:,}"
        raise FormatError(problem, file=request.file.label)


#: True while a dataset is being opened. The files' versions were just checked, so reads may be
#: served from caches.
reading_structure: contextvars.ContextVar[bool] = contextvars.ContextVar(
    "reading_structure", default=False
)
