"""The one way in which we compile numba kernels."""

from __future__ import annotations

import threading
from collections.abc import Callable
from typing import Any, TypeVar, cast

F = TypeVar("F", bound=Callable[..., Any])
_loading_extensions = threading.RLock()


def kernel(function: F) -> F:
    """Compile `function` with numba on first call, free of the GIL and cached on disk.

    Run it on several threads with `parallel_map`. numba's own thread pool aborts the process
    when two threads enter it, and does not survive a fork.
    """
    import numba
    from numba.core import entrypoints

    # numba loads its extensions, such as awkward's, at a kernel's first call and without a lock.
    # A second thread would then compile while types are being registered, which can fail.
    with _loading_extensions:
        entrypoints.init_all()
    try:
        return cast(F, numba.njit(cache=True, nogil=True, error_model="numpy")(function))
    except RuntimeError:  # no cache folder is writable
        return cast(F, numba.njit(nogil=True, error_model="numpy")(function))
