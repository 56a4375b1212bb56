"""The filters of libhdf5 and its plugins. They trust their input, so they run in other processes.

A worker serves one thread at a time, and is kept for the next chunk unless it failed.
"""

from __future__ import annotations

import atexit
import os
import struct
import subprocess
import sys
import threading
from contextlib import suppress

from cellxr._base.errors import CellxrError, FormatError
from cellxr._base.settings import settings
from cellxr._source.file import Buffer
from cellxr._storage.hdf5 import filter_worker
from cellxr._storage.hdf5.filter_worker import FAILED, REPLY, REQUEST, UNKNOWN


class _Worker:
    def __init__(self) -> None:
        environment = os.environ | {
            "PYTHONPATH": os.pathsep.join(map(str, sys.path)),
            "OMP_NUM_THREADS": "1",
            "OPENBLAS_NUM_THREADS": "1",
        }
        # Unbuffered, so that a forked child has nothing of ours to flush.
        self._process = subprocess.Popen(
            [sys.executable, "-P", filter_worker.__file__],
            bufsize=0,
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env=environment,
        )

    @property
    def is_alive(self) -> bool:
        return self._process.poll() is None

    def ask(self, number: int, values: tuple[int, ...], data: Buffer, limit: int) -> Buffer | int:
        """The decoded chunk, or the code that says why there is none."""
        header = REQUEST.pack(number, len(values), len(data), limit)
        try:
            self._send(header + struct.pack(f"<{len(values)}I", *values) + data)
            (size,) = REPLY.unpack(self._receive(REPLY.size))
            return self._receive(size) if 0 <= size <= limit else size
        except (OSError, EOFError):
            return FAILED

    def _send(self, data: Buffer) -> None:
        assert self._process.stdin is not None
        rest = memoryview(data)
        while rest:
            rest = rest[self._process.stdin.write(rest) :]

    def _receive(self, size: int) -> bytearray:
        rest = memoryview(data := bytearray(size))
        while rest:
            if not (count := self._process.stdout.readinto(rest)):  # type: ignore[union-attr]
                raise EOFError
            rest = rest[count:]
        return data

    def stop(self) -> None:
        with self._process:
            self._process.kill()


class _Pool:
    def __init__(self) -> None:
        self._idle: list[_Worker] = []
        # Dozens of threads may read the columns of a remote file at once.
        self._places = threading.Semaphore(settings.threads)

    def ask(self, number: int, values: tuple[int, ...], data: Buffer, limit: int) -> Buffer | int:
        with self._places:
            worker, is_sound = self._take(), False
            try:
                reply = worker.ask(number, values, data, limit)
                is_sound = not isinstance(reply, int) or reply == UNKNOWN
                return reply
            finally:
                if is_sound:
                    self._idle.append(worker)
                else:  # a filter that failed may have corrupted the worker's memory
                    worker.stop()

    def _take(self) -> _Worker:
        with suppress(IndexError):
            while not (worker := self._idle.pop()).is_alive:
                worker.stop()
            return worker
        with suppress(OSError):
            worker = _Worker()
            if worker.ask(0, (), b"", 0) != FAILED:
                return worker
            worker.stop()
        raise CellxrError(
            "needs a second Python process for its HDF5 filter, which did not start",
            remedy=f"Check that {sys.executable!r} runs and can import h5py and hdf5plugin.",
        )

    def reset(self) -> None:
        """In a forked child this only closes the pipes: the workers are not its own to kill."""
        self._places = threading.Semaphore(settings.threads)
        with suppress(IndexError):
            while True:
                self._idle.pop().stop()


_pool = _Pool()
atexit.register(_pool.reset)
if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_pool.reset)


def is_known(number: int) -> bool:
    return _pool.ask(number, (), b"", 0) != UNKNOWN


def decode(number: int, values: tuple[int, ...], data: Buffer, limit: int) -> Buffer:
    """Undo one filter, whose result may take up to `limit` bytes."""
    decoded = _pool.ask(number, values, data, limit)
    if isinstance(decoded, int):
        raise FormatError(f"is damaged: HDF5 filter {number} cannot decode it")
    return decoded
