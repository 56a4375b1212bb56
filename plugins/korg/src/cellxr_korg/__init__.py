"""KORG (``kira-organelle.bin``) for cellxr."""

from __future__ import annotations

from collections.abc import Callable

from cellxr.plugin import Backend, Format, Writer, hookimpl

__all__ = ["KorgBackend"]


class KorgBackend(Backend):
    """``xr.open_dataset(source, engine="korg")``."""

    format = "korg"
    description = "Open the Kira pipeline's count cache (kira-organelle.bin)"
    suffixes = ("kira-organelle.bin",)


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    from cellxr_korg._format import KorgFormat

    register(KorgFormat())


@hookimpl
def cellxr_register_writers(register: Callable[[Writer], None]) -> None:
    from cellxr_korg._write import KorgWriter

    register(KorgWriter())
