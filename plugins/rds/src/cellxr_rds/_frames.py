"""Data frames and lists, both base R's and Bioconductor's."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from cellxr import FormatError

from cellxr_rds._matrices import is_matrix, matrix
from cellxr_rds._node import Node
from cellxr_rds._stored import NA_INTEGER
from cellxr_rds._vectors import column, lazy_column

Lazy = dict[str, Callable[[], Any]]


def is_frame(node: Node) -> bool:
    return "data.frame" in node.classes or bool(node.get("listData") and node.get("nrows"))


def members(node: Node | None, stem: str = "V") -> dict[str, Node]:
    """The items of a list or SimpleList, or the columns of a frame."""
    return {} if node is None else (node.get("listData") or node).items(stem)


def row_count(frame: Node) -> int:
    if (names := frame.get("row.names")) is None:
        (count,) = frame["nrows"].expect("integer").tolist()
    elif _is_automatic(names):
        count = abs(int(names.values[1]))
    else:
        count = names.length
    return frame.stream.bounded(count)


def _is_automatic(row_names: Node) -> bool:
    """R stores the row names 1 to n as NA and n."""
    is_pair = row_names.kind == "integer" and row_names.length == 2
    return is_pair and row_names.values[0] == NA_INTEGER


def integer_row_labels(frame: Node) -> np.ndarray | None:
    """As text. `read.csv` keeps row names such as Entrez ids as integers."""
    names = frame.get("row.names")
    if names is None or names.kind != "integer" or _is_automatic(names):
        return None
    return names.values.astype(str).astype(object)


def row_labels(frame: Node) -> np.ndarray | None:
    return frame.labels("row.names" if frame.get("row.names") else "rownames")


def flat_columns(frame: Node | None) -> dict[str, Node]:
    """A frame within a frame gives the columns ``outer.inner``, as in R's `as.data.frame`."""
    own = members(frame)
    columns: dict[str, Node] = {}
    for name, node in own.items():
        if not is_frame(node):
            columns[name] = node
            continue
        for inner, child in flat_columns(node).items():
            path = f"{name}.{inner}"
            while path in own or path in columns:
                path += "_"
            columns[path] = child
    return columns


def vectors_and_matrices(columns: dict[str, Node]) -> tuple[Lazy, Lazy]:
    """A column of a frame may itself be a matrix."""
    vectors: Lazy = {}
    matrices: Lazy = {}
    for name, node in columns.items():
        if is_matrix(node) and not ((dim := node.get("dim")) and dim.length == 1):
            matrices[name] = partial(matrix, node)
        else:
            vectors[name] = partial(lazy_column, node)
    return vectors, matrices


def range_columns(ranges: Node | None) -> Lazy:
    """Where each gene lies, if `ranges` is a GRanges."""
    if ranges is None or ranges.get("ranges", "width") is None:
        return {}
    start, width = ranges["ranges"]["start"], ranges["ranges"]["width"]
    return {
        "seqnames": lambda: column(ranges["seqnames"]),
        "start": lambda: column(start),
        "end": lambda: column(start) + (column(width) - 1),
        "strand": lambda: column(ranges["strand"]),
    }


def joined(first: Lazy, second: Mapping[str, Callable[[], Any]], prefix: str) -> Lazy:
    """Both sets of columns. A name that the first has gets `prefix` in the second."""
    return first | {f"{prefix}.{k}" if k in first else k: v for k, v in second.items()}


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
    index = None if (names := row_labels(frame)) is None else names.tolist()
    return pd.DataFrame({name: column(node) for name, node in columns.items()}, index)


def labels(names: Any, count: int, what: str) -> Any:
    if names is not None and len(names) != count:
        raise FormatError(f"has {len(names):,} names for {count:,} {what}")
    return count if names is None else np.asarray(names, object)
