import numpy as np
from cellxr.testing import FormatSuite, Sample
from support.tenx_samples import write_h5, write_mtx

CELLS, GENES = [f"c{n}-1" for n in range(600)], [f"g{n}" for n in range(400)]
LABELS = {
    "barcodes": CELLS,
    "ids": [f"ENSG{n:011}" for n in range(400)],
    "symbols": GENES,
    "types": ["Gene Expression"] * 400,
}


def random_counts(dtype, density):
    """Large values, which resist compression."""
    rng, shape = np.random.default_rng(0), (len(CELLS), len(GENES))
    return rng.integers(1, 2**31, shape, dtype) * (rng.random(shape) < density)


class TestH5(FormatSuite):
    format = "tenx-h5"

    def write_sample(self, folder):
        counts = random_counts(np.int32, 0.8)
        path = write_h5(folder / "sample.h5", counts, **LABELS)
        return Sample(path, counts, cells=CELLS, genes=GENES)


class TestMtx(FormatSuite):
    format = "mtx"
    can_seek = False

    def write_sample(self, folder):
        counts = random_counts(np.int64, 0.4)
        path = write_mtx(folder / "sample", counts=counts, **LABELS)
        return Sample(path, counts, cells=CELLS, genes=GENES)
