"""What HDF5 and Zarr have in common: groups, and arrays that grow a chunk at a time."""

from __future__ import annotations

import math
import re
from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any

import numpy as np
from cellxr.plugin import parallel_map

#: Small enough that a few cells cost a remote reader little, large enough to compress well.
CHUNK_BYTES = 128 << 10
#: Dense rows are mostly zeros, so that their chunks shrink far more.
DENSE_CHUNK_BYTES = 512 << 10
CHUNKS_PER_TASK = 4

Attrs = Mapping[str, Any]


def marks(kind: str, version: str = "0.2.0") -> dict[str, Any]:
    return {"encoding-type": kind, "encoding-version": version}


class Store(ABC):
    """Paths have no leading slash, and the root is ""."""

    #: The parts of a name, and the characters in a text, that cannot be stored.
    unfit_in_names: re.Pattern[str]
    unfit_in_text: re.Pattern[str]

    @abstractmethod
    def group(self, path: str, attrs: Attrs) -> None: ...

    @abstractmethod
    def whole(self, path: str, values: np.ndarray, attrs: Attrs) -> None:
        """An array in one piece: numbers, `str` objects or records, with any number of axes."""

    @abstractmethod
    def null(self, path: str, attrs: Attrs) -> None: ...

    @abstractmethod
    def chunked(self, path: str, dtype: np.dtype, chunk: tuple[int, ...]) -> Chunks: ...

    def holds_records(self, dtype: np.dtype) -> bool:
        return True

    def array(self, path: str, values: np.ndarray, attrs: Attrs) -> None:
        if values.dtype.kind not in "biufc" or values.nbytes <= CHUNK_BYTES:
            self.whole(path, values, attrs)
        else:
            rows = Rows(self, path, values.dtype, values.shape[1:])
            rows.append(values)
            rows.finish(attrs)


class Chunks(ABC):
    """An array that is split along its first axis only, and whose length is not yet known."""

    @abstractmethod
    def encode(self, chunk: np.ndarray) -> Any:
        """The bytes to store. Called from several threads."""

    @abstractmethod
    def extend(self, encoded: list[Any]) -> None: ...

    @abstractmethod
    def finish(self, length: int, attrs: Attrs) -> None: ...


class Rows:
    """Cuts the rows that it is given into chunks, and compresses them on all cores."""

    def __init__(self, store: Store, path: str, dtype: Any, row: tuple[int, ...] = ()) -> None:
        self._store, self._path = store, path
        self._rest = np.empty((0, *row), np.dtype(dtype).newbyteorder("<"))
        row_bytes = max(1, math.prod(row) * self._rest.itemsize)
        self._step = max(1, (DENSE_CHUNK_BYTES if row else CHUNK_BYTES) // row_bytes)
        self._chunks: Chunks | None = None
        self._length = 0

    def append(self, rows: np.ndarray) -> None:
        rows = np.ascontiguousarray(rows, self._rest.dtype)
        self._length += len(rows)
        wanted = self._step - len(self._rest)
        first, rows = np.concatenate([self._rest, rows[:wanted]]), rows[wanted:]
        if len(first) < self._step or not first.size:
            self._rest = np.concatenate([first, rows])
            return
        full = len(rows) - len(rows) % self._step
        self._write([first, *(rows[at : at + self._step] for at in range(0, full, self._step))])
        self._rest = rows[full:].copy()

    def finish(self, attrs: Attrs) -> None:
        if self._chunks is None:
            self._store.whole(self._path, self._rest, attrs)
            return
        if len(self._rest):
            padded = np.zeros((self._step, *self._rest.shape[1:]), self._rest.dtype)
            padded[: len(self._rest)] = self._rest
            self._write([padded])
        self._chunks.finish(self._length, attrs)

    def _write(self, chunks: list[np.ndarray]) -> None:
        if self._chunks is None:
            self._chunks = self._store.chunked(self._path, chunks[0].dtype, chunks[0].shape)
        encode = self._chunks.encode
        tasks = [chunks[at : at + CHUNKS_PER_TASK] for at in range(0, len(chunks), CHUNKS_PER_TASK)]
        encoded = parallel_map(lambda task: [encode(chunk) for chunk in task], tasks)
        self._chunks.extend([chunk for task in encoded for chunk in task])
