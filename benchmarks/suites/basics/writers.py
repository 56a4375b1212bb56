"""Writes the synthetic data in each format, without cellxr."""

import gzip
import json
import shutil
import struct
from pathlib import Path

import numpy as np
import scipy.io
from anndata import AnnData
from numcodecs import Blosc

HCA_CHUNK = 10_000
MTX_ENTRIES = 20_000_000


def gzip_h5ad(adata: AnnData, path: Path) -> None:
    adata.write_h5ad(path, compression="gzip")


def plain_h5ad(adata: AnnData, path: Path) -> None:
    adata.write_h5ad(path)


def anndata_zarr(adata: AnnData, path: Path) -> None:
    adata.write_zarr(path)


def korg(adata: AnnData, path: Path) -> None:
    matrix = adata.X
    genes, cells = _string_table(adata.var_names), _string_table(adata.obs_names)
    arrays = [matrix.indptr.astype("<u8"), matrix.indices.astype("<u4"), matrix.data.astype("<u4")]
    offsets = []
    with path.open("wb") as file:
        file.write(bytes(256))
        for section in [genes, cells, *arrays]:
            file.write(bytes(-file.tell() % 64))
            offsets.append(file.tell())
            file.write(section)
        header = struct.pack(
            "<4sHHII13Q136x",
            *(b"KORG", 1, 0, 0x12345678, 256, adata.n_vars, adata.n_obs, matrix.nnz),
            *(offsets[0], len(genes), offsets[1], len(cells), *offsets[2:], 0, 0, file.tell()),
        )
        file.seek(0)
        file.write(header[:120] + struct.pack("<Q", _crc64_ecma(header)))


def _string_table(labels: list[str]) -> bytes:
    encoded = [label.encode() for label in labels]
    numbers = [len(encoded), 0, *np.cumsum([len(label) for label in encoded])]
    return np.array(numbers, "<u4").tobytes() + b"".join(encoded)


def _crc64_ecma(data: bytes) -> int:
    crc = 0
    for byte in data:
        crc ^= byte << 56
        for _ in range(8):
            crc <<= 1
            if crc >> 64:
                crc ^= 0x1_42F0_E1EB_A9EA_3693
    return crc


def hca_zarr(adata: AnnData, path: Path) -> None:
    """An Optimus 1.0.1 store whose matrix is exactly one chunk."""
    matrix = adata.X[:HCA_CHUNK][:, :HCA_CHUNK]
    obs, var = adata.obs[:HCA_CHUNK], adata.var[:HCA_CHUNK]
    floats, flags = obs.select_dtypes("number"), obs.select_dtypes(bool)
    arrays = {
        "expression": matrix.toarray(),
        "cell_id": np.array(obs.index, "<U80"),
        "gene_id": np.array(var["gene_ids"], "<U80"),
        "cell_metadata_float": np.array(floats, "<f4"),
        "cell_metadata_float_name": np.array(floats.columns, "<U80"),
        "cell_metadata_bool": np.array(flags),
        "cell_metadata_bool_name": np.array(flags.columns, "<U80"),
        "gene_metadata_numeric": matrix.getnnz(axis=0).astype("<f4")[:, None],
        "gene_metadata_numeric_name": np.array(["number_cells_expressing"], "<U80"),
        "gene_metadata_string": np.array(var.index, "<U80")[None],
        "gene_metadata_string_name": np.array(["gene_name"], "<U80"),
    }
    path.mkdir()
    (path / ".zgroup").write_text(json.dumps({"zarr_format": 2}))
    attributes = {"sample_id": "synthetic", "optimus_output_schema_version": "1.0.1"}
    (path / ".zattrs").write_text(json.dumps(attributes))
    for name, array in arrays.items():
        _write_single_chunk(np.ascontiguousarray(array), path / name)


def _write_single_chunk(array: np.ndarray, folder: Path) -> None:
    codec = Blosc("lz4", clevel=5, shuffle=Blosc.SHUFFLE)
    metadata = {
        "zarr_format": 2,
        "shape": array.shape,
        "chunks": array.shape,
        "dtype": array.dtype.str,
        "fill_value": array.dtype.type().item(),
        "order": "C",
        "compressor": codec.get_config(),
        "filters": None,
    }
    folder.mkdir()
    (folder / ".zarray").write_text(json.dumps(metadata))
    (folder / ".".join("0" * array.ndim)).write_bytes(codec.encode(array))


def plain_mtx(adata: AnnData, path: Path) -> None:
    """Cell Ranger 2's layout."""
    _write_mtx(adata, path, "genes.tsv", "")


def gzip_mtx(adata: AnnData, path: Path) -> None:
    """Cell Ranger 3's layout."""
    _write_mtx(adata, path, "features.tsv", "\tGene Expression")
    for file in list(path.iterdir()):
        with file.open("rb") as text, gzip.open(f"{file}.gz", "wb", compresslevel=6) as packed:
            shutil.copyfileobj(text, packed)
        file.unlink()


def _write_mtx(adata: AnnData, folder: Path, gene_file: str, line_end: str) -> None:
    cells = np.searchsorted(adata.X.indptr, MTX_ENTRIES)
    folder.mkdir()
    scipy.io.mmwrite(folder / "matrix.mtx", adata.X[:cells].T.astype(np.int32).tocoo())
    (folder / "barcodes.tsv").write_text("".join(f"{cell}\n" for cell in adata.obs_names[:cells]))
    lines = [f"{gene}\t{symbol}{line_end}\n" for symbol, gene in adata.var["gene_ids"].items()]
    (folder / gene_file).write_text("".join(lines))
