"""Renames that are atomic where the system allows, and syncs that make them last."""

from __future__ import annotations

import ctypes
import errno
import os
import sys
from contextlib import suppress
from pathlib import Path

_AT_FDCWD = -100
#: Linux's RENAME_EXCHANGE, and macOS's RENAME_SWAP.
_EXCHANGE = 2


def sync_tree(path: Path) -> None:
    if path.is_dir():
        for child in path.iterdir():
            sync_tree(child)
        sync_folder(path)
    else:
        with path.open("r+b") as file:
            os.fsync(file.fileno())


def sync_folder(path: Path) -> None:
    with suppress(OSError):  # Windows and some network file systems cannot
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)


def rename_new_file(staged: Path, target: Path) -> None:
    """Raise `FileExistsError` if `target` exists, even if it has only just appeared."""
    try:
        os.link(staged, target)
    except FileExistsError:
        raise
    except OSError:  # no hard links here
        if os.path.lexists(target):
            raise FileExistsError(target) from None
        staged.rename(target)


def rename_new_folder(staged: Path, target: Path) -> None:
    """Like `rename_new_file`, for a folder. It may take the place of an empty one."""
    try:
        if sys.platform == "win32" and target.is_dir():
            target.rmdir()
        staged.rename(target)
    except OSError as error:
        if error.errno in (errno.ENOTEMPTY, errno.ENOTDIR):
            raise FileExistsError(target) from None
        raise


def swap_folders(staged: Path, target: Path, aside: Path) -> None:
    """Exchange two folders. Where that takes several steps, the old one waits at `aside`."""
    if _exchanged(staged, target):
        return
    target.rename(aside)
    try:
        staged.rename(target)
    except BaseException:
        if staged.exists():
            aside.rename(target)
        raise
    aside.rename(staged)


def _exchanged(first: Path, second: Path) -> bool:
    if sys.platform == "win32":
        return False
    library, one, other = ctypes.CDLL(None), os.fsencode(first), os.fsencode(second)
    if hasattr(library, "renameat2"):
        return library.renameat2(_AT_FDCWD, one, _AT_FDCWD, other, _EXCHANGE) == 0
    return hasattr(library, "renamex_np") and library.renamex_np(one, other, _EXCHANGE) == 0
