"""A place to write to, and the rules on what may be replaced there."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from errno import EDQUOT, EFBIG, ENOSPC
from pathlib import Path
from typing import Literal

from cellxr._base.errors import CellxrError, RefusedError, SourceError
from cellxr._base.spelling import spelled
from cellxr._registry.writer import Writer

#: Sits in a remote store while it is uploaded, so that a later run may replace the remains.
UNFINISHED = ".cellxr-unfinished"

Kind = Literal["file", "folder"]


class TargetError(CellxrError):
    """The target cannot be written."""


class WriteError(TargetError, OSError):
    pass


class ExistsError(TargetError, FileExistsError):
    @property
    def _default_remedy(self) -> str:  # type: ignore[override]
        overwrite = spelled("overwrite=True", "--overwrite")
        return f"Choose another name, or pass {overwrite} to replace it."


class Target(ABC):
    #: Where it is, free of secrets.
    label: str
    #: Its path, with every link resolved, or its path within its file system.
    path: str
    #: The last part of the path, as it was given.
    name: str
    is_remote: bool

    @abstractmethod
    def kind(self) -> Kind | None:
        """What is there now."""

    @abstractmethod
    def names(self) -> list[str]:
        """What it holds, if it is a folder."""

    @abstractmethod
    def child(self, name: str) -> Target: ...

    @abstractmethod
    def staging(self) -> AbstractContextManager[Path]:
        """A local folder to build in, which is removed afterwards."""

    @abstractmethod
    def publish(self, staged: Path, writer: Writer, overwrite: bool) -> None: ...

    def check_replaceable(self, writer: Writer, overwrite: bool) -> bool:
        """Raise unless `writer` may write here, and tell whether that replaces something."""
        kind = self.kind()
        if kind is None:
            return False
        problem = "already exists"
        if (kind == "folder") != bool(writer.markers):
            problem = f"is a {kind}, which is never replaced by {writer.name}"
            raise ExistsError(problem, file=self.label, remedy="Choose another name.")
        if kind == "folder":
            if not (names := set(self.names())):
                return False
            if writer.files and (others := names - {*writer.files, UNFINISHED}):
                problem = f"holds other files, such as {min(others)}, so it is kept"
                raise ExistsError(problem, file=self.label, remedy="Choose another name.")
            if names.isdisjoint(writer.markers):
                problem = "holds an unfinished conversion"
                if UNFINISHED not in names:
                    problem = f"is a folder that is not a {writer.name} store, so it is kept"
                    raise ExistsError(problem, file=self.label, remedy="Choose another name.")
        if not overwrite:
            raise ExistsError(problem, file=self.label)
        return True


@contextmanager
def writing(label: str, place: str = "the target's disk") -> Iterator[None]:
    """Name the target in the failures of a local disk."""
    try:
        yield
    except CellxrError as error:
        if not isinstance(error, SourceError):
            error.file = error.file or label
        raise
    except PermissionError as error:
        problem = f"cannot be written ({error.strerror} on {place})"
        raise RefusedError(problem, file=label, remedy="Check your permissions.") from None
    except OSError as error:
        is_full = error.errno in (ENOSPC, EDQUOT, EFBIG)
        remedy = f"Free some space on {place}." if is_full else f"Check the path and {place}."
        failure = WriteError(
            f"cannot be written ({error.strerror or error})", file=label, remedy=remedy
        )
        failure.errno = error.errno
        raise failure from None
