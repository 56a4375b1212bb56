import numpy as np
import scipy.sparse
from cellxr.testing import FormatSuite, Sample
from support import rds_samples as r
from support import seurat_samples as s


def labelled_counts(cells, genes):
    counts = np.random.default_rng(0).poisson(1.0, (cells, genes)).astype(np.float64)
    return counts, [f"c{n}" for n in range(cells)], [f"g{n}" for n in range(genes)]


class TestRds(FormatSuite):
    """A Seurat object whose counts are split into two layers with cells that alternate."""

    format = "rds"

    def write_sample(self, folder):
        counts, cells, genes = labelled_counts(600, 400)
        layers = {
            f"counts.{n}": (scipy.sparse.csc_array(counts[n::2].T), genes, cells[n::2])
            for n in range(2)
        }
        item = s.seurat({"RNA": s.assay5(genes, cells, layers)}, cells, {"n": range(600)})
        (path := folder / "sample.rds").write_bytes(r.serialise(item))
        return Sample(path, counts, cells=cells, genes=genes)


class TestH5Seurat(FormatSuite):
    format = "h5seurat"

    def write_sample(self, folder):
        counts, cells, genes = labelled_counts(600, 400)
        path = s.write_h5seurat(folder / "sample.h5seurat", counts)
        return Sample(path, counts, cells=cells, genes=genes)
