"""Global attributes: HDF5 attributes of the root in version 2, datasets under /attrs in 3."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Group, StoredArray, concurrently, skipping

from cellxr_loom._text import unescape
from cellxr_loom._tree import arrays_in

VERSION_ATTR = "LOOM_SPEC_VERSION"
NEWEST_MAJOR_VERSION = 3


def major_version(root: Group) -> int:
    """Old files state none."""
    stored = root.get(f"attrs/{VERSION_ATTR}")
    value = stored.load() if isinstance(stored, StoredArray) else root.attrs.get(VERSION_ATTR)
    version = str(_plain(value))
    major = version.partition(".")[0]
    if not major.isdecimal():
        return 3 if "attrs" in root else 2
    if int(major) > NEWEST_MAJOR_VERSION:
        problem = f"version {version} is unknown: the newest supported is {NEWEST_MAJOR_VERSION}"
        raise FormatError(problem, file=root.label, element=VERSION_ATTR, remedy="Upgrade cellxr.")
    return int(major)


def read_globals(root: Group, *, is_escaped: bool) -> dict[str, Any]:
    readers: dict[str, Callable[[], Any]] = {
        name: partial(root.attrs.get, name) for name in root.attrs if name != "last_modified"
    }
    readers |= {name: array.load for name, array in arrays_in(root, "attrs").items()}

    def read(name: str) -> Any:
        with skipping(root.label, f"attrs/{name}"):
            value = _plain(readers[name]())
            return unescape(value) if is_escaped else value
        return None

    values = zip(readers, concurrently(read, readers, enabled=root.is_remote), strict=True)
    return {name: value for name, value in values if value is not None}


def _plain(value: Any) -> Any:
    """R has no scalars, and writes an array of one element for each."""
    if isinstance(value, np.ndarray | np.generic) and value.size == 1:
        return value.item()
    return value
