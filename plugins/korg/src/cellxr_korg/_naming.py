"""Which cache belongs to the MatrixMarket files in a folder."""

from __future__ import annotations

import re
from collections.abc import Collection, Iterable

CACHE_NAME = "kira-organelle.bin"

_PREFIXED_INPUT = re.compile(r"(.+)[_.](?:matrix\.mtx|(?:features|genes|barcodes)\.tsv)(?:\.gz)?")
_MATRIX = re.compile(r"(?:(.+)[_.])?matrix\.mtx(?:\.gz)?")
_CACHE = re.compile(rf"(?:([^.].*)\.)?{re.escape(CACHE_NAME)}")


def cache_name(prefix: str) -> str:
    """The file name for a prefix, which may be empty. It is always joined with a dot."""
    return f"{prefix}.{CACHE_NAME}" if prefix else CACHE_NAME


def input_prefixes(names: Iterable[str]) -> list[str]:
    """The prefixes that the Kira tools see among these file names. They accept at most one."""
    return _prefixes(_PREFIXED_INPUT, names)


def caches_among(names: Collection[str]) -> dict[str, str]:
    """By prefix, the caches that stand for a folder with these files.

    There are none if the folder has a matrix without a cache, which they would hide.
    """
    caches = {prefix: cache_name(prefix) for prefix in _prefixes(_CACHE, names)}
    inputs, matrices = input_prefixes(names), _prefixes(_MATRIX, names)
    if len(matrices) > 1 and len(inputs) > 1:
        return caches if caches.keys() >= set(matrices) else {}
    if not matrices and len(inputs) != 1:
        return caches
    # Recent Kira tools write the bare name for prefixed input too.
    for prefix in (*(inputs if len(inputs) == 1 else matrices), ""):
        if prefix in caches:
            return {prefix: caches[prefix]}
    return {} if matrices else caches


def _prefixes(pattern: re.Pattern[str], names: Iterable[str]) -> list[str]:
    visible = (name for name in names if not name.startswith("."))
    return sorted({match[1] or "" for match in map(pattern.fullmatch, visible) if match})
