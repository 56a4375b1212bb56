"""Open any single-cell count matrix, wherever it is stored, as a lazy xarray Dataset."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cellxr import _accessor  # noqa: F401  (registers Dataset.cellxr)
from cellxr._api import formats, open_dataset
from cellxr._base.errors import CellxrError, CellxrWarning, FormatError
from cellxr._base.report import Finding, Report
from cellxr._base.settings import set_options
from cellxr._base.version import VERSION
from cellxr._registry.validation import validate

if TYPE_CHECKING:
    from cellxr._concat.concat import concat
    from cellxr._sparse import SparseArray
    from cellxr._write.convert import convert

__version__ = VERSION
__all__ = [
    "CellxrError",
    "CellxrWarning",
    "Finding",
    "FormatError",
    "Report",
    "SparseArray",
    "concat",
    "convert",
    "formats",
    "open_dataset",
    "set_options",
    "validate",
]

# These need scipy, and xarray imports this package for all its users.
_ON_FIRST_USE = {
    "SparseArray": "cellxr._sparse",
    "concat": "cellxr._concat.concat",
    "convert": "cellxr._write.convert",
}


def __getattr__(name: str) -> Any:
    if name in _ON_FIRST_USE:
        return getattr(import_module(_ON_FIRST_USE[name]), name)
    raise AttributeError(f"module 'cellxr' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
