"""Synthetic HCA stores in the real writers' layouts, written with zarr-python."""

from pathlib import Path

import numcodecs
import numpy as np
import zarr

V1_ATTRS = {"sample_id": "s1", "optimus_output_schema_version": "1.0.1"}


def write_store(path, arrays, attrs=None, *, nested=False, chunks=None):
    """Write every chunk of each array that is not None, and return the path."""
    root = zarr.open_group(path, mode="w", zarr_format=2, attributes=attrs)
    group = root.create_group("expression_matrix") if nested else root
    for name, values in arrays.items():
        if values is None:
            continue
        values = np.asarray(values)
        array = group.create_array(
            name,
            shape=values.shape,
            dtype=values.dtype,
            chunks=(chunks or {}).get(name, tuple(max(1, n) for n in values.shape)),
            compressors=numcodecs.Blosc("lz4", 5, numcodecs.Blosc.SHUFFLE),
            fill_value=np.zeros((), values.dtype).item(),
            config={"write_empty_chunks": True},
        )
        array[...] = values
    for file in Path(path).rglob(".zattrs"):
        if file.read_text().strip() == "{}":
            file.unlink()
    return Path(path)


def flatten(store, folder, prefix=None):
    """Copy a store into `folder` as the pipelines delivered it, and return that folder."""
    folder.mkdir(exist_ok=True)
    for file in (file for file in store.rglob("*") if file.is_file()):
        name = "!".join([prefix or store.name, *file.relative_to(store).parts])
        (folder / name).write_bytes(file.read_bytes())
    return folder


def text(*values, width=80):
    return np.array(values, f"<U{width}")


def numbers(*shape, seed=0):
    return np.random.default_rng(seed).poisson(1.5, shape).astype(np.float32)


def core_arrays(expression, cells=None, genes=None):
    n_cells, n_genes = np.shape(expression)
    return {
        "expression": np.asarray(expression, np.float32),
        "cell_id": text(*(f"cell{n}" for n in range(n_cells)) if cells is None else cells),
        "gene_id": text(*(f"ENSG{n:011}.1" for n in range(n_genes)) if genes is None else genes),
    }


def optimus_arrays(n_cells=12, n_genes=7):
    return core_arrays(numbers(n_cells, n_genes)) | {
        "cell_metadata_float": numbers(n_cells, 3, seed=1),
        "cell_metadata_float_name": text("n_reads", "emptydrops_Total", "emptydrops_PValue"),
        "cell_metadata_bool": numbers(n_cells, 2, seed=2) > 1,
        "cell_metadata_bool_name": text("emptydrops_Limited", "emptydrops_IsCell"),
        "gene_metadata_numeric": numbers(n_genes, 3, seed=3),
        "gene_metadata_numeric_name": text("n_reads", "n_molecules", "number_cells_expressing"),
        "gene_metadata_string": text(*(f"G{n}" for n in range(n_genes)))[None],
        "gene_metadata_string_name": text("gene_name"),
    }


def write_hca(path, matrix, cells=None, genes=None):
    """Write a dense matrix of cells by genes as a version 1 store, and return the path."""
    return write_store(path, core_arrays(matrix, cells, genes), V1_ATTRS)


def write_sample(folder):
    """Write a small valid store into `folder`, and return its path."""
    chunks = {"expression": (8, 4)}
    return write_store(Path(folder) / "sample.zarr", optimus_arrays(), V1_ATTRS, chunks=chunks)
