import numpy as np
from cellxr.testing import FormatSuite, Sample
from support.anndata_samples import sample_anndata, write_h5ad
from support.kana_samples import Input, pack, state_v3, write_kana


class TestWithMatrixMarket(FormatSuite):
    format = "kana"
    can_seek = False

    def write_sample(self, folder):
        counts = np.random.default_rng(0).poisson(1.0, (500, 300))
        cells, genes = [f"c{n}" for n in range(500)], [f"g{n}" for n in range(300)]
        path = write_kana(folder / "sample.kana", counts, cells, genes)
        return Sample(path, counts, cells=cells, genes=genes)


class TestWithH5ad(FormatSuite):
    format = "kana"

    def write_sample(self, folder):
        adata = sample_anndata(500, 450)
        del adata.raw, adata.layers["dense"]
        embedded = write_h5ad(folder / "input.h5ad", adata).read_bytes()
        inputs = [Input("sample", "H5AD", [("h5", "input.h5ad", embedded)])]
        path = folder / "sample.kana"
        path.write_bytes(pack(state_v3(inputs, 500, {"RNA": range(450)}), inputs))
        return Sample(path, adata.X)
