"""Synthetic Seurat objects, as RDS and as h5Seurat. Matrices are genes by cells, as in R."""

import gzip

import h5py
import numpy as np
import pandas as pd
import scipy.sparse

from . import rds_samples as r


def log_map(labels, layers):
    """`layers` maps each name to the labels that it has."""
    flags = np.column_stack([pd.Index(labels).isin(list(own)) for own in layers.values()] or [[]])
    return r.logicals(
        flags.ravel("F"),
        dim=r.integers([len(labels), len(layers)]),
        dimnames=r.dimnames(labels, list(layers) or None),
        cls=r.strings(["LogMap"]),
    )


def assay5(genes, cells, layers, columns=None):
    """A layer is a matrix, or a matrix with its own genes and cells."""
    genes, cells = list(genes), list(cells)
    layers = {k: v if isinstance(v, tuple) else (v, genes, cells) for k, v in layers.items()}
    # R does not keep these in the order of the layers.
    names = list(layers)[::-1]
    return r.s4(
        "Assay5",
        layers=r.r_list({name: r.encode(own[0]) for name, own in layers.items()}),
        features=log_map(genes, {name: layers[name][1] for name in names}),
        cells=log_map(cells, {name: layers[name][2] for name in names}),
        **{"meta.data": r.data_frame(columns or {}, len(genes))},
    )


def assay(genes, cells, counts=None, data=None, name="Assay", **slots):
    empty = scipy.sparse.csc_array((0, 0))
    matrices = {"counts": counts, "data": counts if data is None else data}
    matrices = {
        slot: r.encode(empty) if values is None else r.labelled(values, genes, cells)
        for slot, values in matrices.items()
    }
    return r.s4(name, **matrices | slots)


def reduction(values, cells, assay="RNA", **slots):
    own = {"cell.embeddings": r.labelled(values, cells, None), "assay.used": r.strings([assay])}
    return r.s4("DimReduc", **own | slots)


def seurat(assays, cells, columns=None, *, active=None, **slots):
    own = {
        "assays": r.r_list(assays),
        "meta.data": r.data_frame(columns or {}, list(cells)),
        "active.assay": r.strings([active or next(iter(assays))]),
        "active.ident": r.integers(
            [1] * len(cells),
            levels=r.strings(["all"]),
            cls=r.strings(["factor"]),
            names=r.strings(list(cells)),
        ),
    }
    return r.s4(
        "Seurat", **own | {k: r.r_list(v) if isinstance(v, dict) else v for k, v in slots.items()}
    )


def _labelled_counts(counts):
    cells, genes = (
        [f"{stem}{n}" for n in range(size)] for stem, size in zip("cg", counts.shape, strict=True)
    )
    return scipy.sparse.csc_array(counts.T, dtype=float), cells, genes


def write_seurat(path, counts, *, compress=True):
    """`counts` (cells by genes) as the assay RNA, beside an active assay SCT that has a UMAP."""
    matrix, cells, genes = _labelled_counts(counts)
    assays = {"RNA": assay5(genes, cells, {"counts": matrix}), "SCT": assay(genes, cells, matrix)}
    umap = reduction(np.arange(2.0 * len(cells)).reshape(-1, 2), cells, "SCT")
    columns = {"cell_type": pd.Categorical(np.resize(["B cell", "T cell"], len(cells)))}
    data = r.serialise(seurat(assays, cells, columns, active="SCT", reductions={"umap": umap}))
    path.write_bytes(gzip.compress(data, mtime=0) if compress else data)
    return path


def write_h5seurat(path, counts):
    """`counts` (cells by genes) as SeuratDisk writes it, with the labels c0... and g0..."""
    matrix, cells, genes = _labelled_counts(counts)
    with h5py.File(path, "w") as file:
        file.attrs.update({"active.assay": ["RNA"], "project": ["synthetic"], "version": ["4.1.3"]})
        file["cell.names"], file["assays/RNA/features"] = cells, genes
        group = file.create_group("assays/RNA/counts")
        group.attrs["dims"] = np.array(matrix.shape, np.int32)
        for name in ("data", "indices", "indptr"):
            group[name] = getattr(matrix, name)
        file["active.ident/levels"] = ["all"]
        file["active.ident/values"] = np.ones(len(cells), np.int32)
        file["meta.data/_index"] = cells
    return path
