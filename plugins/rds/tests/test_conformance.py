import numpy as np
from cellxr.testing import FormatSuite, Sample
from support.rds_samples import write_rds


class TestRds(FormatSuite):
    format = "rds"
    can_seek = False

    def write_sample(self, folder):
        counts = np.random.default_rng(0).poisson(1.0, (400, 250)).astype(np.float64)
        cells, genes = [f"c{n}" for n in range(400)], [f"g{n}" for n in range(250)]
        path = write_rds(folder / "sample.rds", counts, cells, genes, compress=False)
        return Sample(path, counts, cells=cells, genes=genes)
