"""Checks of sparse structure. They run before any kernel or scipy routine sees an index."""

from __future__ import annotations

from itertools import pairwise
from typing import Any

import numpy as np

from cellxr._base.errors import FormatError
from cellxr._base.threads import parallel_map

#: Entries compared at a time, so that the temporary stays in the CPU's cache.
_STEP = 1 << 18
_TASK = 1 << 22


def check_pointers(pointers: np.ndarray, entries: int, positions: np.ndarray | None = None) -> None:
    """Check all of `indptr`, or its values at these ascending `positions`."""
    if pointers.dtype.kind == "i" and pointers.dtype.itemsize == 4 and entries >= 1 << 31:
        raise FormatError(
            f"indptr is int32 and overflowed: it wrapped negative past 2^31 of {entries:,} entries",
            remedy="Write the matrix again with a 64-bit indptr.",
        )
    if pointers[0] != 0:
        raise FormatError(f"indptr starts at {pointers[0]} instead of 0")
    if len(falls := np.flatnonzero(pointers[1:] < pointers[:-1])):
        before, after = int(pointers[falls[0]]), int(pointers[falls[0] + 1])
        where = falls[0] + 1 if positions is None else positions[falls[0] + 1]
        wrapped = pointers.dtype == np.int32 and before - after > 1 << 31
        cause = ": the int32 overflowed and wrapped negative past 2^31" if wrapped else ""
        raise FormatError(f"indptr falls from {before:,} to {after:,} at position {where}{cause}")
    if pointers[-1] != entries:
        raise FormatError(f"indptr ends at {pointers[-1]:,}, but there are {entries:,} entries")


def whole_numbers(floats: np.ndarray, dtype: np.dtype, name: str) -> np.ndarray:
    """Positions that are stored as floats, if they are whole and cannot have been rounded."""
    limit = min(1 << np.finfo(floats.dtype).nmant + 1, np.iinfo(dtype).max)
    is_exact = (np.abs(floats) < limit) & (floats == np.floor(floats))
    if not is_exact.all():
        found = floats[is_exact.argmin()]
        raise FormatError(f"{name} holds {found}, which is no exact position in {floats.dtype}")
    return floats.astype(dtype)


def check_indices(indices: np.ndarray, length: int) -> None:
    if not len(indices):
        return
    # Negative values are huge when seen as unsigned, so one pass finds both faults.
    largest = int(indices.view(f"u{indices.dtype.itemsize}").max())
    if largest >= min(length, np.iinfo(indices.dtype).max + 1):
        bad = indices[(indices < 0) | (indices >= length)][0]
        raise FormatError(f"indices holds {bad}, which is outside 0 to {length - 1}")


def check_and_test_order(indptr: np.ndarray, indices: np.ndarray, length: int) -> bool:
    """Check the range of `indices`, and tell whether they ascend strictly within each row."""

    def count_falls(first: int) -> int:
        falls = 0
        for start in range(first, min(first + _TASK, len(indices)), _STEP):
            part = indices[start : start + _STEP + 1]
            falls += int(np.count_nonzero(part[1:] <= part[:-1]))
        return falls

    falls = sum(parallel_map(count_falls, range(0, len(indices), _TASK)))
    filled = np.flatnonzero(np.diff(indptr))
    firsts, lasts = indices[indptr[filled]], indices[indptr[filled + 1] - 1]
    is_sorted = falls == np.count_nonzero(firsts[1:] <= lasts[:-1])
    # The ends of a sorted row bound the rest.
    check_indices(np.concatenate([firsts, lasts]) if is_sorted else indices, length)
    return is_sorted


def build_matrix(
    layout: str,
    shape: tuple[int, int],
    data: np.ndarray,
    indices: np.ndarray,
    indptr: np.ndarray,
    *,
    is_sorted: bool,
) -> Any:
    """A canonical scipy array from checked parts, which it takes over."""
    from scipy.sparse import csc_array, csr_array

    wide = max(len(indices), *shape) >= 1 << 31 or indices.dtype.itemsize == 8
    index_type = np.dtype(np.int64 if wide else np.int32)
    same_width = indices.dtype.itemsize == index_type.itemsize
    indices = indices.view(index_type) if same_width else indices.astype(index_type)
    indptr = indptr.astype(index_type)
    if not is_sorted:
        data, indices, indptr = _sort_and_sum(data, indices, indptr, max(shape))
    # The constructor would scan the indices again to choose their type.
    matrix = (csr_array if layout == "csr" else csc_array)(shape, dtype=data.dtype)
    matrix.data, matrix.indices, matrix.indptr = data, indices, indptr
    matrix.has_canonical_format = True
    return matrix


