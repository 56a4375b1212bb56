"""From flags to keywords, and from results to text that is safe for a terminal."""

from __future__ import annotations

import json
import math
from argparse import Namespace
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from itertools import islice
from typing import Any

import numpy as np

from cellxr._base.errors import printable

#: Comparing a misspelt name with more names than this would take seconds.
MAX_COMPARED = 100_000


def nested(pairs: Iterable[tuple[str, Any]]) -> dict[str, Any]:
    """``client_kwargs.region_name=x`` sets a key within a key."""
    options: dict[str, Any] = {}
    for path, value in pairs:
        *parents, key = path.split(".")
        level = options
        for parent in parents:
            level = level.setdefault(parent, {})
        level[key] = value
    return options


def storage_options(arguments: Namespace) -> dict[str, Any]:
    return nested(arguments.storage_option) | ({"anon": True} if arguments.anon else {})


def source_keywords(arguments: Namespace) -> dict[str, Any]:
    keywords = {"format": arguments.format, "group": arguments.group}
    return dict(arguments.option) | keywords | {"storage_options": storage_options(arguments)}


def plain(value: Any) -> Any:
    """What strict JSON can hold."""
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float) and not math.isfinite(value):
        return None
    return value if isinstance(value, str | int | float | None) else str(value)


def print_json(value: Any) -> None:
    print(json.dumps(plain(value), indent=2).replace("\x7f", "\\u007f"))


def print_table(
    rows: Sequence[Sequence[object]], *, indent: str = "", numbers: bool = False
) -> None:
    """Aligned columns; with `numbers`, all but the first are aligned right."""
    cells = [[printable(str(cell)) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    for row in cells:
        padded = (
            cell.rjust(width) if numbers and place else cell.ljust(width)
            for place, (cell, width) in enumerate(zip(row, widths, strict=True))
        )
        print((indent + "  ".join(padded)).rstrip())


def shortened(text: str, width: int = 60) -> str:
    return text if len(text) <= width else text[: width - 3] + "..."


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def cells_by_genes(cells: int, genes: int) -> str:
    return f"{counted(cells, 'cell')} x {counted(genes, 'gene')}"


def nearest(name: str, choices: Iterable[object]) -> str:
    """The choices most like a misspelt name in any letter case, as text. It may be empty."""
    spellings: dict[str, str] = {}
    for choice in islice(choices, MAX_COMPARED):
        spellings.setdefault(str(choice).casefold(), str(choice))
    matches = get_close_matches(name.casefold(), spellings)
    return " or ".join(repr(spellings[match]) for match in matches)
