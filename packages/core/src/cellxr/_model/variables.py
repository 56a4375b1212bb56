"""From elements in slots to named variables with dimensions."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cellxr._array.array import Array
from cellxr._array.blocks import Sparsified
from cellxr._array.runs import Selection, shape_of
from cellxr._base.errors import UsageError
from cellxr._base.spelling import keyword
from cellxr._base.threads import concurrently
from cellxr._model.elements import DIMS, Elements, Table, opening
from cellxr._model.labels import as_text, unique_index
from cellxr._model.names import Key, assign_names, claim, claim_printable

MATRIX_SLOTS = ("X", "layers", "obsp", "varp")
#: With more cells than this, opening leaves their labels unread.
EAGER_LABELS = 100_000


class Address(NamedTuple):
    """Finds a variable's array again, in any process."""

    slot: str
    name: str
    #: One column of a table.
    column: str | None = None


@dataclass
class Variable:
    dims: tuple[str, ...]
    #: The few that are not an `Array` are in memory.
    values: Array | np.ndarray
    encoding: dict[str, Any]
    address: Address | None = None


@dataclass
class Labels:
    #: None if they are to be read on first use.
    index: pd.Index | None
    #: The axis of the stored dataset that they label, if they label one.
    axis: str | None = None
    #: What the file calls them.
    stored_name: str | None = None


@dataclass
class DatasetPlan:
    """Everything that a Dataset shows."""

    labels: dict[str, Labels] = field(default_factory=dict)
    variables: dict[str, Variable] = field(default_factory=dict)


def array_at(elements: Elements, address: Address, sparse: bool | None) -> Array | None:
    if address.slot == "index":
        return elements.stored_labels(address.name)
    element = elements.get(address[:2])
    if isinstance(element, dict):
        return _Stacked(element) if address.column is None else element.get(address.column)
    is_dense_matrix = element is not None and address.slot in MATRIX_SLOTS and not element.is_sparse
    if element is not None and sparse and is_dense_matrix and element.dtype.kind in "biufc":
        return Sparsified(element)
    return element


def plan_dataset(
    elements: Elements,
    gene_index: str | None,
    sparse: bool | None,
    dropped: Collection[str],
    defer_labels: bool = False,
) -> DatasetPlan:
    def index(dim: str) -> tuple[pd.Index | None, Any]:
        """The unique labels, and the stored ones if those may differ."""
        is_long = dim == "cell" and (defer_labels or elements.length(dim) > EAGER_LABELS)
        if is_long and elements.can_defer_labels(dim):
            return None, elements.stored_labels(dim)
        return unique_index(elements.labels(dim))

    def evaluate_all() -> list[Key]:
        keys = [("X", "X"), *elements.keys()]
        unwanted = assign_names(keys[1:], {"X", "cell", "gene"}) | {keys[0]: "X"}
        elements.each(elements.get, [key for key in keys if unwanted[key] not in dropped])
        return keys

    tasks = [lambda: index("cell"), lambda: index("gene"), evaluate_all]
    cells, genes, keys = elements.each(lambda task: task(), tasks)
    plan, content = DatasetPlan(), elements.content
    names = {"cell": content.cell_index_name, "gene": content.gene_index_name}
    extras: dict[str, Variable] = {}
    if gene_index is not None and (name := _gene_column(elements, gene_index)) is not None:
        own = genes[0].to_numpy(copy=True) if genes[1] is None else genes[1]
        genes, names["gene"] = _reindex_genes(elements, keys, name, own, extras), name
    for dim, (unique, stored) in (("cell", cells), ("gene", genes)):
        plan.labels[dim] = Labels(unique, dim, names[dim])
        if stored is not None:
            address = Address("index", dim)
            extras[f"{dim}_original"] = Variable((dim,), stored, {"slot": "index"}, address)
    taken = {"X", "cell", "gene", *extras}
    taken |= {DIMS[slot][1] for slot, _ in keys if slot in ("obsp", "varp")}
    for key, name in ({keys[0]: "X"} | assign_names(keys[1:], taken)).items():
        if name not in dropped:
            _add(plan, elements, key, name, sparse, taken)
    plan.variables |= extras
    plan.variables = {k: v for k, v in plan.variables.items() if k not in dropped}
    used = {dim for variable in plan.variables.values() for dim in variable.dims}
    for dim in ("cell", "gene"):
        if f"{dim}_2" in used:
            plan.labels[f"{dim}_2"] = replace(plan.labels[dim], stored_name=None)
    return plan


