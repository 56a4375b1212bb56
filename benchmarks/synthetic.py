"""A synthetic count matrix with annotations. The same size always gives the same data."""

from pathlib import Path

import numpy as np
import pandas as pd
from scipy.sparse import csr_matrix

GENES = 20_000
MITOCHONDRIAL = 13

# Expression is log-normal over genes and depth is log-normal over cells, as in droplet data.
# Molecules come in bursts of geometric size. These values give about 1,360 genes per cell.
GENE_SPREAD = 2.0
DEPTH_SPREAD = 0.45
MEDIAN_DEPTH = 2_060  # bursts per cell
MEAN_BURST = 1.8

_BLOCK = 2_000  # cells drawn at a time


def counts(cells: int, scratch: Path) -> csr_matrix:
    """Cells by genes. The arrays are mapped from files in `scratch`, so any size fits."""
    rng = np.random.default_rng(0)
    weights = rng.lognormal(0, GENE_SPREAD, GENES)
    shares = np.ceil(weights / weights.sum() * 2**22).astype(int)
    urn = np.repeat(np.arange(GENES, dtype=np.int32), shares)
    lengths = [np.zeros(1, int)]
    with (scratch / "data").open("wb") as data, (scratch / "indices").open("wb") as indices:
        for start in range(0, cells, _BLOCK):
            size = min(_BLOCK, cells - start)
            depths = rng.lognormal(np.log(MEDIAN_DEPTH), DEPTH_SPREAD, size).astype(int) + 1
            bursts = np.repeat(np.arange(size, dtype=np.int32) * GENES, depths)
            bursts += urn[rng.integers(len(urn), size=len(bursts))]
            positions, values = np.unique(bursts, return_counts=True)
            values += rng.negative_binomial(values, 1 / MEAN_BURST)
            values.astype(np.float32).tofile(data)
            (positions % GENES).tofile(indices)
            lengths.append(np.bincount(positions // GENES, minlength=size))
    arrays = (
        np.memmap(scratch / "data", np.float32, mode="r"),
        np.memmap(scratch / "indices", np.int32, mode="r"),
        np.concatenate(lengths).cumsum().astype(np.int32),
    )
    return csr_matrix(arrays, shape=(cells, GENES))


def cell_table(cells: int) -> pd.DataFrame:
    """30 columns: 12 categorical, 10 of floats, 5 of integers and 3 of flags."""
    rng = np.random.default_rng(1)

    def categorical(name: str, size: int) -> pd.Categorical:
        labels = [f"{name} {number:03}" for number in range(size)]
        return pd.Categorical.from_codes(rng.integers(size, size=cells), labels)

    columns = {"cell_type": categorical("type", 25), "donor": categorical("donor", 200)}
    columns |= {f"label_{i}": categorical("label", 2 + 4 * i) for i in range(10)}
    columns |= {f"score_{i}": rng.random(cells, dtype=np.float32) for i in range(10)}
    columns |= {f"count_{i}": rng.poisson(10**i, cells).astype(np.int32) for i in range(5)}
    columns |= {f"flag_{i}": rng.random(cells) < 0.2 for i in range(3)}
    codes = rng.choice(4**16, cells, replace=False)
    bases = np.frombuffer(b"ACGT", "S1")[(codes[:, None] >> np.arange(0, 32, 2)) & 3]
    return pd.DataFrame(columns, index=[f"{code.decode()}-1" for code in bases.view("S16").ravel()])


def gene_table() -> pd.DataFrame:
    """Indexed by symbol; the last genes are mitochondrial."""
    symbols = [f"GENE{number}" for number in range(GENES - MITOCHONDRIAL)]
    symbols += [f"MT-G{number}" for number in range(MITOCHONDRIAL)]
    return pd.DataFrame({"gene_ids": [f"ENSG{i:011}" for i in range(GENES)]}, index=symbols)
