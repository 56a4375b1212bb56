"""What a store's arrays mean."""

from __future__ import annotations

from functools import partial
from typing import Any

from cellxr import FormatError
from cellxr.plugin import Array, Content, Group, StoredArray, as_array

from cellxr_hca._defects import warn_of_constant_flags, warn_of_copied_counts
from cellxr_hca._store import COUNT_LAYERS, INCOMPLETE, Store
from cellxr_hca._tables import apart, as_vector, kept, read_fields, table_names

AXES = ("cell", "gene")


def describe(store: Store) -> Content:
    cells, genes = (identifiers(store, axis) for axis in AXES)
    others = _other_members(store)
    layers = {name: member for name, member in others.items() if _is_layer(store, name, member)}

    def checked_layers() -> dict[str, Group | StoredArray]:
        warn_of_copied_counts(store)
        return layers

    return Content(
        cells=cells,
        genes=genes,
        X=store.expression,
        obs=partial(_cell_columns, store),
        var=partial(_gene_columns, store, genes),
        layers=checked_layers,
        attrs=store.attrs,
        uns={name: member for name, member in others.items() if name not in layers},
        cell_index_name="cell_id",
        gene_index_name="gene_id",
    )


def identifiers(store: Store, axis: str) -> Array:
    name, length = f"{axis}_id", store.expression.shape[AXES.index(axis)]
    if (stored := store.array(name)) is None:
        if length == 0:
            return as_array([])  # Optimus leaves out an empty array
        raise FormatError("is missing", file=store.label, element=name, remedy=INCOMPLETE)
    labels = as_vector(stored)
    if labels.shape != (length,):
        problem = f"has {labels.shape[0]:,} labels, but expression has {length:,} {axis}s"
        raise FormatError(problem, file=store.label, element=name)
    return kept(labels) if axis == "gene" else labels  # the genes' are also a column


def _cell_columns(store: Store) -> dict[str, Array]:
    warn_of_constant_flags(store)
    return apart(read_fields(store, "cell", store.expression.shape[0]))


def _gene_columns(store: Store, ids: Array) -> dict[str, Array]:
    columns = apart([("gene_id", ids), *read_fields(store, "gene", ids.shape[0])])
    if "gene_name" in columns:
        return {"gene_id": ids, "gene_symbol": columns["gene_name"]} | columns
    return columns


def _other_members(store: Store) -> dict[str, Any]:
    tables = table_names(store, "cell") | table_names(store, "gene")
    used = {"expression", "cell_id", "gene_id", *tables, *tables.values()}
    return {name: member for name, member in store.members.items() if name not in used}


def _is_layer(store: Store, name: str, member: Group | StoredArray) -> bool:
    return isinstance(member, Array) and (
        name in COUNT_LAYERS or member.shape == store.expression.shape
    )
