"""Synthetic dense tables, written by pandas."""

import numpy as np
import pandas as pd


def counts(cells, genes, density=0.3, high=30):
    rng = np.random.default_rng(0)
    return rng.integers(1, high, (cells, genes), np.int32) * (rng.random((cells, genes)) < density)


def barcodes(count):
    return ["".join("ACGT"[n >> 2 * k & 3] for k in range(12)) + "-1" for n in range(count)]


def write_table(path, matrix=None, **keywords):
    """A row for each gene, as GEO has it."""
    matrix = counts(30, 20) if matrix is None else matrix
    genes = [f"ENSG{n:011}" for n in range(matrix.shape[1])]
    pd.DataFrame(matrix.T, genes, barcodes(len(matrix))).to_csv(path, **keywords)
    return path


def write_merscope(folder, matrix=None, prefix="", suffix=""):
    """The metadata is in the reverse order. Cell `n` lies at (n, -n / 2)."""
    matrix = counts(30, 20) if matrix is None else matrix
    folder.mkdir(exist_ok=True)
    numbers = np.arange(len(matrix))
    ids = pd.Index([f"{10**30 + n}" for n in numbers.tolist()], name="cell")
    table = pd.DataFrame(matrix, ids, [f"G{n}" for n in range(matrix.shape[1])])
    table.to_csv(folder / f"{prefix}cell_by_gene.csv{suffix}")
    columns = {"fov": numbers // 7, "volume": 1.5, "center_x": numbers, "center_y": -numbers / 2}
    metadata = pd.DataFrame(columns, ids.rename("EntityID"))
    metadata[::-1].to_csv(folder / f"{prefix}cell_metadata.csv{suffix}")
    return folder


def write_cosmx(folder, matrix=None):
    """Fields of view of ten rows, the first of which is no cell. Row `n` lies at (n, 2n)."""
    matrix = counts(30, 20) if matrix is None else matrix
    folder.mkdir(exist_ok=True)
    numbers = np.arange(len(matrix))
    keys = pd.DataFrame({"fov": numbers // 10 + 1, "cell_ID": numbers % 10})
    table = keys.join(pd.DataFrame(matrix, columns=[f"G{n}" for n in range(matrix.shape[1])]))
    table.to_csv(folder / "run_exprMat_file.csv", index=False)
    metadata = keys.assign(Area=numbers, CenterX_global_px=numbers, CenterY_global_px=2 * numbers)
    metadata[keys.cell_ID > 0][::-1].to_csv(folder / "run_metadata_file.csv", index=False)
    transcripts = keys.assign(x_global_px=1.5, y_global_px=2.5, z=0, target="G1")
    transcripts.to_csv(folder / "run_tx_file.csv", index=False)
    return folder
