"""The in-memory sparse matrix that xarray holds, and the guard on making one dense."""

from cellxr._sparse.array import SparseArray, matrix_of, wrap_canonical
from cellxr._sparse.densify_guard import check_fits_in_memory, densify

__all__ = ["SparseArray", "check_fits_in_memory", "densify", "matrix_of", "wrap_canonical"]
