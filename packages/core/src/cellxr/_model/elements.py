"""A plugin's content, evaluated on demand and checked against the two axes."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from copy import copy
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from cellxr._array.array import Array
from cellxr._array.in_memory import DeferredArray, as_array
from cellxr._array.runs import Selection
from cellxr._array.values import Values
from cellxr._base.cache import Cache
from cellxr._base.errors import CellxrError, FormatError, SourceError, TruncatedError, blaming
from cellxr._base.report import skipping, warn
from cellxr._base.threads import concurrently
from cellxr._model.axes import label_array
from cellxr._model.content import SLOTS, Content, evaluated
from cellxr._model.label_arrays import StoredLabels
from cellxr._model.names import Key
from cellxr._source.fetch import reading_structure
from cellxr._source.source import Source

#: The leading dimensions of each slot's elements.
DIMS = {
    "X": ("cell", "gene"),
    "obs": ("cell",),
    "var": ("gene",),
    "layers": ("cell", "gene"),
    "obsm": ("cell",),
    "varm": ("gene",),
    "obsp": ("cell", "cell_2"),
    "varp": ("gene", "gene_2"),
}
Table = dict[str, Array]


@contextmanager
def opening(label: str, element: str | None = None) -> Iterator[None]:
    """The context in which a plugin's description is evaluated."""
    token = reading_structure.set(True)
    try:
        with blaming(label, element):
            yield
    finally:
        reading_structure.reset(token)


class Unreadable(Array):
    """Stands for a damaged `X`: the rest of the dataset opens, and reading it says why not."""

    def __init__(self, shape: tuple[int, int], error: CellxrError) -> None:
        self.shape, self.dtype, self.name, self._error = shape, np.dtype(np.float32), "X", error

    def read(self, selection: Selection) -> Values:
        raise copy(self._error)


class Elements:
    def __init__(self, content: Content, source: Source) -> None:
        self.content, self._source = content, source
        self.label, self.is_remote = source.label, source.is_remote
        self._cache = Cache()

    def _once(self, key: Any, element: str, make: Any) -> Any:
        with opening(self.label, element):
            return self._cache.get(key, make)

    def each(self, function: Any, items: Any) -> list[Any]:
        return concurrently(function, items, enabled=self.is_remote)

    def _label_array(self, dim: str) -> Array:
        def make() -> Array:
            labels = evaluated(self.content.cells if dim == "cell" else self.content.genes)
            return label_array(labels, dim, self._source)

        return self._once(("label array", dim), f"{dim} labels", make)

    def length(self, dim: str) -> int:
        return self._label_array(dim.removesuffix("_2")).shape[0]

    def stored_labels(self, dim: str) -> StoredLabels:
        def make() -> StoredLabels:
            labels.check_length()
            return labels

        labels = StoredLabels(self._label_array(dim), dim, self.label)
        return self._once(("labels", dim), labels.name, make)

    def labels(self, dim: str) -> np.ndarray:
        """All the stored labels, as text."""
        array = self.stored_labels(dim)
        with opening(self.label, array.name):
            return array.load()

    def can_defer_labels(self, dim: str) -> bool:
        """Whether the plugin has left them unread."""
        return not isinstance(self._label_array(dim), DeferredArray)

    def mapping(self, field: str) -> Mapping[str, Any]:
        """A slot, `attrs`, `uns` or `groups`. Its values are not evaluated."""

        def make() -> Mapping[str, Any]:
            with skipping(self.label, field):
                return {str(k): v for k, v in evaluated(getattr(self.content, field)).items()}
            return {}

        return self._once(field, field, make)

    def keys(self) -> list[Key]:
        slots = zip(SLOTS, self.each(self.mapping, SLOTS), strict=True)
        return [(slot, name) for slot, elements in slots for name in elements]

    def get(self, key: Key) -> Array | Table | None:
        """The element, or None if it is absent or was skipped."""
        if key[0] == "X":
            return self._once(key, "X", self._main_matrix)
        return self._once(key, "/".join(key), partial(self._element, key))

    def _main_matrix(self) -> Array | None:
        shape = (self.length("cell"), self.length("gene"))
        try:
            with blaming(self.label, "X"):
                value = evaluated(self.content.X)
                return None if value is None else self._checked(as_array(value), "X")
        except (SourceError, TruncatedError):
            raise
        except CellxrError as error:
            warn(
                self.label,
                error.element or "X",
                f"cannot be read: {error.problem}",
                severity="error",
            )
            return Unreadable(shape, error)

    def _element(self, key: Key) -> Array | Table | None:
        slot, name = key
        with skipping(self.label, f"{slot}/{name}"):
            value = evaluated(self.mapping(slot).get(name))
            if slot in ("obsm", "varm") and isinstance(value, Mapping | pd.DataFrame):
                return self._table(key, dict(value.items()))
            return None if value is None else self._checked(as_array(value), slot)
        return None

    def _table(self, key: Key, columns: dict[Any, Any]) -> Table:
        def column(name: Any) -> Array | None:
            with skipping(self.label, f"{key[0]}/{key[1]}/{name}"):
                return self._checked(as_array(evaluated(columns[name])), key[0].removesuffix("m"))
            return None

        arrays = zip(columns, self.each(column, columns), strict=True)
        return {str(name): array for name, array in arrays if array is not None}

    def _checked(self, array: Array, slot: str) -> Array:
        wanted = tuple(self.length(dim) for dim in DIMS[slot])
        found = array.shape[:1] if slot in ("obsm", "varm") else array.shape
        if found != wanted:
            axes = " by ".join(
                f"{n:,} {dim[:4]}s" for n, dim in zip(wanted, DIMS[slot], strict=True)
            )
            raise FormatError(f"has shape {array.shape}, but there are {axes}")
        return array

    def group(self, name: str) -> Elements:
        def make() -> Elements:
            content = evaluated(self.mapping("groups")[name])
            return Elements(content, self._source)

        return self._once(("group", name), name, make)

    def evaluated_content(self) -> Content:
        """The content with plain dicts of arrays, and labels in memory."""
        keys = self.keys()
        found = dict(zip(keys, self.each(self.get, keys), strict=True))
        slots: dict[str, Any] = {slot: {} for slot in SLOTS}
        for (slot, name), element in found.items():
            if element is not None:
                slots[slot][name] = element
        groups = {
            name: lambda name=name: self.group(name).evaluated_content()
            for name in self.mapping("groups")
        }
        cells, genes = self.each(self.labels, ("cell", "gene"))
        attrs, matrix = self.mapping("attrs"), self.get(("X", "X"))
        return replace(
            self.content, cells=cells, genes=genes, X=matrix, attrs=attrs, groups=groups, **slots
        )
