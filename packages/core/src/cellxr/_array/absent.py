"""Lets the reader of an array learn that it met chunks that are not stored."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_notes: ContextVar[list[str] | None] = ContextVar("absent_notes", default=None)


@contextmanager
def noting_absent() -> Iterator[list[str]]:
    """Collect the names of the arrays in which reads meet a chunk that is not stored.

    Such a chunk stands for the fill value. Only the reader knows whether that is plausible.
    """
    names: list[str] = []
    token = _notes.set(names)
    try:
        yield names
    finally:
        _notes.reset(token)


def note_absent(name: str) -> None:
    if (notes := _notes.get()) is not None:
        notes.append(name)
