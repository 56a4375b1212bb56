"""The order in which an epoch visits the cells. Its memory grows with the runs, not the cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np


@dataclass(frozen=True)
class Shard:
    """One worker's cells. The workers take stripes in turn, and share what is left evenly.

    No seed has a say in this, so that workers cannot overlap whatever seeds they have.
    """

    number: int
    count: int
    #: All the cells, of all shards.
    cells: int
    stripe: int

    @property
    def _striped(self) -> int:
        return self.cells // (self.stripe * self.count) * self.stripe

    @property
    def _rest(self) -> range:
        first = self._striped * self.count
        start, stop = ((self.cells - first) * (self.number + n) // self.count for n in (0, 1))
        return range(first + start, first + stop)

    def __len__(self) -> int:
        return self._striped + len(self._rest)

    def positions(self, ranks: np.ndarray) -> np.ndarray:
        """Where the cells of these ranks within the shard lie among all cells."""
        stripes, offsets = np.divmod(ranks, self.stripe)
        striped = (stripes * self.count + self.number) * self.stripe + offsets
        return np.where(ranks < self._striped, striped, ranks - self._striped + self._rest.start)


class ShuffledRuns:
    """A permutation that keeps runs of consecutive cells together.

    The runs are sorted into zones of `buffers` neighbours, and each buffer draws one from every
    zone. It thus gets its share of each sample of a sorted file, which chance would not ensure.
    """

    def __init__(self, cells: int, run: int, buffers: int, rng: np.random.Generator) -> None:
        runs = -(-cells // run)
        zones = np.arange(-(-runs // buffers) * buffers).reshape(-1, buffers)
        order = rng.permuted(rng.permutation(zones), axis=1).T.ravel()
        self._order, self._run = order[order < runs], run
        # The last run is short, and the ranks after it skip the cells that it lacks.
        self._lacking = runs * run - cells
        self._gap = (int(self._order.argmax()) + 1) * run - self._lacking

    def positions(self, ranks: np.ndarray) -> np.ndarray:
        runs, offsets = np.divmod(ranks + (ranks >= self._gap) * self._lacking, self._run)
        return self._order[runs] * self._run + offsets
