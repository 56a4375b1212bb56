"""Bytes from anywhere: fsspec, archives and range reads."""
