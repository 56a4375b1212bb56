"""Finding and exchanging the arrays among the arguments of a NumPy call."""

from __future__ import annotations

import inspect
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np

_WRITES_TO: dict[Any, str] = {
    np.copyto: "dst",
    np.fill_diagonal: "a",
    np.place: "arr",
    np.put: "a",
    np.put_along_axis: "arr",
    np.putmask: "a",
}


def find(value: Any, kind: type) -> list[Any]:
    """Every instance of `kind` in nested lists, tuples and dicts."""
    if isinstance(value, list | tuple | dict):
        parts = value.values() if isinstance(value, dict) else value
        return [found for part in parts for found in find(part, kind)]
    return [value] if isinstance(value, kind) else []


def replace(value: Any, kind: type, convert: Callable[[Any], Any]) -> Any:
    if isinstance(value, dict):
        return {name: replace(part, kind, convert) for name, part in value.items()}
    if isinstance(value, list | tuple):
        parts = [replace(part, kind, convert) for part in value]
        return parts if isinstance(value, list) else tuple(parts)
    return convert(value) if isinstance(value, kind) else value


def written_argument(func: Any, args: Any, options: dict[str, Any]) -> Any:
    """The argument that `func` would change, if any. A write to a dense stand-in would be lost."""
    if func in _WRITES_TO:
        return args[0] if args else options.get(_WRITES_TO[func])
    named = dict(zip(_positional_names(func), args, strict=False)) | options
    if func is np.nan_to_num and not named.get("copy", True):
        return named["x"]
    return named.get("out")


@cache
def _positional_names(func: Any) -> list[str]:
    try:
        parameters = inspect.signature(func).parameters.values()
    except ValueError:  # Compiled functions have no signature in older versions of NumPy.
        return []
    return [one.name for one in parameters if one.kind <= one.POSITIONAL_OR_KEYWORD]
