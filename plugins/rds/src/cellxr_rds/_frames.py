"""Data frames and lists, both base R's and Bioconductor's."""

from __future__ import annotations

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr import FormatError

from cellxr_rds._matrices import is_matrix, matrix
from cellxr_rds._node import Node
from cellxr_rds._vectors import column


def is_frame(node: Node) -> bool:
    return "data.frame" in node.classes or bool(node.get("listData") and node.get("nrows"))


def members(node: Node | None, stem: str = "V") -> dict[str, Node]:
    """The items of a list or SimpleList, or the columns of a frame."""
    return {} if node is None else (node.get("listData") or node).items(stem)


def row_count(frame: Node) -> int:
    (count,) = frame["nrows"].expect("integer").tolist()
    return frame.bounded(count)


def flat_columns(frame: Node | None) -> dict[str, Node]:
    """A frame within a frame gives the columns ``outer.inner``, as in R's `as.data.frame`."""
    own = members(frame)
    columns: dict[str, Node] = {}
    for name, node in own.items():
        if not is_frame(node):
            columns[name] = node
            continue
        for inner, child in flat_columns(node).items():
            joined = f"{name}.{inner}"
            while joined in own or joined in columns:
                joined += "_"
            columns[joined] = child
    return columns


def plain(node: Node) -> Any:
    """A value for `uns`. A list's items are decoded one by one, so that one may fail alone."""
    if node.kind == "NULL":
        return None
    if is_frame(node) and (frame := _as_pandas(node)) is not None:
        return frame
    if is_matrix(node):
        return matrix(node)
    if node.kind == "list" or node.get("listData"):
        return {name: partial(plain, item) for name, item in members(node, "").items()}
    values = column(node)
    if (names := node.strings("names")) and len(names) == len(values):
        return pd.DataFrame({"value": values}, names)
    if len(values) != 1:
        return values
    if pd.isna(values[0]):
        return np.nan
    return values[0].item() if isinstance(values[0], np.number | np.bool_) else values[0]


def _as_pandas(frame: Node) -> pd.DataFrame | None:
    columns = flat_columns(frame)
    if any(is_matrix(node) or node.kind == "list" for node in columns.values()):
        return None
    names = frame.get("rownames") or frame.get("row.names")
    index = names.values if names and names.kind == "character" else None
    return pd.DataFrame({name: column(node) for name, node in columns.items()}, index)


def labels(names: list[str | None] | None, count: int, what: str) -> Any:
    if names is not None and len(names) != count:
        raise FormatError(f"has {len(names):,} names for {count:,} {what}")
    return count if names is None else np.array(names, object)
