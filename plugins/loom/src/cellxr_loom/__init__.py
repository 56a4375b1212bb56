"""Loom for cellxr."""

from __future__ import annotations

from collections.abc import Callable

from cellxr.plugin import Backend, Format, hookimpl

__all__ = ["LoomBackend"]


class LoomBackend(Backend):
    """``xr.open_dataset(source, engine="loom")``."""

    format = "loom"
    description = "Open Loom files, versions 2 and 3"
    suffixes = (".loom", ".loom.gz")


@hookimpl
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    from cellxr_loom._format import LoomFormat

    register(LoomFormat())
