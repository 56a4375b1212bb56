"""The packed metadata tables, as one lazy column for each field."""

from __future__ import annotations

import math
from collections.abc import Iterable

from cellxr import FormatError
from cellxr.plugin import Array, DeferredArray, concurrently, skipping, warn

from cellxr_hca._finding import is_from_a_pipeline
from cellxr_hca._store import INCOMPLETE, Store

#: A table's fields share its chunks, so one of up to this many values is read once and kept.
LARGEST_KEPT_TABLE = 1 << 24
#: Far above the 154 of Smart-seq2. Absent chunks cost nothing, so the store's size is no bound.
MAX_FIELDS = 100_000
SQUARE = (
    "is square, so its shape does not tell genes from fields. It is read with a row for each gene, "
    "as Optimus wrote it; the specification before version 1 has a row for each field"
)

Field = tuple[str, Array]


def table_names(store: Store, axis: str) -> dict[str, str]:
    """The tables that describe cells or genes, each with the array that names its fields."""
    stems = {name.removesuffix("_name") for name in store.members}
    tables = {t: f"{t}_name" for t in sorted(stems) if t.startswith(f"{axis}_metadata_")}
    if axis == "cell" and stems & {"qc_values", "qc_metric"}:
        tables["qc_values"] = "qc_metric"
    return tables


def read_fields(store: Store, axis: str, length: int) -> list[Field]:
    def fields_of(pair: tuple[str, str]) -> list[Field]:
        with skipping(store.label, pair[0]):
            return _unpack(store, *pair, length)
        return []

    pairs = table_names(store, axis).items()
    tables = concurrently(fields_of, pairs, enabled=store.folder.is_remote)
    return [field for fields in tables for field in fields]


def apart(fields: Iterable[Field]) -> dict[str, Array]:
    """The first field of a name keeps it, and later ones end in ``_2``, ``_3``."""
    fields = list(fields)
    stored, last_numbers = {name for name, _ in fields}, dict[str, int]()
    columns: dict[str, Array] = {}
    for name, column in fields:
        own = name
        while own in columns or (own != name and own in stored):
            last_numbers[name] = last_numbers.get(name, 1) + 1
            own = f"{name}_{last_numbers[name]}"
        columns[own] = column
    return columns


def as_vector(array: Array) -> Array:
    """Some writers give a list the shape of a row or a column."""
    if array.ndim == 2 and 1 in array.shape:
        return array.select(0) if array.shape[0] == 1 else array.select(slice(None), 0)
    if array.ndim != 1:
        raise FormatError(f"should be a list, but has shape {array.shape}", element=array.name)
    return array


def is_square(name: str, table: Array) -> bool:
    """Whether it is square, and writers and the specification disagree on its orientation."""
    return (
        name == "gene_metadata_numeric" and table.ndim == 2 and 1 < table.shape[0] == table.shape[1]
    )


def kept(array: Array) -> Array:
    return DeferredArray(array.shape, array.dtype, array.load, name=array.name)


def _unpack(store: Store, table_name: str, names_name: str, length: int) -> list[Field]:
    table, stored_names = store.array(table_name), store.array(names_name)
    if table is None and table_name == "gene_metadata_numeric":
        return []  # Optimus writes only the names when no gene has metrics
    if table is None or stored_names is None:
        missing = table_name if table is None else names_name
        raise FormatError("is missing", element=missing, remedy=INCOMPLETE)
    vector = as_vector(stored_names)
    if (count := vector.shape[0]) > MAX_FIELDS:
        raise FormatError(f"has {count:,} fields; the limit is {MAX_FIELDS:,}")
    whole = kept(table) if math.prod(table.shape) <= LARGEST_KEPT_TABLE else table
    # If the table is square, these are the ways in which the real writers store it.
    ways = (whole, whole.T) if table_name == "gene_metadata_string" else (whole.T, whole)
    by_field = next((way for way in ways if way.shape == (count, length)), None)
    if by_field is None:
        problem = (
            f"has shape {table.shape}, which does not fit {count:,} fields of {length:,} values"
        )
        raise FormatError(problem)
    if is_square(table_name, table) and not is_from_a_pipeline(store.attrs):
        warn(store.label, table_name, SQUARE)
    names = [str(name) or table_name for name in vector.load()]
    return [(name, by_field.select(number)) for number, name in enumerate(names)]
