"""Write synthetic.h5ad: random counts for 600 cells of four types and 900 nearly empty droplets.

The marker and mitochondrial genes carry real symbols so that the examples read well. No value was
measured. Needs anndata.
"""

from pathlib import Path

import anndata
import numpy as np
import pandas as pd
import scipy.sparse as sp

MARKERS = {
    "B cell": ["CD19", "MS4A1", "CD79A"],
    "T cell": ["CD3D", "CD3E", "IL7R"],
    "NK cell": ["NKG7", "GNLY", "KLRD1"],
    "Monocyte": ["CD14", "LYZ", "S100A8"],
}
MITOCHONDRIAL = ["MT-CO1", "MT-CO2", "MT-ND1", "MT-CYB"]
CELLS, DROPLETS, GENES = 600, 900, 500


def synthetic() -> anndata.AnnData:
    rng = np.random.default_rng(0)
    named = [gene for genes in MARKERS.values() for gene in genes] + MITOCHONDRIAL
    genes = pd.Index(named + [f"GENE{n}" for n in range(GENES - len(named))], dtype=object)
    kinds = rng.permutation([*rng.choice(list(MARKERS), CELLS), *["empty"] * DROPLETS])

    rates = np.tile(rng.lognormal(0, 2, GENES), (len(kinds), 1))
    for kind, markers in MARKERS.items():
        rates[:, genes.isin(markers)] = np.where(kinds == kind, 40, 0.2)[:, None]
    rates[:, genes.isin(MITOCHONDRIAL)] = rng.lognormal(3.8, 0.5, (len(kinds), 1))
    depths = rng.lognormal(np.where(kinds == "empty", 3, 6.8), 0.45)
    counts = rng.poisson(rates / rates.sum(1, keepdims=True) * depths[:, None])

    barcodes = ["".join(rng.choice(list("ACGT"), 12)) + "-1" for _ in kinds]
    obs = pd.DataFrame(
        {
            "cell_type": pd.Categorical(kinds, [*MARKERS, "empty"]),
            "donor": pd.Categorical(rng.choice(["d1", "d2", "d3"], len(kinds))),
        },
        index=pd.Index(barcodes, dtype=object),
    )
    var = pd.DataFrame({"gene_id": [f"SYN{n:05}" for n in range(GENES)]}, index=genes)
    centres = rng.normal(0, 5, (len(MARKERS) + 1, 2))[obs["cell_type"].cat.codes]
    umap = (centres + rng.normal(size=centres.shape)).astype("float32")
    return anndata.AnnData(
        sp.csr_matrix(counts.astype("int32")),
        obs,
        var,
        {"title": "Synthetic counts"},
        obsm={"X_umap": umap},
    )


if __name__ == "__main__":
    synthetic().write_h5ad(Path(__file__).with_name("synthetic.h5ad"), compression="gzip")
