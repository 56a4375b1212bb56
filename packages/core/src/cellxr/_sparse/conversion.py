"""To and from scipy's sparse arrays."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from cellxr._base.errors import UsageError
from cellxr._sparse.fill import Fill
from cellxr._sparse.matrix import NUMERIC_KINDS, Matrix, compressed


def from_canonical(matrix: Any) -> Matrix:
    stored = compressed(matrix.format, matrix.shape, matrix.data, matrix.indices, matrix.indptr)
    return Matrix(stored, Fill.constant(0, matrix.dtype.newbyteorder("=")))


def from_scipy(matrix: Any, fill_value: Any) -> Matrix:
    if not sparse.issparse(matrix) or matrix.ndim != 2:
        raise UsageError(
            f"SparseArray needs a two-dimensional scipy sparse matrix, not {type(matrix).__name__}",
            remedy="Convert it with scipy.sparse.csr_array().",
        )
    stored = _checked(matrix)
    if not stored.has_canonical_format:
        stored = stored.copy()
        stored.sum_duplicates()
    canonical = from_canonical(stored)
    return Matrix(canonical.stored, _exact_fill(fill_value, canonical.dtype))


def to_scipy(matrix: Matrix) -> Any:
    if not matrix.fill.is_zero:
        example = matrix.fill.table[matrix.fill.table != 0][0]
        raise UsageError(
            f"scipy takes the entries that are not stored for 0, but some are {example}",
            remedy="Replace NaN, as from dividing by an empty cell's total, with fillna(0), "
            "or get the dense array with .values.",
        )
    stored = matrix.stored
    result = compressed(matrix.layout, matrix.shape, stored.data, stored.indices, stored.indptr)
    if matrix.is_computed:
        # scipy's in-place methods would otherwise damage the arrays that this one came from.
        result = result.copy()
        if not result.data.all():
            result.eliminate_zeros()
    return result


def _checked(matrix: Any) -> Any:
    """A CSR or CSC array that scipy's compiled loops, which trust every index, can be given."""
    try:
        stored = (sparse.csc_array if matrix.format == "csc" else sparse.csr_array)(matrix)
        stored.check_format(full_check=True)
        if (stored.indptr[1:] < stored.indptr[:-1]).any():
            raise ValueError("indptr must not fall")
    except ValueError as error:
        raise UsageError(
            f"the sparse matrix is malformed ({error})", remedy="Check how it was built."
        ) from None
    return stored


def _exact_fill(value: Any, dtype: np.dtype) -> Fill:
    given = np.asarray(value)
    if given.ndim == 0 and given.dtype.kind in NUMERIC_KINDS:
        is_real = dtype.kind != "c"
        with np.errstate(invalid="ignore"):
            cast = (given.real if is_real else given).astype(dtype)
        may_round = dtype.kind in "fc" and not (is_real and given.imag)
        if may_round or cast == given:
            return Fill.constant(cast, dtype)
    raise UsageError(
        f"fill_value {value!r} is not a single value of {dtype}",
        remedy="Pass another value, or convert the matrix with astype() first.",
    )
