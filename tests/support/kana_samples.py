"""Synthetic kana files. A state is a flat mapping from HDF5 paths to values."""

import io
import json
import struct
import zipfile
from dataclasses import dataclass

import h5py
import numpy as np
import pandas as pd
import scipy.io
import scipy.sparse

PARAMETERS, RESULTS = "inputs/parameters", "inputs/results"


@dataclass
class Input:
    name: str
    format: str
    #: Each is its type, its name and its bytes.
    files: list
    options: dict | None = None


def tsv(rows):
    return "".join("\t".join(map(str, row)) + "\n" for row in rows).encode()


def mtx_input(counts, features=None, cells=None, *, name="sample", options=None):
    """`counts` is cells by genes; `features` and `cells` are the rows of their files."""
    stream = io.BytesIO()
    scipy.io.mmwrite(stream, scipy.sparse.coo_array(counts.T), symmetry="general")
    files = [("matrix", "matrix.mtx", stream.getvalue())]
    for kind, rows in (("features", features), ("cells", cells)):
        if rows is not None:
            files.append((kind, f"{kind}.tsv", tsv(rows)))
    return Input(name, "MatrixMarket", files, options)


def _entries(files, paths, ids):
    state, offset = {}, 0
    for number, (path, (kind, name, data)) in enumerate(zip(paths, files, strict=True)):
        place = {"id": f"id{number}"} if ids else {"offset": offset, "size": len(data)}
        state |= {f"{path}/{k}": v for k, v in {"type": kind, "name": name, **place}.items()}
        offset += len(data)
    return state


def files_of(inputs):
    return [file for given in inputs for file in given.files]


def state_v3(inputs, num_cells, identities, *, linked=False):
    state, paths = {f"{RESULTS}/num_cells": num_cells, f"{RESULTS}/num_blocks": len(inputs)}, []
    for number, given in enumerate(inputs):
        path = f"{PARAMETERS}/datasets/{number}"
        state |= {f"{path}/name": given.name, f"{path}/format": given.format}
        if given.options is not None:
            state[f"{path}/options"] = json.dumps(given.options)
        paths += [f"{path}/files/{n}" for n in range(len(given.files))]
    state |= {f"{RESULTS}/feature_identities/{k}": list(rows) for k, rows in identities.items()}
    return state | _entries(files_of(inputs), paths, linked)


def state_before_v3(inputs):
    """Only the parameters: the results differ by version."""
    files = files_of(inputs)
    state = _entries(files, [f"{PARAMETERS}/files/{n}" for n in range(len(files))], False)
    if len(inputs) == 1:
        return state | {f"{PARAMETERS}/format": inputs[0].format}
    return state | {
        f"{PARAMETERS}/format": [given.format for given in inputs],
        f"{PARAMETERS}/sample_names": [given.name for given in inputs],
        f"{PARAMETERS}/sample_groups": [len(given.files) for given in inputs],
    }


def pack(state, inputs=None, *, version=3_000_000):
    """The bytes of a file, linked if no inputs are given. None leaves a path out; {} is a group."""
    stream = io.BytesIO()
    with h5py.File(stream, "w") as root:
        for path, value in state.items():
            if isinstance(value, dict):
                root.create_dataset(path, **value) if value else root.require_group(path)
            elif value is not None:
                value = np.asarray(value)
                root[path] = np.strings.encode(value) if value.dtype.kind == "U" else value
    body = stream.getvalue()
    payload = b"".join(data for _, _, data in files_of(inputs or []))
    return struct.pack("<3Q", inputs is None, version, len(body)) + body + payload


def export(inputs, *, version="3.1.3", block_factor=None, subset=None, indices=None):
    """The bytes of a parameter zip."""
    stream, datasets = io.BytesIO(), {}
    with zipfile.ZipFile(stream, "w") as archive:
        for given in inputs:
            files = []
            for kind, name, data in given.files:
                files.append({"type": kind, "name": name, "id": str(len(archive.namelist()))})
                archive.writestr(f"datasets/{files[-1]['id']}", data)
            datasets[given.name] = {
                "format": given.format,
                "options": given.options,
                "files": files,
            }
        parameters = {"inputs": {"block_factor": block_factor, "subset": subset}, "umap": {"k": 15}}
        other = {"inputs": {"direct_subset": indices}}
        config = {
            "version": version,
            "datasets": datasets,
            "parameters": parameters,
            "other": other,
        }
        archive.writestr("config.json", json.dumps(config))
    return stream.getvalue()


def write_kana(path, counts, cells=None, genes=None):
    """Write `counts` (cells by genes) as format 3.0 with one embedded MatrixMarket input."""
    features = None if genes is None else [(gene, gene) for gene in genes]
    table = None if cells is None else [("barcode",), *zip(cells)]
    inputs = [mtx_input(counts, features, table)]
    state = state_v3(inputs, counts.shape[0], {"RNA": range(counts.shape[1])})
    path.write_bytes(pack(state, inputs))
    return path


#: Six cells by four genes, no two values alike.
COUNTS = np.arange(24).reshape(6, 4)
FEATURES = [(f"ENSG{n:011}", symbol) for n, symbol in enumerate(["Aa", "Bb", "Cc", "Dé"])]
CELLS = [
    ("barcode", "sample", "score"),
    *zip("uvwxyz", ["s2", "s1", "s2", "s3", "s1", "s2"], [1, 2, "NA", 4, 5, 6], strict=True),
]


def small_input(name="sample", counts=COUNTS):
    return mtx_input(counts, FEATURES, CELLS, name=name)


def small_kana(changes=None, inputs=None, *, linked=False):
    """A valid file of format 3.0, with `changes` made to its state."""
    inputs = inputs or [small_input()]
    state = state_v3(inputs, 6 * len(inputs), {"RNA": range(4)}, linked=linked)
    return pack(state | (changes or {}), None if linked else inputs)


def listed(variable):
    """Values as a list, with None for those that are missing."""
    return [None if pd.isna(value) else value for value in variable.to_series().tolist()]
