"""Synthetic Loom files, written with h5py in the way that loompy does."""

from pathlib import Path

import h5py
import numpy as np


def write_loom(path, matrix, col_attrs=(), row_attrs=(), *, version=3, layers=(), attrs=()):
    """Write matrices that are given as cells by genes, and return the path."""

    def encoded(values):
        values = np.asarray(values)
        if values.dtype.kind != "U":
            return values.astype(np.uint8) if values.dtype == bool else values
        if version == 3:
            return values.astype(h5py.string_dtype())
        return np.strings.encode(values, "ascii", "xmlcharrefreplace")

    with h5py.File(path, "w") as file:
        for name in ("layers", "row_attrs", "col_attrs", "row_graphs", "col_graphs"):
            file.create_group(name)
        matrices = {"matrix": matrix} | {f"layers/{k}": v for k, v in dict(layers).items()}
        for name, values in matrices.items():
            values = np.asarray(values).T
            chunks = tuple(min(64, max(1, n)) for n in values.shape)
            options = {"chunks": chunks, "maxshape": (None, None), "compression": "gzip"}
            file.create_dataset(name, data=values, **options)
        for group, columns in [("col_attrs", col_attrs), ("row_attrs", row_attrs)]:
            for name, values in dict(columns).items():
                file[f"{group}/{name}"] = encoded(values)
        target = file.create_group("attrs") if version == 3 else file.attrs
        stated = {"LOOM_SPEC_VERSION": "3.0.0" if version == 3 else "2.0.1"}
        for name, value in (stated | dict(attrs)).items():
            target[name] = encoded(value)
        file.attrs["last_modified"] = "20200101T000000.000000Z"
    return Path(path)


def add_graph(path, name, a, b, w):
    with h5py.File(path, "a") as file:
        for part, values in zip("abw", (a, b, w), strict=True):
            file[f"{name}/{part}"] = values


def write_sample(folder):
    """Write a small valid file into `folder`, and return its path."""
    rng = np.random.default_rng(0)
    spliced, unspliced = rng.poisson(0.8, (2, 12, 7)).astype(np.uint16)
    path = write_loom(
        Path(folder) / "sample.loom",
        (spliced + unspliced).astype(np.float32),
        {"CellID": [f"s:cell{n}x" for n in range(12)], "X_umap": rng.random((12, 2))},
        {"Gene": [f"G{n}" for n in range(7)], "Accession": [f"ENSG{n:011}" for n in range(7)]},
        layers={"spliced": spliced, "unspliced": unspliced},
    )
    add_graph(path, "col_graphs/KNN", [0, 3, 11], [1, 2, 0], [0.5, 1.0, 2.0])
    return path
