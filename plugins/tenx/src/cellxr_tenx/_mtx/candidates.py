"""Label files under other names than 10x's: what a name says, and which matrix it goes with."""

from __future__ import annotations

import re
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import NamedTuple

COMPRESSED = r"(?:\.(?:gz|bz2|xz))*"
_TABLE = re.compile(
    rf"(.*)\.(?:tsv|txt|csv|bed|tab|list){COMPRESSED}"
    rf"|(.*[._](?:(?:row|col)(?:s|names)|genes|features|barcodes|cells)){COMPRESSED}",
    re.IGNORECASE,
)
_ABOUT = r"(names?|ids?|info|list|labels?|meta(data)?|annot\w*|data)?"
#: The word in a file's name for each role. The first that the name has decides.
_ROLES = {
    "rows": re.compile(r"rows?(names?|labels?)?"),
    "columns": re.compile(r"col(umn)?s?(names?|labels?)?"),
    "cells": re.compile(rf"(cell)?(cell|barcode|spot|obs|sample|bc)s?{_ABOUT}|coldata"),
    "genes": re.compile(
        rf"(gene|feature|transcript|peak|bin|motif|region|var|grna|guide)s?{_ABOUT}|rowdata"
    ),
}
_ANNOTATION = re.compile(r"\w*(meta(data)?|annot\w*|info)")
_COUNTS = re.compile(r"counts?|expr(ession)?|umis?|dge|matrix|mat")
#: Words that do not tell one sample from another.
_COMMON = re.compile(
    rf"all|sparse|molecule|mtx|norm(ali[sz]ed)?|by|{_ABOUT}|{_COUNTS.pattern}|gse\d+"
)


class Candidate(NamedTuple):
    name: str
    #: "rows", "columns", "cells", "genes", or None if the name does not say.
    role: str | None
    #: Whether its name ties it to the matrix.
    is_related: bool
    #: Lower is better.
    rank: tuple[int, ...]

    @property
    def is_plainly_labels(self) -> bool:
        """Whether the name alone shows that this is no dataset of its own."""
        may_be_counts = any(map(_COUNTS.fullmatch, _words(self.name)))
        is_axis = self.role in ("rows", "columns")
        return self.is_related and self.role is not None and (is_axis or not may_be_counts)


def _words(name: str) -> list[str]:
    return re.findall(r"[a-z0-9]+", name.lower())


def _role_of(word: str) -> str | None:
    return next((role for role, rule in _ROLES.items() if rule.fullmatch(word)), None)


@lru_cache(maxsize=4096)
def _sample_words(stem: str) -> tuple[str, ...]:
    return tuple(w for w in _words(stem) if not (_COMMON.fullmatch(w) or _role_of(w)))


def _role(stem: str, matrix_stem: str) -> str | None:
    words = _words(stem.removeprefix(matrix_stem))
    roles = [role for role in map(_role_of, words) if role]
    if roles:
        return roles[-1]  # as in cells_x_genes.barcodes
    return "cells" if any(word in ("meta", "metadata") for word in words) else None


def tables_among(names: Iterable[str]) -> dict[str, str]:
    """The stem of each name that may be a table's."""
    matches = (_TABLE.fullmatch(name) for name in names if not name.startswith("."))
    return {m[0]: m[1] or m[2] or "" for m in matches if m and ".mtx.txt" not in m[0]}


def candidates(matrix_stem: str, others: Sequence[str], tables: dict[str, str]) -> list[Candidate]:
    """The tables that may label a matrix, best first. `others` are the other matrices' stems."""
    own = _sample_words(matrix_stem)
    theirs = set(map(_sample_words, others)) - {own, ()}
    found = []
    for name, stem in tables.items():
        words = _sample_words(stem)
        is_related = words == own[: len(words)] and words not in theirs
        if others and not is_related:
            continue  # one sample must never get the labels of another
        role = _role(stem, matrix_stem)
        is_annotation = any(map(_ANNOTATION.fullmatch, _words(stem)))
        tier = 3 if role is None else 2 if is_annotation else int(role in ("cells", "genes"))
        rank = (not is_related, tier, -len(words) * is_related, not stem.startswith(matrix_stem))
        found.append(Candidate(name, role, is_related, rank))
    return sorted(found, key=lambda candidate: (candidate.rank, len(candidate.name)))
