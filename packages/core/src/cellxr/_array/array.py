"""The lazy array, and the nodes of the expression tree that its methods build.

A tree's leaves are stored arrays. Selecting pushes the positions down towards them, so that a
selected tree holds only the leaves and the positions that it needs.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Mapping, Sequence
from copy import copy
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np

from cellxr._array.positions import (
    Key,
    as_key,
    compose,
    from_runs,
    is_span,
    is_whole,
    positions_of,
    sorting_order,
    to_runs,
    whole,
)
from cellxr._array.runs import Runs, Selection, everything, replaced, shape_of
from cellxr._array.values import Values, is_sparse, take
from cellxr._base.errors import FormatError
from cellxr._base.threads import concurrently


class Array(ABC):
    """Values that are read when asked for. A subclass sets `shape` and `dtype` and has `read`.

    Arrays need not pickle: a dataset opens its source again in another process.
    """

    shape: tuple[int, ...]
    #: A NumPy dtype (`object` for text), or a pandas extension dtype if there is one axis.
    dtype: Any
    #: The element's path in its file, for messages.
    name: str = ""
    #: Whether `read` returns a scipy sparse array.
    is_sparse: bool = False
    #: The axis along which a slice is cheap to read.
    scan_axis: int = 0
    #: How many entries a sparse matrix stores, if that is known without reading.
    stored_entries: int | None = None
    #: Added to the variable's `encoding`, for writers.
    encoding: Mapping[str, Any] = MappingProxyType({})

    @abstractmethod
    def read(self, selection: Selection) -> Values:
        """The values at the outer product of one `Runs` per axis. Called from any thread.

        Positions are in range; a selection may be empty. The caller owns the result.
        """

    @property
    def grain(self) -> tuple[int, ...]:
        """The extent, on each axis, of the smallest part that can be read on its own."""
        return (1,) * self.ndim

    @property
    def ndim(self) -> int:
        """The number of axes."""
        return len(self.shape)

    def load(self) -> Values:
        """Read everything."""
        return self.read(everything(self.shape))

    def select(self, *key: int | slice | Sequence[int] | np.ndarray) -> Array:
        """A lazy view. Each axis is indexed on its own, in any order; an integer drops it."""
        if len(key) > self.ndim:
            raise IndexError(f"{len(key)} indices are too many for {self.ndim} axes")
        padded = [*key, *[slice(None)] * (self.ndim - len(key))]
        view = selected(self, tuple(map(positions_of, padded, self.shape)))
        axes = [n for n, part in enumerate(padded) if isinstance(part, slice) or np.ndim(part)]
        if len(axes) < self.ndim:
            view = Transposed(view, axes)
        # The caller may rename the result, which must not rename a node that others share.
        view = copy(view) if isinstance(view, Node) else Selected(view, whole(view.shape))
        view.name, view.encoding = self.name, dict(self.encoding)
        return view

    @property
    def T(self) -> Array:
        """A lazy view with the axes reversed."""
        return transposed(self, range(self.ndim)[::-1])

    def map(self, function: Callable[[Values], Values], dtype: Any) -> Array:
        """A lazy view whose values pass through an elementwise `function` that gives `dtype`."""
        return Mapped([self], function, dtype)

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        """The bytes that reading takes for each selected position of the scan axis.

        Blocks are sized by it. The default is the size of a dense slice.
        """
        across = math.prod(shape_of(replaced(selection, self.scan_axis, Runs.span(0, 1))))
        return across * (getattr(self.dtype, "itemsize", None) or 8)

    def prefetch_tasks(self) -> list[Callable[[], Any]]:
        """Functions that fetch remote structure, such as a chunk index, that any read will need."""
        return []

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} {self.shape} {self.dtype}>"


class Piece(NamedTuple):
    """Part of a tree that one leaf supplies, in the order in which that leaf stores it."""

    leaf: Array
    #: The positions in the leaf. They ascend, and may repeat.
    key: Key
    #: Where those positions lie in the tree.
    places: Key

    def slice_bytes(self) -> np.ndarray | int:
        """The bytes that reading takes for each position of the leaf's scan axis."""
        selection, orders = zip(*map(to_runs, self.key), strict=True)
        sizes = self.leaf.slice_bytes(selection)
        return sizes[orders[self.leaf.scan_axis]] if isinstance(sizes, np.ndarray) else sizes


class Node(Array):
    """An array of the core's own. By default it counts as a leaf: selections stop above it."""

    inputs: Sequence[Array] = ()

    def take(self, key: Key) -> Array:
        return Selected(self, key)

    def pieces(self) -> list[Piece]:
        return [Piece(self, whole(self.shape), whole(self.shape))]

    @property
    def is_local(self) -> bool:
        """Whether it is known that reading waits for no network."""
        return all(isinstance(array, Node) and array.is_local for array in self.inputs)

    def inherit(self, base: Array) -> None:
        """Start out with the properties of `base`, as the only input."""
        self.inputs, self.shape, self.dtype = [base], base.shape, base.dtype
        self.name, self.encoding = base.name, dict(base.encoding)
        self.is_sparse, self.scan_axis = base.is_sparse, base.scan_axis


def selected(array: Array, key: Key) -> Array:
    if all(map(is_whole, key, array.shape)):
        return array
    return array.take(key) if isinstance(array, Node) else Selected(array, key)


def transposed(array: Array, axes: Sequence[int]) -> Array:
    if isinstance(array, Transposed):
        return transposed(array.base, [array.axes[axis] for axis in axes])
    return array if list(axes) == list(range(array.ndim)) else Transposed(array, axes)


