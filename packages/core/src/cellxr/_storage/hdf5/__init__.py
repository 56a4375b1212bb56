"""HDF5, parsed here so that reads run concurrently and damage cannot crash the interpreter."""

from cellxr._storage.hdf5.group import is_hdf5, open_hdf5

__all__ = ["is_hdf5", "open_hdf5"]
