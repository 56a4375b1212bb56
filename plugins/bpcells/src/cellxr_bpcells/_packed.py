"""A bit-packed list of uint32, of which only the blocks that hold wanted entries are read.

Entries are packed in blocks of 128. `*_data` holds the words, and `*_idx` where each block starts.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from cellxr.plugin import Array, Runs, concurrently, parallel_map

from cellxr_bpcells._stores import Store

BLOCK = 128
#: Entries that one thread unpacks at a time, and that are fetched at a time from a remote store.
ENTRIES_PER_TASK = 1 << 21
ENTRIES_PER_FETCH = 1 << 24


def stream_parts(name: str, *, has_offsets: bool) -> dict[str, Any]:
    """The names and types of the arrays that replace `index` or `val`."""
    parts: dict[str, Any] = {f"{name}_data": np.uint32, f"{name}_idx": np.uint32}
    if has_offsets:
        parts[f"{name}_idx_offsets"] = np.uint64
    if name == "index":
        parts["index_starts"] = np.uint32
    return parts


class PackedArray(Array):
    def __init__(self, store: Store, name: str, parts: Mapping[str, Array], entries: int) -> None:
        self.shape, self.dtype, self.name = (entries,), np.dtype(np.uint32), name
        self._store, self._words, self._idx = store, parts[f"{name}_data"], parts[f"{name}_idx"]
        self._offsets = parts.get(f"{name}_idx_offsets")
        #: The first entry of each block, if the others are stored as steps from it.
        self._firsts = parts.get(f"{name}_starts")
        blocks = -(-entries // BLOCK)
        for suffix, array, wanted in (
            ("idx", self._idx, blocks + 1),
            ("starts", self._firsts, blocks),
        ):
            if array is not None and array.shape[0] != wanted:
                problem = f"has {array.shape[0]:,} items, but {entries:,} entries need {wanted:,}"
                raise store.fault(f"{name}_{suffix}", problem)

    @property
    def grain(self) -> tuple[int, ...]:
        return (BLOCK,)

    @cached_property
    def _overflows(self) -> np.ndarray:
        """The positions in `*_idx` at which its 32 bits start again from zero."""
        most = self._words.shape[0] >> 32
        if self._offsets is None or not most:
            return np.empty(0, np.int64)
        offsets = self._offsets.load() if self._offsets.shape == (most + 2,) else None
        if offsets is None or (offsets[1:] < offsets[:-1]).any():
            problem = f"should be {most + 2} ascending positions"
            raise self._store.fault(f"{self.name}_idx_offsets", problem)
        return offsets[1:-1].astype(np.int64)

    def read(self, selection: tuple[Runs, ...]) -> np.ndarray:
        (runs,) = selection
        out = np.empty(runs.size, self.dtype)
        is_remote = self._store.is_remote
        step = ENTRIES_PER_FETCH if is_remote else ENTRIES_PER_TASK

        def fill(first: int) -> None:
            self._fill(runs.part(first, first + step), out[first : first + step])

        (concurrently if is_remote else parallel_map)(fill, range(0, runs.size, step))
        return out

    def _fill(self, runs: Runs, out: np.ndarray) -> None:
        from cellxr_bpcells._kernels import unpack

        first_blocks = runs.starts // BLOCK
        blocks = _union(first_blocks, -(-runs.stops // BLOCK))
        numbers = blocks.indices()
        tasks: list[Callable[[], Any]] = [
            lambda: self._read_words(blocks, numbers),
            lambda: self._read_firsts(blocks),
        ]
        (words, edges), firsts = concurrently(
            lambda task: task(), tasks, enabled=self._store.is_remote
        )
        # Where each run starts among the entries of the blocks that were read.
        starts = np.searchsorted(numbers, first_blocks) * BLOCK + runs.starts % BLOCK
        if (bad := unpack(words, edges, firsts, starts, runs.lengths, out)) >= 0:
            raise self._store.fault(f"{self.name}_data", f"block {numbers[bad]:,} is damaged")

    def _read_firsts(self, blocks: Runs) -> np.ndarray:
        return np.empty(0, np.uint32) if self._firsts is None else self._firsts.read((blocks,))

    def _read_words(self, blocks: Runs, numbers: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The words of these blocks, and the positions in them at which two blocks meet."""
        items = Runs.from_ranges(blocks.starts, blocks.stops + 1)
        places = self._idx.read((items,)).astype(np.int64)
        if len(self._overflows):
            places += np.searchsorted(self._overflows, items.indices(), side="right") << 32
        sizes = np.diff(places)
        # Each range of blocks has one item more than it has blocks.
        lows = blocks.offsets + np.arange(len(blocks.starts))
        highs = lows + blocks.lengths
        if (sizes < 0).any():
            raise self._store.fault(f"{self.name}_idx", "does not ascend")
        if places[-1] > (stored := self._words.shape[0]):
            problem = f"has {stored:,} words, but block {numbers[-1]:,} ends at {places[-1]:,}"
            raise self._store.fault(f"{self.name}_data", problem, "Get a complete copy.")
        words = self._words.read((Runs.from_ranges(places[lows], places[highs]),))
        return words, np.append(0, np.cumsum(np.delete(sizes, highs[:-1])))


def _union(starts: np.ndarray, stops: np.ndarray) -> Runs:
    """The union of ascending ranges that may overlap."""
    return Runs.from_ranges(np.maximum(starts, np.append(0, stops[:-1])), stops)
