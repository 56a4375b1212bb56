"""Where the stores of a source are, judged without decoding an array."""

from __future__ import annotations

import json
from collections.abc import Callable
from typing import Any

from cellxr.plugin import Folder, Source, concurrently

#: Early writers put the arrays in this subgroup, and the attributes above it.
NESTED_GROUP = "expression_matrix"
VERSION_ATTRS = ("optimus_output_schema_version", "ss2_output_schema_version")
#: The pipelines delivered stores as flat files, with this in place of each slash.
SEPARATOR = "!"

_PLACES = ("", f"{NESTED_GROUP}/")
_LARGEST_ATTRS = 1 << 16


def find_stores(source: Source) -> dict[str, Folder]:
    """The stores by name: the folder itself, those flattened into it, or a root file's own."""
    folder = source.folder
    if folder is None:
        return _around_root_file(source)
    # This runs for every remote folder, so the requests that can rule it out go out together.
    looks: list[Callable[[], Any]] = [folder.list, lambda: _is_store(folder)]
    listing, is_store = concurrently(lambda look: look(), looks, enabled=folder.is_remote)
    if is_store:
        return {"": folder}
    return {} if listing is None else _flattened(folder, set(listing.files))


def _around_root_file(source: Source) -> dict[str, Folder]:
    """The data portal lists a store by its ``.zattrs``, and that path needs no listing."""
    prefix, _, name = source.name.rpartition(SEPARATOR)
    if source.parent is None or name not in (".zattrs", ".zgroup"):
        return {}
    folder = source.parent.unflattened(prefix, SEPARATOR) if prefix else source.parent
    return {prefix: folder} if _is_store(folder) else {}


def _flattened(folder: Folder, names: set[str]) -> dict[str, Folder]:
    prefixes = {name.partition(SEPARATOR)[0] for name in names if SEPARATOR in name}
    stores = {p: folder.unflattened(p, SEPARATOR) for p in sorted(prefixes) if p and p[0] != "."}

    def is_store(prefix: str) -> bool:
        def has(path: str) -> bool:
            return f"{prefix}/{path}".replace("/", SEPARATOR) in names

        return _has_arrays(has) or (has(".zattrs") and _has_writers_attrs(stores[prefix]))

    answers = concurrently(is_store, stores, enabled=folder.is_remote)
    return {prefix: stores[prefix] for prefix, yes in zip(stores, answers, strict=True) if yes}


def _is_store(folder: Folder) -> bool:
    first_looks = [".zattrs", *(f"{place}expression/.zarray" for place in _PLACES)]
    concurrently(folder.find, first_looks, enabled=folder.is_remote)  # cached by the folder
    return _has_arrays(lambda path: folder.find(path) is not None) or _has_writers_attrs(folder)


def _has_arrays(has: Callable[[str], bool]) -> bool:
    return any(
        has(f"{place}expression/.zarray")
        and (has(f"{place}gene_id/.zarray") or has(f"{place}cell_id/.zarray"))
        for place in _PLACES
    )


def _has_writers_attrs(folder: Folder) -> bool:
    """Claims a copy that lost its arrays, so that the error can say so."""
    file = folder.find(".zattrs")
    try:
        attrs = {} if file is None else json.loads(file.head(_LARGEST_ATTRS))
    except (ValueError, RecursionError):
        return False
    if not isinstance(attrs, dict) or "encoding-type" in attrs:  # converted, with attributes kept
        return False
    return is_from_a_pipeline(attrs)


def is_from_a_pipeline(attrs: dict[str, Any]) -> bool:
    return attrs.keys() >= {"sample_id", "README"} or not attrs.keys().isdisjoint(VERSION_ATTRS)
