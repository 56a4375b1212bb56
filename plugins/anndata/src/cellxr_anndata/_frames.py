"""Data frames that are stored as a group of columns."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import Array, Group, StoredArray, as_array

from cellxr_anndata._arrays import is_ordered, read_array, read_labels
from cellxr_anndata._columns import R_NA, categorical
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
        return categorical(node, read_array(labels).load(), is_ordered(labels), node.name)
    return _with_r_missing(node) if node.dtype == np.int32 and node.ndim == 1 else node


def _old_categories(group: Group, key: str, codes: StoredArray) -> Node | None:
    if "categories" not in codes.attrs:  # SeuratDisk leaves out the pointer
        return group.get(f"{OLD_CATEGORIES}/{key}")
    pointer = codes.attrs["categories"]
    if isinstance(pointer, Group | StoredArray):
        return pointer
    return child(group, pointer if isinstance(pointer, str) else f"{OLD_CATEGORIES}/{key}")


def _with_r_missing(column: StoredArray) -> Array:
    """Nothing marks a file as R's, so only the values tell whether some are missing."""
    values = column.load()
    missing = values == R_NA
    return as_array(pd.arrays.IntegerArray(values, missing) if missing.any() else values)
