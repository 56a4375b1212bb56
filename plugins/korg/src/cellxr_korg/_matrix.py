"""The CSC matrix of genes by cells, which is CSR of cells by genes as it stands."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
from cellxr import FormatError
from cellxr.plugin import CompressedMatrix, File, Runs, parallel_map

from cellxr_korg._header import Header
from cellxr_korg._kernels import first_bad_cell, first_fall, frozen
from cellxr_korg._mapped import MappedArray, section_array

#: Entries that one thread checks at a time, and that are fetched at a time from a remote file.
ENTRIES_PER_TASK = 1 << 22
ENTRIES_PER_FETCH = 1 << 24


class Matrix:
    """Making one checks `col_ptr`, unless it `is_lazy`. What is read later is checked then."""

    def __init__(self, file: File, header: Header, *, is_lazy: bool) -> None:
        self._file, self._header = file, header
        self._rows = section_array(file, header.row_idx, "<u4")
        self._col_ptr = section_array(file, header.col_ptr, "<u8")
        self._pointers = None if is_lazy else self._read_pointers()

    def as_array(self) -> CompressedMatrix:
        values = section_array(self._file, self._header.values, "<u4")
        shape = (self._header.n_cells, self._header.n_genes)
        pointers = self._col_ptr if self._pointers is None else self._pointers
        return CompressedMatrix(
            values, self._rows, pointers, shape, name="X", check=self._check_cells
        )

    def check_all_rows(self) -> None:
        assert self._pointers is not None
        cells = range(self._header.n_cells)
        if isinstance(self._rows, MappedArray):
            self._check_cells(cells, self._pointers, self._rows.view())
            return
        for first, last in _blocks(self._pointers, ENTRIES_PER_FETCH):
            pointers = self._pointers[first : last + 1]
            entries = (Runs.span(pointers[0], pointers[-1]),)
            self._check_cells(cells[first:last], pointers - pointers[0], self._rows.read(entries))

    def _fault(self, element: str, problem: str) -> FormatError:
        return FormatError(problem, file=self._file.label, element=element)

    def _read_pointers(self) -> np.ndarray:
        header = self._header
        pointers = frozen(self._col_ptr.load(), np.uint64)
        if pointers[0] != 0:
            raise self._fault("col_ptr", f"must start at 0, but col_ptr[0] is {pointers[0]:,}")
        if (at := first_fall(pointers)) >= 0:
            step = f"from {pointers[at - 1]:,} to {pointers[at]:,}"
            raise self._fault("col_ptr", f"must be monotonic, but falls {step} at cell {at - 1}")
        if pointers[-1] != header.nnz:
            found = f"col_ptr[{header.n_cells}] is {pointers[-1]:,}"
            raise self._fault("col_ptr", f"must end at nnz, {header.nnz:,}, but {found}")
        # This also bounds the memory that one cell takes.
        if len(crowded := np.flatnonzero(np.diff(pointers) > header.n_genes)):
            problem = f"cell {crowded[0]} has more entries than the {header.n_genes:,} genes"
            raise self._fault("col_ptr", f"{problem}, so its rows cannot be strictly increasing")
        return pointers.view(np.int64)

    def _check_cells(
        self, cells: Sequence[int] | np.ndarray, pointers: np.ndarray, rows: np.ndarray
    ) -> None:
        """Check these cells, whose entries `pointers` finds in `rows`."""

        def check(block: tuple[int, int]) -> None:
            first, last = block
            own = frozen(pointers[first : last + 1] - pointers[first], np.int64)
            entries = frozen(rows[pointers[first] : pointers[last]], np.uint32)
            if (bad := first_bad_cell(own, entries, self._header.n_genes)) >= 0:
                raise self._row_fault(cells[first + bad], entries[own[bad] : own[bad + 1]])

        parallel_map(check, _blocks(pointers, ENTRIES_PER_TASK))

    def _row_fault(self, cell: int, rows: np.ndarray) -> FormatError:
        n_genes = self._header.n_genes
        if len(outside := np.flatnonzero(rows >= n_genes)):
            at = outside[0]
            problem = f"row {rows[at]:,} is out of bounds for {n_genes:,} genes"
        else:
            at = np.flatnonzero(rows[1:] <= rows[:-1])[0] + 1
            problem = f"rows must be strictly increasing, but {rows[at]:,} follows {rows[at - 1]:,}"
        offset = self._header.row_idx_offset + 4 * (
            int(self._col_ptr.select(cell).load()) + int(at)
        )
        return self._fault("row_idx", f"in cell {cell}, at offset {offset:,}: {problem}")


def _blocks(pointers: np.ndarray, entries: int) -> list[tuple[int, int]]:
    """Ranges of cells that hold about this many entries each."""
    cuts = np.searchsorted(pointers, np.arange(entries, pointers[-1], entries))
    return list(pairwise(sorted({0, *cuts.tolist(), len(pointers) - 1})))
