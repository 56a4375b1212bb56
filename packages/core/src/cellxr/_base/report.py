"""Findings about a source: warnings while reading, a report while validating."""

from __future__ import annotations

import re
import sys
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import Literal

from cellxr._base.errors import (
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
        self._add("error", element, message)

    def warning(self, element: str, message: str) -> None:
        """Record that `element` is odd but usable."""
        self._add("warning", element, message)

    @contextmanager
    def checking(self, element: str) -> Iterator[None]:
        """Record a `FormatError` from inside the block as an error, and go on."""
        try:
            with blaming(self.source, element):
                yield
        except FormatError as error:
            self.error(error.element or element, _with_remedy(error))

    def _add(self, severity: Severity, element: str, message: str) -> None:
        finding = Finding(severity, element, redact(message))
        if finding not in self.findings:
            self.findings.append(finding)

    def __str__(self) -> str:
        verdict = "valid" if self.ok else "not valid"
        head = printable(f"{self.source}: {verdict} {self.format or ''}".rstrip())
        return "\n".join([head, *(f"  {finding}" for finding in self.findings)])


_LIBRARIES = re.compile(r"(cellxr\w*|xarray|contextlib)(\.|$)")
_collector: ContextVar[Report | None] = ContextVar("collector", default=None)


@contextmanager
def collecting(report: Report) -> Iterator[None]:
    """Send what would be warned of inside the block to `report`."""
    token = _collector.set(report)
    try:
        yield
    finally:
        _collector.reset(token)


def warn(file: str, element: str, message: str, *, severity: Severity = "warning") -> None:
    """Warn the user of a fault. Under `cellxr.validate` it becomes a finding of this severity."""
    if (report := _collector.get()) is not None:
        report._add(severity, element, message)
    else:
        text = ": ".join(filter(None, (file, element, message)))
        warnings.warn(printable(redact(text)), CellxrWarning, stacklevel=_levels_to_caller())


def _levels_to_caller() -> int:
    """A warning shows the user's line, where there is one on this thread."""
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
    """The problem, and the remedy if it says more than that of every damaged file."""
    if error.remedy in (None, FormatError._default_remedy):
        return error.problem
    return f"{error.problem.rstrip('.')}. {error.remedy}"
