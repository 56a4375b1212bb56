import numpy as np
import pandas as pd
from cellxr.testing import FormatSuite, Sample
from cellxr_umitools import UmiToolsFormat


class TestUmiTools(FormatSuite):
    format = UmiToolsFormat()
    can_seek = False  # one value takes reading the whole file
    detects_truncation = False  # half of the lines are a valid table too

    def write_sample(self, folder):
        counts = np.random.default_rng(0).integers(1, 50, (120, 130), np.int32)
        cells = [f"ACGTACGTACGT-{n}" for n in range(120)]
        genes = [f"ENSG{n:011}" for n in range(130)]
        wide = pd.DataFrame(counts.T, genes, cells).rename_axis(index="gene", columns="cell")
        path = folder / "counts.tsv"
        wide.stack().rename("count").to_csv(path, sep="\t")
        return Sample(path, counts, cells=cells, genes=genes)
