"""What a plugin gives the suite."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path
from typing import Any


@dataclass(frozen=True, eq=False)
class Sample:
    """A valid file or folder, and what it holds.

    Its matrix should take 1 MB or more as stored, so that counting bytes can tell a part from
    the whole, and should not be square, so that a transposition shows.
    """

    #: The file or folder. If a file needs companions, give the folder that holds them all.
    path: Path
    #: The main matrix, cells by genes, in the dtype that it should have: NumPy or scipy.
    X: Any
    _: KW_ONLY
    #: The two indexes. Without them, the suite checks only that the labels are unique text.
    cells: Sequence[str] | None = None
    genes: Sequence[str] | None = None
    #: The format's own keywords, if the sample needs any.
    options: Mapping[str, Any] = field(default_factory=dict)
