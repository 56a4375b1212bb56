"""Lazy arrays over flat binary, HDF5 and Zarr."""
