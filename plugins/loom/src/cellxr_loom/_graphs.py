"""Edge lists as square sparse matrices, built on first use."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, DeferredArray, Group, StoredArray, concurrently, warn

from cellxr_loom._tree import members_of

#: Opening checks a graph of up to so many edges, so that a bad one is skipped and the rest loads.
CHECKED_EDGES = 1 << 20
CHECKED_REMOTE_EDGES = 1 << 16


def graphs_of(root: Group, side: str, size: int) -> dict[str, Callable[[], Array]]:
    """The graphs of the "row" or "col" side. Old files call them edges."""
    graphs: dict[str, _Graph] = {}
    for group in (f"{side}_edges", f"{side}_graphs"):
        for name in members_of(root, group):
            graphs[name] = _Graph(root, f"{group}/{name}", size, graphs.values())
    return {name: graph.as_array for name, graph in graphs.items()}


class _Graph:
    def __init__(self, root: Group, path: str, size: int, siblings: Iterable[_Graph]) -> None:
        self._root, self._path, self._size, self._siblings = root, path, size, siblings

    @cached_property
    def _parts(self) -> list[StoredArray]:
        parts = concurrently(
            self._root.group(self._path).array, "abw", enabled=self._root.is_remote
        )
        shapes = {part.shape for part in parts}
        if len(shapes) > 1 or any(p.ndim != 1 or p.dtype.kind not in "biuf" for p in parts):
            found = ", ".join(f"{part.dtype} {part.shape}" for part in parts)
            problem = f"a, b and w must be lists of as many numbers, not {found}"
            raise FormatError(problem, element=self._path)
        return parts

    def as_array(self) -> Array:
        weights, shape = self._parts[2], (self._size, self._size)
        dtype = np.float32 if weights.dtype == np.float16 else weights.dtype  # scipy has no float16
        is_small = weights.shape[0] <= (
            CHECKED_REMOTE_EDGES if self._root.is_remote else CHECKED_EDGES
        )
        checked = self._nodes() if is_small else None

        def build() -> Any:
            from scipy.sparse import coo_array

            nodes = self._nodes() if checked is None else checked
            return coo_array((weights.load().astype(dtype, copy=False), nodes), shape).tocsr()

        return DeferredArray(shape, dtype, build, name=self._path, is_sparse=True)

    def stored_nodes(self) -> np.ndarray:
        """The two ends of the edges, as two rows. R stores them as floats."""
        ends = concurrently(lambda part: part.load(), self._parts[:2], enabled=self._root.is_remote)
        return np.array(ends, np.float64)

    def _nodes(self) -> tuple[np.ndarray, np.ndarray]:
        stored = self.stored_nodes()
        first = self._first_node(stored)
        is_valid = (stored >= first) & (stored < self._size + first) & (stored == np.floor(stored))
        if not is_valid.all():
            end, edge = np.unravel_index(is_valid.argmin(), stored.shape)
            raise FormatError(
                f"edge {edge} has node {stored[end, edge]:g}, "
                f"not a whole number from 0 to {self._size - 1}",
                element=f"{self._path}/{'ab'[end]}",
                remedy="Leave the graph out with drop_variables=.",
            )
        if first:
            message = "its nodes are numbered from 1, as R does, and are shifted to start at 0"
            warn(self._root.label, self._path, message)
        a, b = (stored - first).astype(np.int32)
        return a, b

    def _first_node(self, stored: np.ndarray) -> int:
        """Loom numbers nodes from 0, but some releases of LoomExperiment did from 1."""
        if (first := _evident_first_node(stored, self._size)) is not None or not stored.size:
            return first or 0
        evidence = set()
        for sibling in self._siblings:
            with suppress(FormatError):
                evidence.add(_evident_first_node(sibling.stored_nodes(), self._size))
        evidence.discard(None)
        if not evidence and "LoomExperiment" in str(self._root.attrs.get("CreatedWith")):
            message = "nothing shows whether its nodes are numbered from 0 or 1, and 0 is assumed"
            warn(self._root.label, self._path, message)
        return int(evidence == {1})


def _evident_first_node(nodes: np.ndarray, size: int) -> int | None:
    """None if the edges reach neither the lowest node from 0 nor the highest from 1."""
    if (nodes == 0).any():
        return 0
    return 1 if nodes.size and nodes.min() >= 1 and nodes.max() == size else None
