"""Matrices and data frames on their own, which do not say where the cells are."""

from __future__ import annotations

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, Content, Runs, concurrently, orient

from cellxr_rds._frames import integer_row_labels, labels, members, row_count, row_labels
from cellxr_rds._links import Links
from cellxr_rds._node import Node
from cellxr_rds._on_disk import any_dimnames, any_matrix, is_on_disk
from cellxr_rds._vectors import column, lazy_column, number_type, numbers

_NUMBERS = ("integer", "double")


class Table(NamedTuple):
    """A data frame of numbers."""

    #: The numeric columns. They have no names here, since `members` renames repeated ones.
    numbers: list[Node]
    #: The columns of text that come first, such as gene ids and symbols.
    leading: dict[str, Node]


def as_table(node: Node) -> Table | None:
    if node.kind != "list" or "data.frame" not in node.classes:
        return None
    columns = members(node)
    leading: dict[str, Node] = {}
    for name, part in columns.items():
        if part.kind != "character" and "factor" not in part.classes:
            break
        leading[name] = part
    rest = list(columns.values())[len(leading) :]
    is_numeric = all(part.kind in _NUMBERS and part.classes in ([], ["integer64"]) for part in rest)
    return Table(rest, leading) if rest and is_numeric else None


def is_numeric_matrix(node: Node) -> bool:
    if node.kind == "S4":
        return node.has("Dim") or is_on_disk(node)
    dim = node.get("dim")
    return node.kind in (*_NUMBERS, "logical") and dim is not None and dim.length == 2


def axis_labels(node: Node) -> tuple[Any, Any]:
    """Of the rows and the columns. Without row names, a table's first column labels its rows."""
    if (table := as_table(node)) is None:
        return any_dimnames(node)
    rows, names = row_labels(node), node.labels("names")
    if table.leading and (rows is None or all(label and label.isdigit() for label in rows)):
        rows = np.asarray(column(next(iter(table.leading.values()))), object)
    return rows, None if names is None else names[len(table.leading) :]


def describe(node: Node, links: Links, cells_in_rows: bool | None, name: str) -> Content:
    table = as_table(node)
    array = any_matrix(node, links) if table is None else _Columns(table.numbers, row_count(node)).T
    if array.ndim != 2:
        raise FormatError(f"holds an array of shape {array.shape}, not a matrix")
    rows, columns = axis_labels(node)
    leading = {} if table is None else table.leading
    if table is not None and rows is None:
        rows = integer_row_labels(node)
    orientation = orient(
        node.stream.label,
        array.shape,
        cells_in_rows=cells_in_rows,
        row_labels=rows,
        column_labels=columns,
        row_title=next(iter(leading), None),
        element=name,
    )
    cells, genes = orientation.cells_and_genes(
        labels(rows, array.shape[0], "rows"), labels(columns, array.shape[1], "columns")
    )
    of_rows = {title: partial(lazy_column, part) for title, part in leading.items()}
    obs, var = orientation.cells_and_genes(of_rows, {})
    return Content(
        cells=cells,
        genes=genes,
        X=array if orientation.cells_in_rows else array.T,
        obs=obs,
        var=var,
        attrs={"r_class": node.class_name, **orientation.attrs},
    )


def table_matrix(node: Node) -> Array:
    """A data frame that has only numbers, in R's orientation."""
    if (table := as_table(node)) is None or table.leading:
        raise FormatError("is a data frame with columns that are not numbers")
    return _Columns(table.numbers, row_count(node)).T


class _Columns(Array):
    """Vectors of one length, each as a row."""

    def __init__(self, columns: list[Node], length: int) -> None:
        if any(node.length != length for node in columns):
            raise FormatError(f"is a data frame of {length:,} rows with a column of another length")
        self.shape, self._columns = (len(columns), length), columns
        self._is_remote = columns[0].stream.is_remote
        # One column of doubles makes the result float64, so no column need be scanned for NA.
        doubles = [node for node in columns if node.kind == "double" and not node.classes]
        dtypes = concurrently(number_type, doubles[:1] or columns, enabled=self._is_remote)
        self.dtype = np.result_type(*set(dtypes))

    def read(self, selection: tuple[Runs, ...]) -> np.ndarray:
        out = np.empty([runs.size for runs in selection], self.dtype)
        wanted, key = selection[0].indices(), selection[1].key()

        def fill(rank: int) -> None:
            out[rank] = numbers(self._columns[wanted[rank]])[key]

        concurrently(fill, range(len(out)), enabled=self._is_remote)
        return out
