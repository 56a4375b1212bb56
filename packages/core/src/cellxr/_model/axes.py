"""How long an axis may be. A damaged length must stop here, before anything is sized by it."""

from __future__ import annotations

from typing import Any

import numpy as np

from cellxr._array.array import Array
from cellxr._array.in_memory import as_array
from cellxr._array.runs import Selection
from cellxr._base.errors import FormatError
from cellxr._base.limits import (
    FREE_EXPANSION_BYTES,
    LABEL_BYTES,
    MAX_AXIS_LENGTH,
    MAX_NUMBERED_LABELS,
)
from cellxr._base.settings import settings
from cellxr._source.source import Source, has_file_of_size


def label_array(labels: Any, dim: str, source: Source) -> Array:
    """The labels that a plugin gave, unread, if `source` can have so many."""
    if isinstance(labels, int | np.integer):
        return _numbered(int(labels), dim, source)
    array = as_array(labels)
    if array.ndim != 1 or array.shape[0] >= MAX_AXIS_LENGTH:
        raise FormatError(f"the labels have shape {array.shape}")
    # The size of a store is unknown, and so is that of the files that a file links to.
    if isinstance(labels, Array) and source.file is not None and not settings.external_files:
        _check_against_size(array.shape[0], dim, source)
    return array


def _numbered(count: int, dim: str, source: Source) -> Array:
    if not 0 <= count <= MAX_NUMBERED_LABELS:
        raise FormatError(
            f"declares {count:,} {dim}s without labels; the limit is {MAX_NUMBERED_LABELS:,}",
            remedy="Supply the labels, or get a fresh copy if that number is wrong.",
        )
    _check_against_size(count, dim, source)
    return _Numbered(count)


class _Numbered(Array):
    def __init__(self, count: int) -> None:
        self.shape, self.dtype = (count,), np.dtype(object)

    def read(self, selection: Selection) -> np.ndarray:
        return np.array(list(map(str, selection[0].indices().tolist())), object)


def _check_against_size(count: int, dim: str, source: Source) -> None:
    size = count * LABEL_BYTES
    if size > FREE_EXPANSION_BYTES and not has_file_of_size(source, size / settings.max_expansion):
        raise FormatError(
            f"declares {count:,} {dim}s, far more than its size bears out",
            remedy="Get a fresh copy. If that number is right, raise `max_expansion`.",
        )
