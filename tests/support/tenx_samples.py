"""Synthetic 10x HDF5 files and MatrixMarket folders, written with h5py and scipy."""

import gzip
import io
from pathlib import Path

import h5py
import numpy as np
import scipy.io
import scipy.sparse as sp

#: Cells by genes.
COUNTS = np.array(
    [[0, 3, 0, 12], [1, 0, 0, 0], [0, 0, 0, 0], [7, 250, 1, 0], [0, 0, 40, 2], [5, 0, 0, 70001]],
    np.int32,
)
BARCODES = [f"AAACCTGAGAAACC{end}-1" for end in ("AT", "GC", "TA", "CG", "AA", "TT")]
IDS = ["ENSG00000000001", "007", "ENSG00000000003", "CD3_TotalSeqB"]
SYMBOLS = ["nan", "NA", "007", "CD3"]
TYPES = ["Gene Expression"] * 3 + ["Antibody Capture"]


def write_matrix_group(group, counts=COUNTS, barcodes=BARCODES, **storage):
    matrix = sp.csr_array(counts)
    group.create_dataset("data", data=matrix.data, **storage)
    group.create_dataset("indices", data=matrix.indices.astype(np.int64), **storage)
    group.create_dataset("indptr", data=matrix.indptr.astype(np.int64), **storage)
    group["shape"] = np.array(matrix.shape[::-1], np.int32)
    group["barcodes"] = np.array(barcodes, "S")
    return group


def write_h5(path, counts=COUNTS, barcodes=BARCODES, ids=IDS, symbols=SYMBOLS, types=TYPES):
    """Cell Ranger 3's layout."""
    with h5py.File(path, "w") as file:
        file.attrs.update(filetype="matrix", version=2, library_ids=np.array([b"synthetic"]))
        storage = {"compression": "gzip", "shuffle": True}
        group = write_matrix_group(file.create_group("matrix"), counts, barcodes, **storage)
        columns = {"id": ids, "name": symbols, "feature_type": types, "genome": ["hg"] * len(ids)}
        for name, column in (columns | {"_all_tag_keys": ["genome"]}).items():
            group[f"features/{name}"] = np.array(column, "S")
    return Path(path)


def write_legacy_h5(path, genomes):
    """Cell Ranger 2's layout, from counts by genome."""
    with h5py.File(path, "w") as file:
        for genome, counts in genomes.items():
            group = write_matrix_group(file.create_group(genome), counts)
            group["genes"] = np.array(IDS[: counts.shape[1]], "S")
            group["gene_names"] = np.array(SYMBOLS[: counts.shape[1]], "S")
    return Path(path)


def matrix_text(matrix, **keywords):
    scipy.io.mmwrite(out := io.BytesIO(), matrix, **({"symmetry": "general"} | keywords))
    return out.getvalue().decode()


def table_text(*columns):
    return "".join("\t".join(map(str, row)) + "\n" for row in zip(*columns, strict=True))


def mtx_texts(counts=COUNTS, barcodes=BARCODES, ids=IDS, symbols=SYMBOLS, types=TYPES):
    return {
        "matrix.mtx": matrix_text(sp.coo_array(counts).T),
        "features.tsv": table_text(ids, symbols, types),
        "barcodes.tsv": table_text(barcodes),
    }


def write_files(folder, contents):
    """Text or bytes by name. Names that end in .gz are compressed, and None is left out."""
    folder = Path(folder)
    folder.mkdir(parents=True, exist_ok=True)
    for name, content in contents.items():
        if content is not None:
            data = content.encode() if isinstance(content, str) else content
            (folder / name).write_bytes(gzip.compress(data) if name.endswith(".gz") else data)
    return folder


def write_mtx(folder, *, prefix="", suffix=".gz", **content):
    """Cell Ranger 3's layout."""
    return write_files(folder, {prefix + n + suffix: t for n, t in mtx_texts(**content).items()})


def write_h5_sample(folder):
    return write_h5(Path(folder) / "filtered_feature_bc_matrix.h5")


def write_mtx_sample(folder):
    return write_mtx(Path(folder) / "filtered_feature_bc_matrix")
