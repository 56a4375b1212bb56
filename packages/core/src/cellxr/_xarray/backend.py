"""xarray's entry points. xarray imports these for all its users, so they load nothing heavy."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping
from typing import Any, ClassVar

import xarray as xr
from xarray.backends import BackendEntrypoint

#: xarray passes these on if the user gives them. Nothing here is CF-encoded.
_CF_KEYWORDS = (
    "mask_and_scale",
    "decode_times",
    "decode_timedelta",
    "concat_characters",
    "use_cftime",
    "decode_coords",
)
_PRESENTATION_KEYWORDS = ("drop_variables", "gene_index", "sparse")


class Backend(BackendEntrypoint):
    """Gives a format an `engine=` name: subclass it, and list that under `xarray.backends`."""

    #: The `Format.name` to open with.
    format: ClassVar[str | None] = None
    #: Endings of file names for which xarray may pick this engine when it is given none.
    suffixes: ClassVar[tuple[str, ...]] = ()

    supports_groups = True
    # Declared, since xarray refuses to inspect a signature with `**options`.
    open_dataset_parameters = (
        "filename_or_obj",
        "group",
        "storage_options",
        *_PRESENTATION_KEYWORDS,
    )

    def guess_can_open(self, filename_or_obj: Any) -> bool:
        if not isinstance(filename_or_obj, str | os.PathLike):
            return False
        return str(filename_or_obj).partition("?")[0].endswith(self.suffixes)

    def open_dataset(
        self,
        filename_or_obj: Any,
        *,
        drop_variables: str | Iterable[str] | None = None,
        **options: Any,
    ) -> xr.Dataset:
        from cellxr._xarray.groups import open_one

        return open_one(*self._prepare(filename_or_obj, drop_variables=drop_variables, **options))

    def open_groups_as_dict(self, filename_or_obj: Any, **options: Any) -> dict[str, xr.Dataset]:
        from cellxr._xarray.groups import open_all

        return open_all(*self._prepare(filename_or_obj, **options))

    def open_datatree(self, filename_or_obj: Any, **options: Any) -> xr.DataTree:
        from cellxr._xarray.groups import as_tree

        return as_tree(self.open_groups_as_dict(filename_or_obj, **options))

    def _prepare(
        self,
        source: Any,
        *,
        format: str | None = None,
        group: str | None = None,
        storage_options: Mapping[str, Any] | None = None,
        **options: Any,
    ) -> tuple[Any, str | None, Any]:
        from cellxr._registry.catalog import Catalog
        from cellxr._xarray.dataset import Presentation

        presentation = Presentation(*(options.pop(name, None) for name in _PRESENTATION_KEYWORDS))
        own = {name: value for name, value in options.items() if name not in _CF_KEYWORDS}
        return Catalog.of(source, format or self.format, storage_options, own), group, presentation


class AnyFormatBackend(Backend):
    description = "Open any single-cell count matrix that a cellxr plugin recognises"
