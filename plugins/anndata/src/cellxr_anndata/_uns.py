"""Elements of `uns`, as the values that anndata would give."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr import FormatError
from cellxr.plugin import Group, StoredArray, concurrently, skipping

from cellxr_anndata._arrays import read_array
from cellxr_anndata._awkward import AwkwardRows
from cellxr_anndata._encodings import MAPPINGS, SCALARS, child, is_marked, kind_of, path_of, single
from cellxr_anndata._frames import read_frame
from cellxr_anndata._mappings import keys_of


def read_mapping(group: Group, *, is_old: bool = False) -> dict[str, Callable[[], Any]]:
    """`is_old` means before anndata 0.7, which stored a string as an array of one."""
    return {name: partial(_value, group, key, is_old) for name, key in keys_of(group).items()}


def _value(group: Group, key: str, is_old: bool) -> Any:
    node = child(group, key)
    if (kind := kind_of(node)) == "null":
        return None
    if isinstance(node, StoredArray):
        # Only scanpy's parameters are known to have been strings, and not lists of one.
        is_parameter = is_old and group.name.endswith("/params")
        is_boxed = is_parameter and node.shape == (1,) and node.dtype == object
        if kind in SCALARS or (not is_marked(node) and (node.shape == () or is_boxed)):
            return _scalar(node)
    elif kind in MAPPINGS:
        return read_mapping(node, is_old=is_old)
    elif kind == "dataframe":
        return _data_frame(node)
    elif kind == "awkward-array":
        return AwkwardRows(node).whole
    return read_array(node)


def _scalar(node: StoredArray) -> Any:
    if node.shape not in ((), (1,)):
        raise FormatError(f"is marked as a scalar, but has shape {node.shape}", element=node.name)
    if node.dtype.names:
        return node.load()
    array = read_array(node)
    value = single(np.asarray(array.load(), object), node.name, "it")
    # Only R's logicals are converted, and only they can be missing.
    return None if array is not node and pd.isna(value) else value


def _data_frame(group: Group) -> pd.DataFrame:
    frame = read_frame(group, read_array)
    labels = frame.index()
    index = pd.RangeIndex(labels) if isinstance(labels, int) else pd.Index(labels.load())

    def load(name: str) -> Any:
        with skipping(group.label, path_of(group, name)):
            column = frame.columns[name]()
            if column.shape != index.shape:
                raise FormatError(f"has shape {column.shape}, but there are {len(index):,} rows")
            return column.load()
        return None

    columns = zip(
        frame.columns, concurrently(load, frame.columns, enabled=group.is_remote), strict=True
    )
    found = {name: values for name, values in columns if values is not None}
    return pd.DataFrame(found, index=index.rename(frame.index_name))
