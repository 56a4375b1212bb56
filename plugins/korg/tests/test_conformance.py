from cellxr.testing import FormatSuite, Sample
from support.korg_samples import random_counts, write_korg


class TestKorg(FormatSuite):
    format = "korg"

    def write_sample(self, folder):
        counts = random_counts(600, 400, density=0.6)
        cells, genes = [f"c{n}" for n in range(600)], [f"g{n}" for n in range(400)]
        path = write_korg(folder / "kira-organelle.bin", counts, cells, genes)
        return Sample(path, counts, cells=cells, genes=genes)
