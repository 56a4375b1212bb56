"""The lazy array: all that the core needs to know to read anything."""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence
from types import MappingProxyType
from typing import Any

import numpy as np

from cellxr._array.runs import Runs, Selection, everything, replaced, shape_of

#: A NumPy array; a pandas extension array (1-D); or a scipy CSR or CSC array (2-D) whose indices
#: are sorted and not repeated.
Values = Any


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
        from cellxr._array.views import Selected

        return Selected.of(self, key)

    @property
    def T(self) -> Array:
        """A lazy view with the axes reversed."""
        from cellxr._array.views import Transposed

        return Transposed(self) if self.ndim > 1 else self

    def map(self, function: Callable[[Values], Values], dtype: Any) -> Array:
        """A lazy view whose values pass through an elementwise `function` that gives `dtype`."""
        from cellxr._array.views import Mapped

        return Mapped([self], function, dtype)

    @property
    def stored_entries(self) -> int | None:
        """The entries of a sparse matrix, if that is known without reading."""
        return None

    def prefetch_tasks(self) -> list[Callable[[], Any]]:
        """Remote reads of structure that will be needed whatever is selected. They are kept."""
        return []

    def slice_bytes(self, selection: Selection) -> np.ndarray | int:
        """The bytes that reading takes for each selected position of the scan axis."""
        across = math.prod(shape_of(replaced(selection, self.scan_axis, Runs.span(0, 1))))
        return across * (getattr(self.dtype, "itemsize", None) or 8)

    def block_edges(self, selection: Selection, budget: int) -> list[int]:
        """Ranks at which to cut the selection along the scan axis into blocks of `budget` bytes.

        No grain is cut, since it would be decoded again for each block.
        """
        runs = selection[self.scan_axis]
        weights = self.slice_bytes(selection)
        if isinstance(weights, np.ndarray):
            cuts = np.flatnonzero(np.diff((np.cumsum(weights) - weights) // budget)) + 1
        else:
            step = max(1, budget // max(weights, 1))
            cuts = np.arange(step, runs.size, step)
        if (grain := self.grain[self.scan_axis]) > 1 and len(cuts):
            positions = runs.indices()
            cuts = np.searchsorted(positions, positions[cuts] // grain * grain)
        return sorted({0, *cuts.tolist(), runs.size})

    def __repr__(self) -> str:
        return f"<{type(self).__name__} {self.name!r} {self.shape} {self.dtype}>"