def pieces(array: Array) -> list[Piece]:
    """Parts that do not overlap. What none of them covers is zero, or missing in a column."""
    if not isinstance(array, Node):
        array = Selected(array, whole(array.shape))
    return [piece for piece in array.pieces() if all(map(len, piece.key))]


def walk(array: Array) -> Iterator[Array]:
    """Every node and leaf of the tree."""
    yield array
    for inner in array.inputs if isinstance(array, Node) else ():
        yield from walk(inner)


class Rearranged(Node):
    """A node that only moves its inputs' values, so its size in memory follows from theirs."""

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        if not self.is_sparse:
            return super().slice_bytes(selection)
        axis, parts = self.scan_axis, pieces(selected(self, tuple(map(from_runs, selection))))
        total = np.zeros(selection[axis].size, np.int64)
        for piece, sizes in zip(parts, concurrently(Piece.slice_bytes, parts), strict=True):
            sizes = np.broadcast_to(sizes, len(piece.key[piece.leaf.scan_axis]))
            if piece.leaf.scan_axis != axis:  # spread evenly, for want of knowing better
                sizes = -(-sizes.sum() // len(piece.key[axis]))
            total[as_key(piece.places[axis])] += sizes
        return total


class Selected(Rearranged):
    def __init__(self, base: Array, key: Key) -> None:
        self.inherit(base)
        self.base, self.key, self.shape = base, key, tuple(map(len, key))

    @property
    def grain(self) -> tuple[int, ...]:
        pairs = zip(self.key, self.base.grain, strict=True)
        return tuple(grain if is_span(own) and 0 in own else 1 for own, grain in pairs)

    def read(self, selection: Selection) -> Values:
        plan = [to_runs(own) for own in map(compose, self.key, map(from_runs, selection))]
        return take(self.base.read(tuple(runs for runs, _ in plan)), [order for _, order in plan])

    def take(self, key: Key) -> Array:
        return selected(self.base, tuple(map(compose, self.key, key)))

    def pieces(self) -> list[Piece]:
        orders = tuple(map(sorting_order, self.key))
        key = tuple(map(compose, self.key, orders))
        if not isinstance(self.base, Rearranged):
            return [Piece(self.base, key, orders)]
        return [
            piece._replace(places=tuple(map(compose, orders, piece.places)))
            for piece in pieces(selected(self.base, key))
        ]


class Transposed(Node):
    """`base` with its axes in another order. Those that `axes` leaves out have length one."""

    def __init__(self, base: Array, axes: Sequence[int]) -> None:
        self.inherit(base)
        self.base, self.axes = base, list(axes)
        self.shape = self._reordered(base.shape)
        self.is_sparse = base.is_sparse and self.ndim == 2
        self.scan_axis = self.axes.index(base.scan_axis) if base.scan_axis in axes else 0
        self.stored_entries = base.stored_entries

    def _reordered(self, by_base_axis: Sequence[Any]) -> tuple[Any, ...]:
        return tuple(by_base_axis[axis] for axis in self.axes)

    def _for_base(self, by_own_axis: Sequence[Any], dropped: Any) -> tuple[Any, ...]:
        given = dict(zip(self.axes, by_own_axis, strict=True))
        return tuple(given.get(axis, dropped) for axis in range(self.base.ndim))

    @property
    def grain(self) -> tuple[int, ...]:
        return self._reordered(self.base.grain)

    def read(self, selection: Selection) -> Values:
        values = self.base.read(self._for_base(selection, Runs.span(0, 1)))
        if self.is_sparse:
            return values.T
        if is_sparse(values):
            values = values.toarray()
        elif not isinstance(values, np.ndarray):
            values = np.asarray(values, object)  # pandas has no 0-D arrays
        dropped = [axis for axis in range(self.base.ndim) if axis not in self.axes]
        return values.transpose([*self.axes, *dropped]).reshape(shape_of(selection))

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        if self.base.scan_axis not in self.axes:
            return super().slice_bytes(selection)
        return self.base.slice_bytes(self._for_base(selection, Runs.span(0, 1)))

    def take(self, key: Key) -> Array:
        return transposed(selected(self.base, self._for_base(key, range(1))), self.axes)

    def pieces(self) -> list[Piece]:
        if self.ndim < self.base.ndim:
            return super().pieces()
        return [
            Piece(transposed(leaf, self.axes), self._reordered(key), self._reordered(places))
            for leaf, key, places in pieces(self.base)
        ]


class Mapped(Node):
    def __init__(self, bases: Sequence[Array], function: Callable[..., Values], dtype: Any) -> None:
        if len(shapes := {base.shape for base in bases}) > 1:
            raise FormatError(f"its parts differ in shape: {sorted(shapes)}", element=bases[0].name)
        self.inherit(bases[0])
        self.inputs, self._function, self.encoding = bases, function, {}
        self.dtype = dtype if hasattr(dtype, "na_value") else np.dtype(dtype)

    @property
    def grain(self) -> tuple[int, ...]:
        return self.inputs[0].grain

    def read(self, selection: Selection) -> Values:
        return self._function(*concurrently(lambda base: base.read(selection), self.inputs))

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        return self.inputs[0].slice_bytes(selection)


def combine(arrays: Sequence[Array], function: Callable[..., Values], dtype: Any) -> Array:
    """A lazy elementwise `function` of arrays of one shape, such as values and their mask."""
    return Mapped(arrays, function, dtype)
