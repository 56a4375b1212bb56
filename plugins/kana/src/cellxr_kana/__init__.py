"""Analyses saved by the kana app, for cellxr."""

from __future__ import annotations

from collections.abc import Callable

from cellxr.plugin import Backend, Format, hookimpl

__all__ = ["KanaBackend"]


class KanaBackend(Backend):
    """``engine="kana"``."""

    format = "kana"
    description = "Open a .kana analysis or a parameter zip of the kana app"
    suffixes = (".kana",)


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    from cellxr_kana._format import KanaFormat

    register(KanaFormat())
