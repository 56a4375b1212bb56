"""Findings about a source: warnings while reading, a report while validating."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field, replace
from typing import Literal

from cellxr._base.errors import (
    DAMAGED_FILE_REMEDY,
    CellxrError,
    CellxrWarning,
    FormatError,
    SourceError,
    TruncatedError,
    blaming,
    printable,
    redact,
)

Severity = Literal["error", "warning"]


@dataclass(frozen=True)
class Finding:
    """One fault. An error means wrong or unreadable data; a warning leaves the data usable."""

    severity: Severity
    element: str
    message: str

    def __str__(self) -> str:
        return printable(": ".join(filter(None, (self.severity, self.element, self.message))))


@dataclass
class Report:
    """What `cellxr.validate` found."""

    source: str
    format: str | None = None
    findings: list[Finding] = field(default_factory=list)

    @property
    def ok(self) -> bool:
        """Whether there is no error. Warnings are allowed."""
        return all(finding.severity != "error" for finding in self.findings)

    def error(self, element: str, message: str) -> None:
        """Record that `element` is wrong or unreadable."""
        _add(self, Finding("error", element, message))

    def warning(self, element: str, message: str) -> None:
        """Record that `element` is odd but usable."""
        _add(self, Finding("warning", element, message))

    @contextmanager
    def checking(self, element: str) -> Iterator[None]:
        """Record a `FormatError` from inside the block as an error, and go on."""
        try:
            with blaming(self.source, element):
                yield
        except FormatError as error:
            self.error(error.element or element, _with_remedy(error))

    def __str__(self) -> str:
        verdict = "valid" if self.ok else "not valid"
        head = printable(f"{self.source}: {verdict} {self.format or ''}".rstrip())
        return "\n".join([head, *(f"  {finding}" for finding in self.findings)])


def _add(report: Report, finding: Finding) -> None:
    finding = replace(finding, message=redact(finding.message))
    if finding not in report.findings:
        report.findings.append(finding)


#: Takes the name of a file and a finding about it.
Receiver = Callable[[str, Finding], None]
_receiver: ContextVar[Receiver | None] = ContextVar("receiver", default=None)
_LIBRARIES = re.compile(r"(cellxr\w*|xarray|contextlib)(\.|$)")


@contextmanager
def diverting(receive: Receiver) -> Iterator[None]:
    """Send what would be warned of inside the block to `receive`."""
    token = _receiver.set(receive)
    try:
        yield
    finally:
        _receiver.reset(token)


def collecting(report: Report) -> AbstractContextManager[None]:
    """Send what would be warned of inside the block to `report`, which is about one source."""
    return diverting(lambda _, finding: _add(report, finding))


def warn(file: str, element: str, message: str, *, severity: Severity = "warning") -> None:
    """Warn the user of a fault. Under `cellxr.validate` it becomes a finding of this severity."""
    if (receive := _receiver.get()) is not None:
        receive(file, Finding(severity, element, message))
    else:
        text = ": ".join(filter(None, (file, element, message)))
        warnings.warn(printable(redact(text)), CellxrWarning, stacklevel=_levels_to_caller())


def _levels_to_caller() -> int:
    """The `stacklevel` at which a warning shows the user's own line, if this thread has one."""
    level, frame = 1, sys._getframe(1)
    while frame.f_back and _LIBRARIES.match(frame.f_globals.get("__name__", "")):
        level, frame = level + 1, frame.f_back
    return level


@contextmanager
def skipping(file: str, element: str) -> Iterator[None]:
    """Turn a failure to decode `element` into a warning. Network faults still raise."""
    try:
        with blaming(file, element):
            yield
    except (SourceError, TruncatedError):
        raise
    except CellxrError as error:
        severity: Severity = "error" if isinstance(error, FormatError) else "warning"
        inner = error.element if error.element not in (None, element) else None
        reason = f"{inner}: {_with_remedy(error)}" if inner else _with_remedy(error)
        warn(file, element, f"skipped: {reason}", severity=severity)


def _with_remedy(error: CellxrError) -> str:
    """The problem and its remedy, without the general advice that fits any damaged file."""
    if error.remedy in (None, DAMAGED_FILE_REMEDY):
        return error.problem
    return f"{error.problem.rstrip('.')}. {error.remedy}"
