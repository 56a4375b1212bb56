"""Dense arrays are built only when they fit in memory."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
from numpy.typing import DTypeLike

from cellxr._base.errors import CellxrError

# Asking the system costs more than building an array this small.
_ALWAYS_FITS = 16 * 2**20
_CGROUP_ROOT = Path("/sys/fs/cgroup")
_OWN_CGROUPS = Path("/proc/self/cgroup")
_CGROUP_V2_NAMES = ("memory.max", "memory.current", "inactive_file")
_CGROUP_V1_NAMES = ("memory.limit_in_bytes", "memory.usage_in_bytes", "total_inactive_file")


class TooLargeError(CellxrError, MemoryError):
    """A dense array would take more than half of the available memory."""

    _default_remedy = (
        "Select cells or genes first, keep it sparse with .data.to_scipy(), or stream it with "
        "ds.cellxr.qc(), ds.cellxr.aggregate() or ds.cellxr.chunk()."
    )


def check_fits_in_memory(shape: Sequence[int], dtype: DTypeLike) -> None:
    """Refuse a dense array that would take more than half of the available memory."""
    needed = math.prod(map(int, shape)) * np.dtype(dtype).itemsize
    if needed <= _ALWAYS_FITS:
        return
    available = available_memory()
    if needed > available // 2:
        extent = " x ".join(f"{length:,}" for length in shape)
        raise TooLargeError(
            f"a dense {extent} array of {np.dtype(dtype)} needs {_in_units(needed)}, "
            f"more than half of the {_in_units(available)} of memory available"
        )


def densify(matrix: Any) -> np.ndarray:
    """Return a scipy sparse matrix as an ndarray, if that fits in memory."""
    check_fits_in_memory(matrix.shape, matrix.dtype)
    return matrix.toarray()


def available_memory() -> int:
    """Bytes that this process can still take, within its container's or job's limits."""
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
