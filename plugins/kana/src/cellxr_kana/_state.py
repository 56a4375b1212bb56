"""The HDF5 part of a .kana file, read with checks of type and size."""

from __future__ import annotations

import math
from functools import partial
from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import File, Group, StoredArray, open_hdf5

#: Chunks that were never written cost no bytes, so an array could declare any size.
FREE_VALUES = 1 << 20
VALUES_PER_BYTE = 8
_KINDS = {"text": "O", "integer": "iub", "number": "iuf"}
_SHAPES = ("a single {}", "a vector of {} values", "a matrix of {} values")


class State:
    def __init__(self, file: File) -> None:
        self._root = open_hdf5(file)
        self.is_remote = file.is_remote
        self.most_values = FREE_VALUES + VALUES_PER_BYTE * file.size

    def __contains__(self, path: str) -> bool:
        return path in self._root

    def first(self, *paths: str) -> str | None:
        return next((path for path in paths if path in self), None)

    def is_group(self, path: str) -> bool:
        return isinstance(self._root.get(path), Group)

    def names(self, path: str) -> list[str]:
        """The children of a group that need not exist."""
        return list(self._root.group(path)) if path in self else []

    def numbered(self, path: str) -> list[str]:
        """The paths of the children, which must be called 0 to N - 1."""
        found = set(self._root.group(path))
        wanted = [str(number) for number in range(len(found))]
        if found != set(wanted):
            problem = f"should have children numbered from 0, not {sorted(found)[:10]}"
            raise FormatError(problem, element=path)
        return [f"{path}/{name}" for name in wanted]

    def _bounded(self, path: str) -> StoredArray:
        array = self._root.array(path)
        if math.prod(max(length, 1) for length in array.shape) > self.most_values:
            problem = f"declares the shape {array.shape}, too large for the file's size"
            raise FormatError(problem, element=path)
        return array

    def array(self, path: str, kind: str, ndim: int = 1) -> StoredArray:
        array = self._bounded(path)
        if array.ndim != ndim or (array.dtype.kind not in _KINDS[kind] and 0 not in array.shape):
            found = f"has shape {array.shape} and type {array.dtype}"
            raise FormatError(f"should be {_SHAPES[ndim].format(kind)}, but {found}", element=path)
        return array

    def integers(self, path: str) -> np.ndarray:
        return self.array(path, "integer").load().astype(np.int64)

    def integer(self, path: str) -> int:
        return int(self.array(path, "integer", 0).load()[()])

    def texts(self, path: str) -> np.ndarray:
        return self.array(path, "text").load()

    def text(self, path: str) -> str:
        return str(self.array(path, "text", 0).load()[()])

    def ndim(self, path: str) -> int:
        return self._root.array(path).ndim

    def tree(self, path: str) -> Any:
        """A group or array as `uns` takes it."""
        if not self.is_group(path):
            return self._bounded(path)
        return {name: partial(self.tree, f"{path}/{name}") for name in self.names(path)}
