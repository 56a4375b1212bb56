"""Data frames that are stored as a group of columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import Array, Group, StoredArray, as_array, warn

from cellxr_anndata._arrays import is_ordered, read_array, read_labels
from cellxr_anndata._columns import R_NA, categorical, loaded_if_short
from cellxr_anndata._encodings import (
    Node,
    child,
    is_marked,
    required_attribute,
    single,
    text_attribute,
    texts,
    version_of,
)
from cellxr_anndata._mappings import distinct, listed_names

OLD_CATEGORIES = "__categories"
#: Where only its values tell a column's type, opening reads a column up to this length. Of a
#: longer one it reads the first `SAMPLED_ROWS`.
SHORT_AXIS = 100_000
SAMPLED_ROWS = 1000


@dataclass(frozen=True)
class Frame:
    """A data frame whose parts are opened on demand."""

    #: Gives the labels, or the number of rows where there are none.
    index: Callable[[], Array | int]
    index_name: str | None
    columns: dict[str, Callable[[], Array]]


@dataclass(frozen=True)
class FrameKeys:
    """Which child of a data frame's group holds what."""

    index: str | None
    index_name: str | None
    columns: dict[str, str]


def read_frame(group: Group, read_index: Callable[[Node], Array] = read_labels) -> Frame:
    keys = frame_keys(group)
    column = _old_column if version_of(group) in (None, "0.1.0") else _column

    def index() -> Array | int:
        if keys.index is None:
            return int(np.ravel(required_attribute(group, "df:shape"))[0])
        node = child(group, keys.index)
        return read_index(node) if is_marked(node) else column(group, keys.index)

    columns: dict[str, Callable[[], Array]] = {
        name: partial(column, group, key) for name, key in keys.columns.items()
    }
    return Frame(index, keys.index_name, columns)


def frame_keys(group: Group) -> FrameKeys:
    if version_of(group) == "0.3.0":
        return _numbered_keys(group)
    index = text_attribute(group, "_index")
    index = "_index" if index is None else index
    if "column-order" in group.attrs:
        names = texts(group.attrs["column-order"])
    else:
        names = [name for name in group if name not in (index, OLD_CATEGORIES)]
    return FrameKeys(index, None if index == "_index" else index, {name: name for name in names})


def _numbered_keys(group: Group) -> FrameKeys:
    names = listed_names(group, "df:columns", "columns")
    pairs = [(name, f"column_{number}") for number, name in enumerate(names)]
    if (stored := group.attrs.get("df:index")) is None:
        return FrameKeys(None, None, distinct(group, pairs))
    if (position := single(stored, group.name, "df:index")) not in range(len(pairs)):
        problem = f"df:index is {position!r}, but there are {len(pairs)} columns"
        raise FormatError(problem, element=group.name)
    name, key = pairs.pop(int(position))
    return FrameKeys(key, name or None, distinct(group, pairs))


def _column(group: Group, key: str) -> Array:
    return read_array(child(group, key))


def _old_column(group: Group, key: str) -> Array:
    """A column as anndata 0.7 and SeuratDisk write it."""
    node = child(group, key)
    if isinstance(node, Group) or is_marked(node) or node.dtype.kind not in "iu" or node.enum:
        return read_array(node)
    if (labels := _old_categories(group, key, node)) is not None:
        return categorical(node, loaded_if_short(read_array(labels)), is_ordered(labels), node.name)
    return _with_r_missing(group, node) if node.dtype == np.int32 and node.ndim == 1 else node


def _old_categories(group: Group, key: str, codes: StoredArray) -> Node | None:
    if "categories" not in codes.attrs:  # SeuratDisk leaves out the pointer
        return group.get(f"{OLD_CATEGORIES}/{key}")
    pointer = codes.attrs["categories"]
    if isinstance(pointer, Group | StoredArray):
        return pointer
    return child(group, pointer if isinstance(pointer, str) else f"{OLD_CATEGORIES}/{key}")


def _with_r_missing(group: Group, column: StoredArray) -> Array:
    """Nothing marks a file as R's, so only the values tell whether some are missing."""

    def masked(values: np.ndarray) -> pd.arrays.IntegerArray:
        return pd.arrays.IntegerArray(values, values == R_NA)

    def watched(values: np.ndarray) -> np.ndarray:
        if (values == R_NA).any():
            warn(group.label, column.name, f"holds {R_NA}, which in a file from R means missing")
        return values

    if column.shape[0] <= SHORT_AXIS:
        values = column.load()
        return as_array(masked(values) if (values == R_NA).any() else values)
    is_seurats = "orig.ident" in texts(group.attrs.get("column-order"))
    if is_seurats or (column.select(slice(SAMPLED_ROWS)).load() == R_NA).any():
        return column.map(masked, pd.Int32Dtype())
    return column.map(watched, column.dtype)
