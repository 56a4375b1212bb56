"""Hidden folders to build in. What a killed process left is cleared by the next one."""

from __future__ import annotations

import os
import platform
import shutil
import sys
import tempfile
import zlib
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

if sys.platform != "win32":
    import fcntl

PREFIX, SUFFIX = ".cellxr-", ".partial"


@contextmanager
def staging_in(parent: Path) -> Iterator[Path]:
    _clear_abandoned(parent)
    folder = Path(tempfile.mkdtemp(SUFFIX, PREFIX, parent))
    try:
        with (folder / "lock").open("wb") as lock:
            # Lock first, then rename, so that no other run finds it unlocked and deletes it.
            if _acquire(lock.fileno()):
                (folder / "lock").rename(folder / _lock_name())
            yield folder
    finally:
        shutil.rmtree(folder, ignore_errors=True)


def _lock_name() -> str:
    """A name for each machine, since a lock on a shared disk may not show on the others."""
    return f"lock-{zlib.crc32(os.fsencode(platform.node())):08x}"


def _acquire(descriptor: int) -> bool:
    if sys.platform == "win32":
        return False
    try:
        fcntl.flock(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError:
        return False
    return True


def _clear_abandoned(parent: Path) -> None:
    for folder in parent.glob(f"{PREFIX}*{SUFFIX}"):
        with suppress(OSError), (folder / _lock_name()).open("r+b") as lock:
            if _acquire(lock.fileno()):
                shutil.rmtree(folder, ignore_errors=True)
