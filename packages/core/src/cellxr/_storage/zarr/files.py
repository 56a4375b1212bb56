"""The files that hold an array's chunks."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from cellxr._base.cache import Cache
from cellxr._source.file import File
from cellxr._source.local import LocalFile
from cellxr._source.remote import RemoteFile

_CACHED_FILES = 1024


def if_cacheable(file: File) -> File | None:
    """`file`, if it remembers its own version and so notices being replaced or removed.

    An archive's members leave that to the archive, and may hold their whole unpacked content.
    """
    return file if isinstance(file, LocalFile | RemoteFile) else None


class ChunkFiles:
    def __init__(self, make: Callable[[Sequence[int]], File]) -> None:
        self._make, self._cache = make, Cache(_CACHED_FILES)

    def at(self, position: Sequence[int]) -> File:
        file = self._cache.peek(tuple(position))
        if file is None and if_cacheable(file := self._make(position)):
            self._cache.put(tuple(position), file)
        return file


class FilesOnDemand(Sequence[File]):
    """The files at some grid positions, each created when it is asked for."""

    def __init__(self, files: ChunkFiles, positions: np.ndarray) -> None:
        self._files, self._positions = files, positions

    def __len__(self) -> int:
        return len(self._positions)

    def __getitem__(self, number: Any) -> Any:
        return self._files.at(self._positions[number].tolist())
