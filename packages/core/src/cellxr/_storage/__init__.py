"""Readers of the containers that formats are built on: flat files, HDF5, Zarr and text."""
