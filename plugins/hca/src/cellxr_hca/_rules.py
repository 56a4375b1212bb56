"""The specification's rules that the reader does not enforce.

A breach that one of the pipelines commits is a warning.
"""

from __future__ import annotations

import json
import re
from collections import Counter

from cellxr import Report
from cellxr.plugin import StoredArray

from cellxr_hca._finding import VERSION_ATTRS
from cellxr_hca._store import Store
from cellxr_hca._tables import SQUARE, as_vector, is_square, table_names

_OPTIMUS_VERSION = VERSION_ATTRS[0]
_SEMANTIC_VERSION = re.compile(r"(0|[1-9]\d*)(\.(0|[1-9]\d*)){2}([-+][0-9A-Za-z.+-]+)?")
_GENE_TABLES = ("gene_metadata_numeric", "gene_metadata_string")
_V1_TABLES = ("cell_metadata_float", "cell_metadata_bool", *_GENE_TABLES)
_EARLIER_TABLES = ("cell_metadata_numeric", "cell_metadata_string", *_GENE_TABLES)
#: By the last word of an array's name. The other arrays hold text.
_NUMBER_TYPES = {"expression": "float32", "numeric": "float32", "float": "float32", "bool": "bool"}


def check_rules(store: Store, report: Report) -> None:
    _check_attributes(store, report)
    is_v1 = _OPTIMUS_VERSION in store.attrs or _has_v1_tables(store)
    tables = _V1_TABLES if is_v1 else _EARLIER_TABLES
    for table in tables:
        if table not in store.members:
            report.warning(table, "is absent, but the specification lists it")
    for name in ("expression", "cell_id", "gene_id", *tables, *(f"{t}_name" for t in tables)):
        if (array := store.array(name)) is not None:
            _check_type(store, name, array, "<U80" if is_v1 else "<U40", report)
    for axis, length in zip(("cell", "gene"), store.expression.shape, strict=True):
        _check_list(store, f"{axis}_id", report)
        for table, names in table_names(store, axis).items():
            _check_list(store, names, report)
            if (array := store.array(table)) is not None:
                _check_orientation(table, array, length, is_v1, report)


def _has_v1_tables(store: Store) -> bool:
    return any(table in store.members for table in _V1_TABLES[:2])


def _check_attributes(store: Store, report: Report) -> None:
    versions = {name: store.attrs[name] for name in VERSION_ATTRS if name in store.attrs}
    for name, version in versions.items():
        if not (isinstance(version, str) and _SEMANTIC_VERSION.fullmatch(version)):
            # The specification's own title has this form.
            record = report.warning if version == "1.0" else report.error
            record(name, f"is {version!r}, but the specification wants text such as '1.0.0'")
    if not versions and _has_v1_tables(store):
        report.error(
            _OPTIMUS_VERSION, "is absent, but the specification wants it with these tables"
        )
    if "sample_id" not in store.attrs:
        record = report.error if versions else report.warning
        record("sample_id", "is absent, but the specification wants this attribute from version 1")
    elif not isinstance(store.attrs["sample_id"], str):
        report.error("sample_id", "is not text, as the specification wants it")


def _check_type(store: Store, name: str, array: StoredArray, text: str, report: Report) -> None:
    if (wanted := _NUMBER_TYPES.get(name.rpartition("_")[2])) is not None:
        if array.dtype != wanted:
            report.error(name, f"has the type {array.dtype}, but the specification wants {wanted}")
        return
    # Text is read as `str`, so only the metadata tells its stored width.
    file = store.folder.find(f"{name}/.zarray")
    if file is not None and (found := str(json.loads(file.read_all()).get("dtype"))) != text:
        record = report.warning if found.startswith("<U") else report.error
        record(name, f"has the type {found}, but the specification wants {text}")


def _check_list(store: Store, name: str, report: Report) -> None:
    if (array := store.array(name)) is None:
        return
    with report.checking(name):
        for label, count in Counter(as_vector(array).load().tolist()).most_common(1):
            if count > 1:
                report.warning(name, f"should be unique, but has {label!r} {count} times")
    if array.ndim != 1:
        report.warning(name, f"has shape {array.shape}, but the specification wants a list")


def _check_orientation(
    name: str, table: StoredArray, length: int, is_v1: bool, report: Report
) -> None:
    """Version 1 gives no shapes. Before it, cells were in rows and genes in columns."""
    if is_square(name, table):
        report.warning(name, SQUARE)
    elif not is_v1 and table.ndim == 2 and table.shape[name.startswith("gene")] != length:
        report.warning(name, f"has shape {table.shape}, the transpose of the specification's")
