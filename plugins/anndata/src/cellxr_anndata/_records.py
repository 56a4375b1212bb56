"""Before anndata 0.7, `obs`, `var`, `obsm` and `varm` were each one array of records."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, Group, Runs, StoredArray, as_array

from cellxr_anndata._columns import categorical
from cellxr_anndata._frames import Frame

CATEGORIES_SUFFIX = "_categories"


class Field(Array):
    """One field of an array of records, with its own axes after the first."""

    def __init__(self, records: Array, field: str, name: str) -> None:
        self._records, self._field, self.name = records, field, name
        self.dtype = records.dtype[field].base
        self.shape = records.shape + records.dtype[field].shape

    def read(self, selection: tuple[Runs, ...]) -> np.ndarray:
        values = self._records.read(selection[:1])[self._field]
        for axis, runs in enumerate(selection[1:], 1):
            values = values.take(runs.indices(), axis)
        return np.ascontiguousarray(values)


def fields_of(records: StoredArray) -> dict[str, Array]:
    return {name: Field(records, name, f"{records.name}/{name}") for name in _names(records)}


def _names(records: StoredArray) -> tuple[str, ...]:
    if not records.dtype.names or records.ndim != 1:
        problem = f"is an array of shape {records.shape} and type {records.dtype}, not a table"
        raise FormatError(problem, element=records.name)
    return records.dtype.names


class RecordFrame:
    """A data frame whose first field is the index, and whose category labels are in `uns`."""

    def __init__(self, records: StoredArray, root: Group) -> None:
        self._index, *self._columns = _names(records)
        self._name, self._root = records.name, root
        # The index cannot be read without all the rest.
        self._values = records.load()

    def frame(self) -> Frame:
        columns: dict[str, Callable[[], Array]] = {
            name: partial(self._column, name) for name in self._columns
        }
        name = None if self._index == "_index" else self._index
        return Frame(partial(self._field, self._index), name, columns)

    def used_keys(self) -> set[str]:
        """The keys of `uns` that only hold this frame's labels."""
        return {n + CATEGORIES_SUFFIX for n in self._columns if self._labels(n) is not None}

    def _field(self, name: str) -> Array:
        return as_array(self._values[name])

    def _column(self, name: str) -> Array:
        if (labels := self._labels(name)) is None:
            return self._field(name)
        return categorical(self._field(name), labels, False, f"{self._name}/{name}")

    def _labels(self, name: str) -> np.ndarray | None:
        """`obs` and `var` share the key, so it applies only where every code fits."""
        codes = self._values[name]
        if codes.dtype.kind not in "iu" or codes.ndim != 1:
            return None
        stored = self._root.get(f"uns/{name}{CATEGORIES_SUFFIX}")
        if not isinstance(stored, StoredArray):
            return None
        labels = np.atleast_1d(stored.load())
        return labels if ((codes >= -1) & (codes < len(labels))).all() else None
