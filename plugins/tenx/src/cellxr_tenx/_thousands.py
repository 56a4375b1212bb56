"""A spreadsheet in many locales saves ten thousand as 10.000, which reads as ten."""

from __future__ import annotations

import re
from collections.abc import Iterable

from cellxr.plugin import warn

_UP_TO_A_MILLION = re.compile(r"[-+]?(0|[1-9]\d{0,2}(\.\d{3})?)")


def warn_if_thousands(file: str, column: str, fields: Iterable[str]) -> None:
    """Warn if a column has points, and each of them could be a thousands separator."""
    example = None
    for field in fields:
        if not _UP_TO_A_MILLION.fullmatch(field):
            return
        if example is None and "." in field:
            example = field
    if example is not None:
        message = (
            f"{example!r} is read as a fraction, but its point may separate thousands. "
            "If it does, save the table without thousands separators."
        )
        warn(file, column, message)