def _add(
    plan: DatasetPlan, elements: Elements, key: Key, name: str, sparse: bool | None, taken: set[str]
) -> None:
    element = elements.get(key)
    is_mixed_table = isinstance(element, dict) and not _is_uniform(element)
    for column in list(element) if isinstance(element, dict) and is_mixed_table else [None]:
        address = Address(*key, column)
        if (array := array_at(elements, address, sparse)) is None:
            continue
        own = name if column is None else claim_printable(f"{name}_{column}", taken)
        leading = DIMS[key[0]]
        dims = (*leading, *(claim(f"{own}_dim", taken) for _ in array.shape[len(leading) :]))
        encoding = {**array.encoding, "slot": key[0], "stored_name": key[1], "variable_name": own}
        if column is not None:
            encoding["column"] = column
        elif isinstance(element, dict):
            encoding["is_table"] = True
            plan.labels[dims[1]] = Labels(pd.Index(list(element), dtype=object))
        plan.variables[own] = Variable(dims, array, encoding, address)


def _gene_column(elements: Elements, wanted: str) -> str | None:
    """The column that `gene_index=` names, or None if it names the file's own index."""
    columns = elements.mapping("var")
    if wanted not in columns and wanted in (elements.content.gene_index_name, "gene"):
        return None
    name = wanted if wanted in columns else wanted.removeprefix("var_")
    if name not in columns or not isinstance(elements.get(("var", name)), Array):
        choices = f"Choose from: {', '.join(columns)}." if columns else "This file has none."
        problem = keyword("gene_index", wanted, quote="'") + " is not a per-gene variable"
        raise UsageError(problem, file=elements.label, remedy=choices)
    return name


def _reindex_genes(
    elements: Elements, keys: list[Key], name: str, stored: np.ndarray, extras: dict[str, Variable]
) -> tuple[pd.Index, np.ndarray | None]:
    """The index from a column. The file's own labels become a column, unless one has them."""
    own_name = elements.content.gene_index_name
    column = elements.get(("var", name))
    assert isinstance(column, Array)
    with opening(elements.label, f"var/{name}"):
        labels = as_text(column.load())
    if own_name not in elements.mapping("var"):
        taken = {"X", "cell", "gene", *(key[1] for key in keys)}
        stored_name = claim(own_name or "var_names", set(taken))
        shown = claim_printable(stored_name, taken)
        encoding = {"slot": "var", "stored_name": stored_name, "variable_name": shown}
        extras[shown] = Variable(("gene",), stored, encoding)
    return unique_index(np.where(pd.isna(labels), stored, labels))


def _is_uniform(table: Table) -> bool:
    dtypes = {column.dtype for column in table.values()}
    return len(dtypes) == 1 and all(isinstance(d, np.dtype) and d.kind in "biufc" for d in dtypes)


class _Stacked(Array):
    """A table whose columns are numbers of one type, as a matrix."""

    def __init__(self, table: Table) -> None:
        self._columns = list(table.values())
        self.shape, self.dtype = (self._columns[0].shape[0], len(table)), self._columns[0].dtype

    def read(self, selection: Selection) -> np.ndarray:
        out = np.empty(shape_of(selection), self.dtype)
        columns = [self._columns[number] for number in selection[1].indices()]
        for number, values in enumerate(concurrently(lambda c: c.read(selection[:1]), columns)):
            out[:, number] = values
        return out
