"""How well `batches` mixes a file that is sorted by sample.

    python -m benchmarks.suites.handover.mixing benchmarks/data/standard/plain.h5ad

The file is joined to itself to make 500,000 cells, and equal stretches of them count as samples.
"""

import sys

import cellxr
import numpy as np

from benchmarks.suites.handover.work import BATCH

CELLS = 500_000
SAMPLES = (10, 50, 200, 1000)


def diversity(order: np.ndarray, samples: int) -> str:
    """The mean over the full batches, with the entropy of the worst in brackets."""
    batches = (order * samples // len(order))[: len(order) // BATCH * BATCH].reshape(-1, BATCH)
    shares = np.array([np.bincount(batch, minlength=samples) for batch in batches]) / BATCH
    bits = (shares * np.log2(1 / np.where(shares, shares, 1))).sum(axis=1)
    present = np.count_nonzero(shares, axis=1).mean()
    return f"{present:.0f} samples, {bits.mean():.2f} bits ({bits.min():.2f})"


def main(path: str) -> None:
    part = cellxr.open_dataset(path)[["X"]]
    whole = cellxr.concat({str(number): part for number in range(CELLS // part.sizes["cell"])})
    order = np.concatenate([batch["position"] for batch in whole.cellxr.batches(BATCH, seed=0)])
    ideal = np.random.default_rng(0).permutation(len(order))
    print("| Samples | `batches` | A full shuffle |\n|---|---|---|")
    for samples in SAMPLES:
        print(f"| {samples:,} | {diversity(order, samples)} | {diversity(ideal, samples)} |")


if __name__ == "__main__":
    main(sys.argv[1])
