"""Errors that name the file, the element and the remedy, and never a secret."""

from __future__ import annotations

import re
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ClassVar

DAMAGED_FILE_REMEDY = "Get a fresh copy of the file, or write it again from its source."
_URL_USER = re.compile(r"(?<=://)[^/\s]*@")
_URL_QUERY = re.compile(r"""(://[^\s?]*)\?[^\s'"]*[=&][^\s'"]*""")
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ud800-\udfff]")


def redact(text: str) -> str:
    """Remove passwords and query strings, which hold signatures, from the URLs in `text`."""
    return _URL_QUERY.sub(r"\1", _URL_USER.sub("", text))


def printable(text: str, keep: str = "") -> str:
    """Escape the characters with which text from a file could steer a terminal."""
    return _UNPRINTABLE.sub(lambda m: m[0] if m[0] in keep else ascii(m[0])[1:-1], text)


class CellxrError(Exception):
    """A source cannot be read or written as asked.

    The message reads ``file: element: problem. remedy``. The core fills in a missing file or
    element as the error passes through it.
    """

    _default_remedy: ClassVar[str | None] = None

    def __init__(
        self,
        problem: str,
        *,
        file: str | None = None,
        element: str | None = None,
        remedy: str | None = None,
    ) -> None:
        super().__init__(problem)
        self.problem = problem
        self.file = file
        self.element = element
        self.remedy = remedy or self._default_remedy

    def __str__(self) -> str:
        text = ": ".join(part for part in (self.file, self.element, self.problem) if part)
        if self.remedy:
            text = f"{text.rstrip('.')}. {self.remedy}"
        return printable(redact(text))

    def __repr__(self) -> str:
        return f"{type(self).__name__}({str(self)!r})"

    def __reduce__(self) -> tuple[Any, ...]:
        return type(self), (self.problem,), self.__dict__


class FormatError(CellxrError, ValueError):
    """The bytes are not what the format requires."""

    _default_remedy = DAMAGED_FILE_REMEDY


class UsageError(CellxrError, ValueError):
    """An argument does not fit the source. The command line exits with status 2."""


class SourceError(CellxrError, OSError):
    """The bytes could not be read. Unlike a `FormatError`, it never makes us skip an element."""


class NotFoundError(SourceError, FileNotFoundError):
    _default_remedy = "Check the path or URL."


class RefusedError(SourceError, PermissionError):
    _default_remedy = "Check your permissions and credentials."


class CredentialsError(RefusedError):
    """The credentials are missing, wrong or expired, which says nothing about the file."""


class ChangedError(SourceError):
    _default_remedy = "Open it again to read the new version."


class TruncatedError(FormatError):
    """The file ends early. Nothing in it can be trusted, so this is never skipped either."""

    _default_remedy = "The download or copy is probably incomplete: fetch the file again."


class MissingPackageError(CellxrError, ImportError):
    """An optional dependency is not installed."""


class CellxrWarning(UserWarning):
    """Something in a source was skipped, or is likely to mislead."""


_blamed_file: ContextVar[str] = ContextVar("blamed_file", default="")


def current_file() -> str:
    """The file that the innermost `blaming` names, for code that knows only its element."""
    return _blamed_file.get()


@contextmanager
def blaming(file: str | None = None, element: str | None = None) -> Iterator[None]:
    """Give every failure inside the block a file and an element.

    Damaged input can trip a decoder in any way, so foreign exceptions become `FormatError`.
    """
    token = _blamed_file.set(file or current_file())
    try:
        yield
    except CellxrError as error:
        error.file = error.file or file
        error.element = error.element or element
        raise
    except MemoryError as error:
        raise CellxrError(
            f"does not fit in memory ({error})",
            file=file,
            element=element,
            remedy="Select less at a time. If the file is small, its declared sizes are damaged.",
        ) from None
    except ImportError as error:
        raise CellxrError(
            f"needs a package that failed to import ({error})",
            file=file,
            element=element,
            remedy="Install that package.",
        ) from error
    except Warning:
        raise
    except Exception as error:
        problem = f"cannot be decoded ({type(error).__name__}: {error})"
        raise FormatError(problem, file=file, element=element) from error
    finally:
        _blamed_file.reset(token)
