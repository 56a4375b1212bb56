"""Zarr stores of format 2 and 3, read by byte ranges and decoded on our threads."""

from cellxr._storage.zarr.group import open_zarr

__all__ = ["open_zarr"]
