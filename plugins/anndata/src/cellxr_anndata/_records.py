"""Before anndata 0.7, `obs`, `var`, `obsm` and `varm` were each one array of records."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, Group, Runs, StoredArray, as_array, warn

from cellxr_anndata._columns import categorical, loaded_if_short
from cellxr_anndata._frames import SAMPLED_ROWS, SHORT_AXIS, Frame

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
        return values.copy()


def fields_of(records: StoredArray) -> dict[str, Array]:
    return {name: Field(records, name, f"{records.name}/{name}") for name in _names(records)}


def _names(records: StoredArray) -> tuple[str, ...]:
    if not records.dtype.names or records.ndim != 1:
        problem = f"is an array of shape {records.shape} and type {records.dtype}, not a table"
        raise FormatError(problem, element=records.name)
    return records.dtype.names


class RecordFrame:
    """A data frame whose first field is the index, and whose category labels are in `uns`."""

    def __init__(self, records: StoredArray, root: Group, path: str) -> None:
        self._index, *self._columns = _names(records)
        self._name, self._root, self._path = records.name, root, path
        self._is_short = records.shape[0] <= SHORT_AXIS
        self._records = _Remembered(records)
        #: The rows by which a column is judged to be codes.
        self._sample = self._records.load() if self._is_short else _first_rows(records)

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
        if self._is_short:
            return as_array(self._sample[name])
        return Field(self._records, name, f"{self._name}/{name}")

    def _column(self, name: str) -> Array:
        element = f"{self._name}/{name}"
        if (labels := self._labels(name)) is not None:
            return categorical(self._field(name), loaded_if_short(labels), False, element)
        if self._path == "obs" and _is_narrow(self._sample.dtype, name) and self._are_vars(name):
            message = (
                f"is left as codes: var has a column of this name, and its labels have replaced "
                f"those of obs in uns/{name}{CATEGORIES_SUFFIX}"
            )
            warn(self._root.label, element, message)
        return self._field(name)

    def _labels(self, name: str) -> Array | None:
        if self._path == "obs":
            return None if self._are_vars(name) else self._fitting("uns", name, self._sample)
        if self._path == "var":
            return self._fitting("uns", name, self._sample) if self._are_vars(name) else None
        own = self._fitting("raw.cat", name, self._sample)
        return own or (self._fitting("uns", name, self._sample) if self._are_vars(name) else None)

    def _are_vars(self, name: str) -> bool:
        """Whether the labels in `uns` are those of `var`, which overwrote any of `obs`."""
        obs, var = self._root.get("obs"), self._root.get("var")
        if not isinstance(var, StoredArray) or name not in (var.dtype.names or ()):
            return self._path != "obs" and not _is_narrow(getattr(obs, "dtype", None), name)
        if _is_narrow(getattr(obs, "dtype", None), name) and not _is_narrow(var.dtype, name):
            return False
        rows = self._sample if self._path == "var" else _first_rows(var, SHORT_AXIS)
        return self._fitting("uns", name, rows) is not None

    def _fitting(self, parent: str, name: str, rows: np.ndarray) -> Array | None:
        """The labels that are stored for a column, if all its codes in `rows` have one."""
        codes = rows[name]
        if codes.dtype.kind not in "iu" or codes.ndim != 1:
            return None
        labels = self._root.get(f"{parent}/{name}{CATEGORIES_SUFFIX}")
        if not isinstance(labels, StoredArray):
            return None
        count = labels.shape[0] if labels.ndim else 1
        return labels if ((codes >= -1) & (codes < count)).all() else None


def _is_narrow(records: np.dtype | None, name: str) -> bool:
    """Whether a field is an integer of under 64 bits, which suggests category codes."""
    if records is None or name not in (records.names or ()):
        return False
    return records[name].kind in "iu" and records[name].itemsize < 8


def _first_rows(records: StoredArray, count: int = SAMPLED_ROWS) -> np.ndarray:
    return records.select(slice(count)).load()


class _Remembered(Array):
    """One field cannot be read without the others, so the first read of every row is kept."""

    def __init__(self, records: StoredArray) -> None:
        self._records, self.shape, self.dtype = records, records.shape, records.dtype
        self._rows: np.ndarray | None = None

    def read(self, selection: tuple[Runs, ...]) -> np.ndarray:
        if self._rows is None:
            if selection[0].size < self.shape[0]:
                return self._records.read(selection)
            self._rows = self._records.load()
        return self._rows[selection[0].key()]
