"""The functions at the top of the package."""

from __future__ import annotations

from typing import Any

import xarray as xr

from cellxr._registry.plugins import FormatInfo, registry
from cellxr._xarray.backend import AnyFormatBackend


def open_dataset(source: Any, format: str | None = None, **keywords: Any) -> xr.Dataset:
    """Open a count matrix lazily, like ``xr.open_dataset(source, engine="cellxr")``.

    Args:
        source: A path, an fsspec URL or an open binary file.
        format: Its format, if it should not be recognised by content.
        **keywords: `storage_options`, `group`, `gene_index`, `sparse`, the format's own keywords,
            and xarray's (`drop_variables`, `chunks`, `cache`).
    """
    return xr.open_dataset(source, engine=AnyFormatBackend, format=format, **keywords)


def formats() -> list[FormatInfo]:
    """The registered formats by name, then any plugins that failed to load."""
    return registry.describe()
