"""The way from the public `File` and `Folder` to the methods that only the core may call."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any, overload

if TYPE_CHECKING:
    from cellxr._source.file import BaseFile, File
    from cellxr._source.folder import BaseFolder, Folder


@overload
def internal(place: File) -> BaseFile: ...
@overload
def internal(place: Folder) -> BaseFolder: ...
def internal(place: Any) -> Any:
    """The same object, typed as the base class that all of the core's files or folders have."""
    return place
