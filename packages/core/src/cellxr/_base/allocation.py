"""Allocation that refuses at once what could never fit."""

from __future__ import annotations

import ctypes
import math
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from cellxr._base.errors import CellxrError

# Smaller arrays are not checked: asking for the free memory costs more than building them.
_ALWAYS_FITS = 16 << 20
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_V2_NAMES = ("memory.max", "memory.current", "inactive_file")
_CGROUP_V1_NAMES = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


class TooLargeError(CellxrError, MemoryError):
    _default_remedy = (
        "Select less at a time, open with sparse=True or chunks=, or stream with ds.cellxr.qc() "
        "or .aggregate(). If the file is small, its declared sizes are damaged."
    )


def allocate(shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    """`np.empty` after a check for free memory, since the system may promise more than it has."""
    check_available(math.prod(shape) * np.dtype(dtype).itemsize, f"reading shape {shape}")
    return np.empty(shape, dtype)


def check_available(
    size: int, purpose: str, *, needs_double: bool = False, remedy: str | None = None
) -> None:
    """Refuse `size` bytes that do not fit in memory, or not twice if the work `needs_double`."""
    if size <= _ALWAYS_FITS:
        return
    available = available_memory()
    if size > (available // 2 if needs_double else available):
        share = "half of the" if needs_double else "the"
        raise TooLargeError(
            f"{purpose} takes {_in_units(size)}, "
            f"more than {share} {_in_units(available)} of memory available",
            remedy=remedy,
        )


def return_freed_memory() -> None:
    """glibc keeps freed blocks that lie between live ones, so a long read would grow and grow."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(ctypes.c_size_t(0))


def available_memory() -> int:
    """Bytes that this process can still take, within its container's or job's limits."""
    import psutil

    return min([psutil.virtual_memory().available, *_cgroup_headrooms()])


def _cgroup_headrooms() -> Iterator[int]:
    try:
        memberships = [line.split(":", 2) for line in _OWN_CGROUPS.read_text().splitlines()]
    except OSError:
        return
    for _, controllers, path in memberships:
        if not controllers:
            root, names = _CGROUP_ROOT, _CGROUP_V2_NAMES
        elif "memory" in controllers.split(","):
            root, names = _CGROUP_ROOT / "memory", _CGROUP_V1_NAMES
        else:
            continue
        group = Path(path.lstrip("/"))
        for ancestor in (group, *group.parents):
            headroom = _headroom(root / ancestor, *names)
            if headroom is not None:
                yield headroom


def _headroom(group: Path, limit_name: str, usage_name: str, cache_name: str) -> int | None:
    try:
        limit = int((group / limit_name).read_text())
        usage = int((group / usage_name).read_text())
    except (OSError, ValueError):  # No such group, or its limit is "max".
        return None
    try:
        # Usage includes cached files, which the kernel gives back on demand.
        statistics = dict(line.split() for line in (group / "memory.stat").read_text().splitlines())
        usage -= int(statistics[cache_name])
    except (OSError, ValueError, KeyError):
        pass
    return max(limit - usage, 0)


def _in_units(size: float) -> str:
    for unit in ("B", "kB", "MB", "GB"):
        if size < 1000:
            return f"{size:.1f} {unit}"
        size /= 1000
    return f"{size:,.1f} TB"
