"""The unstructured part of a dataset, read into plain Python values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from cellxr._array.array import Array
from cellxr._base.errors import FormatError, blaming
from cellxr._base.limits import MAX_DEPTH
from cellxr._base.report import skipping
from cellxr._model.content import evaluated
from cellxr._model.elements import Elements

#: Groups that link to one another many times over can describe a tree of any size.
MAX_ENTRIES = 200_000
_SKIPPED = object()


def load_uns(elements: Elements) -> dict[str, Any]:
    """Nested dicts. What cannot be decoded is skipped with a warning."""
    entries = 0

    def load_mapping(mapping: Mapping[Any, Any], path: str, depth: int) -> dict[str, Any]:
        nonlocal entries
        entries += len(mapping)
        if depth > MAX_DEPTH or entries > MAX_ENTRIES:
            raise FormatError(f"has over {MAX_DEPTH} levels or {MAX_ENTRIES:,} entries")
        values = elements.each(lambda key: load(mapping, key, f"{path}/{key}", depth), mapping)
        return {str(k): v for k, v in zip(mapping, values, strict=True) if v is not _SKIPPED}

    def load(mapping: Mapping[Any, Any], key: Any, path: str, depth: int) -> Any:
        with skipping(elements.label, path):
            value = evaluated(mapping[key])
            if isinstance(value, Mapping):
                return load_mapping(value, path, depth + 1)
            return value.load() if isinstance(value, Array) else value
        return _SKIPPED

    with blaming(elements.label, "uns"):
        return load_mapping(elements.mapping("uns"), "uns", 0)
