"""`SparseArray` against pydata/sparse, both under xarray."""
