"""A target on this machine: built beside its place, synced, and renamed into it."""

from __future__ import annotations

import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cellxr._registry.writer import Writer
from cellxr._write import renaming
from cellxr._write.staging import staging_in
from cellxr._write.target import ExistsError, Kind, Target, TargetError, writing


class LocalTarget(Target):
    is_remote = False

    def __init__(self, given: str) -> None:
        path = Path(given) if os.path.lexists(given) else Path(given).expanduser()
        self.label, self.name = str(path.absolute()), path.name
        # A link is written through, as the shell would.
        self.path = os.path.realpath(path)
        self._place = Path(self.path)

    def kind(self) -> Kind | None:
        with writing(self.label):
            if self._place.is_dir():
                return "folder"
            if self._place.is_file():
                return "file"
        if os.path.lexists(self._place):
            remedy = "Choose the name of a regular file."
            raise TargetError("is not a regular file", file=self.label, remedy=remedy)
        return None

    def names(self) -> list[str]:
        with writing(self.label):
            return sorted(p.name for p in self._place.iterdir()) if self._place.is_dir() else []

    def child(self, name: str) -> Target:
        return LocalTarget(str(Path(self.label) / name))

    @contextmanager
    def staging(self) -> Iterator[Path]:
        with writing(self.label):
            missing = [parent for parent in self._place.parents if not parent.exists()]
            self._place.parent.mkdir(parents=True, exist_ok=True)
            try:
                with staging_in(self._place.parent) as folder:
                    yield folder
            except BaseException:
                with suppress(OSError):
                    for parent in missing:
                        parent.rmdir()
                raise

    def publish(self, staged: Path, writer: Writer, overwrite: bool) -> None:
        renaming.sync_tree(staged)
        if self.check_replaceable(writer, overwrite):
            self._replace(staged)
        else:
            rename = renaming.rename_new_folder if staged.is_dir() else renaming.rename_new_file
            try:
                rename(staged, self._place)
            except FileExistsError:
                raise ExistsError("has just been created by another", file=self.label) from None
        renaming.sync_folder(self._place.parent)

    def _replace(self, staged: Path) -> None:
        with suppress(OSError):
            shutil.copymode(self._place, staged)  # a private file stays private
        if staged.is_dir():
            # Outside the staging folder, which a later run would clear.
            renaming.swap_folders(staged, self._place, staged.parent.with_suffix(".old"))
        else:
            staged.replace(self._place)
