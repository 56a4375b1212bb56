"""Numbers in place of labels that a dataset lacks."""

from __future__ import annotations

from cellxr import FormatError
from cellxr.plugin import warn

#: Without labels nothing bears out a declared length. Visium HD has 11 million barcodes.
MAX_UNLABELLED = 1 << 24


def numbered(count: int, axis: str, file: str, missing: str, *, quietly: bool = False) -> int:
    """What `Content` takes for numbered labels, after a warning that names what is `missing`."""
    if count > MAX_UNLABELLED:
        raise FormatError(
            f"declares {count:,} {axis} and has no {missing}; the limit is {MAX_UNLABELLED:,}",
            file=file,
            remedy="Supply the labels, or get a fresh copy if that number is wrong.",
        )
    if not quietly:
        warn(file, "", f"found no {missing}, so the {axis} are numbered from 0")
    return count
