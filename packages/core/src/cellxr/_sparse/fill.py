"""The values of the entries that a sparse matrix does not store."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cellxr._sparse.densify_guard import check_fits_in_memory

# The class of each row, or of each column. None puts them all in class 0.
Classes = np.ndarray | None
_MOST_MASK_ROWS = 16


@dataclass(frozen=True, eq=False)
class Fill:
    """Entry (i, j), unless stored, is ``table[classes[0][i], classes[1][j]]``.

    The table is usually one zero. Dividing by row totals makes two classes of rows, since the
    empty ones become NaN. Unlike a plain vector, this form survives scaling along the other axis
    and concatenation along either.
    """

    table: np.ndarray
    classes: tuple[Classes, Classes] = (None, None)

    @classmethod
    def constant(cls, value: Any, dtype: np.dtype) -> Fill:
        return cls(np.full((1, 1), value, dtype))

    @classmethod
    def of_vector(cls, vector: np.ndarray) -> Fill:
        """Spread an array of shape (n, 1) or (1, m) over the matrix."""
        rows, columns = (None if length == 1 else np.arange(length) for length in vector.shape)
        return cls(vector, (rows, columns))

    @classmethod
    def of_mask(cls, mask: np.ndarray) -> Fill | None:
        """Describe a boolean matrix that has few distinct rows, as those of `reindex` do."""
        seen: dict[bytes, int] = {}
        rows = np.empty(len(mask), np.intp)
        for number, row in enumerate(mask):
            rows[number] = seen.setdefault(np.packbits(row).tobytes(), len(seen))
            if len(seen) > _MOST_MASK_ROWS:
                return None
        return cls(mask[_one_of_each(rows)], (rows, np.arange(mask.shape[1]))).simplified()

    @property
    def is_constant(self) -> bool:
        return self.table.size == 1

    @property
    def is_uniform(self) -> bool:
        """Whether all values are equal, taking -0.0 for 0.0 and one NaN for another."""
        return bool((self.table == self.table[0, 0]).all() or np.isnan(self.table).all())

    @property
    def is_zero(self) -> bool:
        return not self.table.any()

    def transpose(self) -> Fill:
        return Fill(self.table.T, self.classes[::-1])

    def at(self, rows: Any, columns: Any) -> np.ndarray:
        """The values at these positions, in an array that broadcasts against them."""
        row_classes, column_classes = self.classes
        return self.table[
            0 if row_classes is None else row_classes[rows],
            0 if column_classes is None else column_classes[columns],
            ...,
        ]

    def compact(self) -> np.ndarray:
        """The smallest plain array that broadcasts to the fill."""
        shape = [1 if classes is None else len(classes) for classes in self.classes]
        check_fits_in_memory(shape, self.table.dtype)
        return self.at(np.s_[:, None], np.s_[None, :]).reshape(shape)

    def select(self, axis: int, key: slice | np.ndarray) -> Fill:
        classes = self.classes[axis]
        if classes is None:
            return self
        chosen, used = pd.factorize(classes[key])
        return self._with_axis(axis, chosen, used).simplified()

    def simplified(self) -> Fill:
        """Merge the classes whose values are the same."""
        if self.table.size == 0:
            return Fill.constant(0, self.table.dtype)
        fill = self
        for axis, classes in enumerate(self.classes):
            if classes is not None:
                merged = _number_rows(fill.table.T if axis else fill.table)
                fill = fill._with_axis(axis, merged[classes], _one_of_each(merged))
        return fill

    def _with_axis(self, axis: int, classes: np.ndarray, kept: np.ndarray) -> Fill:
        both = list(self.classes)
        both[axis] = None if len(kept) == 1 else classes
        return Fill(self.table.take(kept, axis), (both[0], both[1]))


def common_classes(fills: Sequence[Fill], axis: int) -> tuple[Classes, np.ndarray]:
    """Classes along `axis` within which every fill is uniform, and one position in each."""
    varying = [classes for fill in fills if (classes := fill.classes[axis]) is not None]
    if not varying:
        return None, np.zeros(1, np.intp)
    common = _number_tuples(varying)
    return common, _one_of_each(common)


def _number_tuples(parts: Sequence[np.ndarray]) -> np.ndarray:
    numbers = parts[0]
    for part in parts[1:]:
        numbers = pd.factorize(numbers * (part.max(initial=0) + 1) + part)[0]
    return numbers


def _number_rows(table: np.ndarray) -> np.ndarray:
    """Give equal rows one number. Bits are compared, so NaN matches NaN and -0.0 is not 0.0."""
    bits = np.ascontiguousarray(table).view(f"u{min(table.itemsize, 8)}")
    if (bits == bits[0]).all():
        return np.zeros(len(bits), np.intp)
    if bits.shape[0] > bits.shape[1]:
        return _number_tuples([pd.factorize(column)[0] for column in bits.T])
    seen: dict[bytes, int] = {}
    return np.array([seen.setdefault(row.tobytes(), len(seen)) for row in bits])


def _one_of_each(numbers: np.ndarray) -> np.ndarray:
    positions = np.empty(numbers.max(initial=-1) + 1, np.intp)
    positions[numbers] = np.arange(len(numbers))
    return positions
