import numpy as np
from cellxr.testing import FormatSuite, Sample
from support.hca_samples import V1_ATTRS, optimus_arrays, write_store


class TestHca(FormatSuite):
    format = "hca-zarr"

    def write_sample(self, folder):
        values = np.random.default_rng(0).random((700, 400), np.float32)  # to resist compression
        arrays = optimus_arrays(*values.shape) | {"expression": values}
        chunks = {"expression": (200, 300)}
        path = write_store(folder / "sample.zarr", arrays, V1_ATTRS, chunks=chunks)
        return Sample(path, values, cells=arrays["cell_id"].tolist())
