import numpy as np
from cellxr.testing import FormatSuite, Sample
from support.loom_samples import add_graph, write_loom


class TestLoom(FormatSuite):
    format = "loom"

    def write_sample(self, folder):
        values = np.random.default_rng(0).random((600, 400), np.float32)  # to resist compression
        cells, genes = [f"c{n}" for n in range(600)], [f"g{n}" for n in range(400)]
        columns = {"CellID": cells, "X_umap": values[:, :2]}
        path = write_loom(folder / "sample.loom", values, columns, {"Gene": genes})
        add_graph(path, "col_graphs/KNN", [0, 3, 11], [1, 2, 0], [0.5, 1.0, 2.0])
        return Sample(path, values, cells=cells, genes=genes)