def _sort_and_sum(
    data: np.ndarray, indices: np.ndarray, indptr: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    from scipy.sparse import csr_array

    def sort_rows(rows: tuple[int, int]) -> None:
        pointers = indptr[rows[0] : rows[1] + 1]
        part = slice(pointers[0], pointers[-1])
        block = csr_array((rows[1] - rows[0], length), dtype=data.dtype)
        block.data, block.indices, block.indptr = data[part], indices[part], pointers - pointers[0]
        if not _reverse_if_descending(block):
            block.has_sorted_indices = False
            block.sort_indices()

    edges = np.searchsorted(indptr, np.arange(0, len(indices), _STEP), side="right") - 1
    edges = np.unique(np.append(edges, len(indptr) - 1)).tolist()
    parallel_map(sort_rows, pairwise(edges))
    if check_and_test_order(indptr, indices, length):
        return data, indices, indptr
    is_first = np.concatenate([[True], indices[1:] != indices[:-1]])
    is_first[indptr[:-1][np.diff(indptr) > 0]] = True
    firsts = np.flatnonzero(is_first)
    return (
        _sums(data, firsts),
        indices[firsts],
        np.searchsorted(firsts, indptr).astype(indptr.dtype),
    )


def _reverse_if_descending(block: Any) -> bool:
    """Cell Ranger 3 wrote every cell backwards, and turning it round is quicker than a sort."""
    indices, indptr = block.indices, block.indptr
    if np.count_nonzero(indices[1:] > indices[:-1]) >= len(indptr):
        return False
    order = np.repeat(indptr[:-1] + indptr[1:] - 1, np.diff(indptr)) - np.arange(len(indices))
    indices[:], block.data[:] = indices[order], block.data[order]
    return check_and_test_order(indptr, indices, block.shape[1])


def _sums(data: np.ndarray, firsts: np.ndarray) -> np.ndarray:
    sums = np.add.reduceat(data, firsts, dtype=data.dtype)
    if data.dtype.kind in "iu":
        true_sums = np.add.reduceat(data, firsts, dtype=np.float64)
        if not np.allclose(sums, true_sums, rtol=1e-6, atol=0.5):
            raise FormatError(
                f"repeated indices add up to more than {data.dtype} can hold",
                remedy="Write the matrix again with a wider type.",
            )
    return sums


def canonical_matrix(matrix: Any, layout: str) -> Any:
    """Any scipy matrix, checked, as a canonical array in this layout."""
    if matrix.format not in ("csr", "csc"):
        entries = matrix.tocoo()
        for coordinates, length in zip(entries.coords, entries.shape, strict=True):
            check_indices(np.ascontiguousarray(coordinates), length)
        # scipy would add up repeats without a thought for overflow, so hide them from it.
        entries = type(entries)((entries.data, entries.coords), shape=entries.shape)
        entries.has_canonical_format = True
        matrix = entries.asformat(layout)
    major, minor = matrix.shape if matrix.format == "csr" else matrix.shape[::-1]
    if len(matrix.indptr) != major + 1 or len(matrix.data) != len(matrix.indices):
        raise FormatError("the lengths of data, indices and indptr disagree with the shape")
    check_pointers(matrix.indptr, len(matrix.indices))
    data, indices = matrix.data, np.ascontiguousarray(matrix.indices)
    is_sorted = check_and_test_order(matrix.indptr, indices, minor)
    if not is_sorted:
        data, indices = data.copy(), indices.copy()
    checked = build_matrix(
        matrix.format, matrix.shape, data, indices, matrix.indptr, is_sorted=is_sorted
    )
    return checked.asformat(layout)
