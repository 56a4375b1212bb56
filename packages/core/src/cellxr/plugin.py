"""All that a plugin needs. Importing it loads nothing heavy."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

from cellxr._array.array import Array, combine
from cellxr._array.categories import DeferredCategories
from cellxr._array.compressed import CompressedMatrix
from cellxr._array.in_memory import DeferredArray, as_array
from cellxr._array.joined import concatenate
from cellxr._array.runs import Runs
from cellxr._base.errors import TruncatedError, UsageError
from cellxr._base.kernels import kernel
from cellxr._base.report import skipping, warn
from cellxr._base.spelling import keyword
from cellxr._base.threads import concurrently, parallel_map
from cellxr._model.content import Content
from cellxr._model.orientation import Orientation, label_kind, orient
from cellxr._registry.catalog import open_content
from cellxr._registry.format import Format
from cellxr._registry.hooks import API_VERSION, hookimpl, require_api
from cellxr._registry.plugins import register_plugin, unregister_plugin
from cellxr._registry.writer import Output, Writer
from cellxr._source.file import File
from cellxr._source.folder import Folder
from cellxr._source.source import Source
from cellxr._storage.flat import FlatArray
from cellxr._storage.hierarchy import Group, StoredArray
from cellxr._storage.rows import stream_rows, stream_text
from cellxr._storage.text import read_rows, read_text
from cellxr._xarray.backend import Backend

if TYPE_CHECKING:
    from cellxr._storage.hdf5 import is_hdf5, open_hdf5
    from cellxr._storage.zarr import open_zarr

__all__ = [
    "API_VERSION",
    "Array",
    "Backend",
    "CompressedMatrix",
    "Content",
    "DeferredArray",
    "DeferredCategories",
    "File",
    "FlatArray",
    "Folder",
    "Format",
    "Group",
    "Orientation",
    "Output",
    "Runs",
    "Source",
    "StoredArray",
    "TruncatedError",
    "UsageError",
    "Writer",
    "as_array",
    "combine",
    "concatenate",
    "concurrently",
    "hookimpl",
    "is_hdf5",
    "kernel",
    "keyword",
    "label_kind",
    "open_content",
    "open_hdf5",
    "open_zarr",
    "orient",
    "parallel_map",
    "read_rows",
    "read_text",
    "register_plugin",
    "require_api",
    "skipping",
    "stream_rows",
    "stream_text",
    "unregister_plugin",
    "warn",
]

_ON_FIRST_USE = {
    "is_hdf5": "cellxr._storage.hdf5",
    "open_hdf5": "cellxr._storage.hdf5",
    "open_zarr": "cellxr._storage.zarr",
}


def __getattr__(name: str) -> Any:
    if name in _ON_FIRST_USE:
        return getattr(import_module(_ON_FIRST_USE[name]), name)
    raise AttributeError(f"module 'cellxr.plugin' has no attribute {name!r}")
