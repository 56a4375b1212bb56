"""Passes over a matrix, dask arrays, and the way back from a Dataset to slots."""
