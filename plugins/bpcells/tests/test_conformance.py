from cellxr.testing import FormatSuite, Sample
from support.bpcells_samples import (
    barcodes,
    bpcells_arrays,
    random_counts,
    write_folder,
    write_group,
)

COUNTS = random_counts(700, 600, density=0.7, largest=1 << 22)


class TestFolder(FormatSuite):
    format = "bpcells"

    def write_sample(self, folder):
        # With no labels, since a file of labels that is cut to nothing is a valid one.
        path = write_folder(folder / "counts", bpcells_arrays(COUNTS, order="row"))
        return Sample(path, COUNTS, options={"cells_in_rows": True})


class TestHdf5(FormatSuite):
    format = "bpcells"

    def write_sample(self, folder):
        cells, genes = barcodes(700), [f"g{n}" for n in range(600)]
        path = write_group(folder / "counts.h5", bpcells_arrays(COUNTS.T, genes, cells))
        return Sample(path, COUNTS, cells=cells, genes=genes)
