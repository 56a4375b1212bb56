import numpy as np
import pandas as pd
from cellxr.testing import FormatSuite, Sample
from cellxr_table.format import TableFormat


class TestTable(FormatSuite):
    format = TableFormat()
    can_seek = False

    def write_sample(self, folder):
        rng = np.random.default_rng(0)
        counts = rng.integers(0, 1_000_000, (600, 400), np.int32) * (rng.random((600, 400)) < 0.8)
        cells, genes = [f"cell{n}" for n in range(600)], [f"gene{n}" for n in range(400)]
        path = folder / "counts.tsv.gz"
        pd.DataFrame(counts.T, genes, cells).to_csv(path, sep="\t")
        return Sample(path, counts, cells=cells, genes=genes)
