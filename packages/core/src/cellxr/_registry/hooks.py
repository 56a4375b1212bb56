"""The hooks that a plugin may implement, and the version of the API around them."""

from __future__ import annotations

from collections.abc import Callable

import pluggy

from cellxr._base.errors import CellxrError
from cellxr._registry.format import Format
from cellxr._registry.writer import Writer

#: Rises when `cellxr.plugin` gains something. Nothing is ever taken away.
API_VERSION = 2

hookspec = pluggy.HookspecMarker("cellxr")
hookimpl = pluggy.HookimplMarker("cellxr")


@hookspec
def cellxr_register_formats(register: Callable[[Format], None]) -> None:
    """Call `register` with each format that the plugin reads."""


@hookspec
def cellxr_register_writers(register: Callable[[Writer], None]) -> None:
    """Call `register` with each writer that the plugin offers."""


def require_api(version: int) -> None:
    """Raise unless this cellxr has that version of the plugin API. Call it before other imports."""
    if version > API_VERSION:
        raise CellxrError(
            f"this plugin needs version {version} of cellxr's plugin API, "
            f"and the installed cellxr has version {API_VERSION}",
            remedy="Upgrade cellxr.",
        )
