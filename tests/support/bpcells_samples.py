"""Writes BPCells matrices from the format's description, bit by bit, with none of our reader."""

import h5py
import numpy as np
import scipy.sparse as sp

TAGS = {
    "uint32": b"UINT32v1",
    "uint64": b"UINT64v1",
    "float32": b"FLOATSv1",
    "float64": b"DOUBLEv1",
}
VALUE_TYPES = {"uint32": "uint", "float32": "float", "float64": "double"}


def random_counts(rows, columns, density=0.3, dtype=np.uint32, seed=0, largest=40):
    rng = np.random.default_rng(seed)
    values = rng.integers(1, largest, (rows, columns), endpoint=True)
    return (values * (rng.random((rows, columns)) < density)).astype(dtype)


def barcodes(count):
    letters = np.array(list("ACGT"))[(np.arange(count)[:, None] >> np.arange(0, 24, 2)) & 3]
    return [f"{barcode}-1" for barcode in letters.view("U12").ravel()]


def pack(numbers, *, as_steps):
    """The arrays `data`, `idx` and `starts`."""
    numbers = np.asarray(numbers, np.uint32)
    blocks = np.append(numbers, np.repeat(numbers[-1:], -len(numbers) % 128)).reshape(-1, 128)
    if as_steps:
        steps = np.diff(blocks, axis=1, prepend=blocks[:, :1]).view(np.int32).astype(np.int64)
        codes = np.where(steps < 0, -2 * steps - 1, 2 * steps).astype(np.uint32)
    else:
        codes = blocks - np.uint32(1)
    widths = np.frexp(codes.max(axis=1, initial=0))[1]
    codes[widths == 32] = blocks[widths == 32]
    idx = np.append(0, np.cumsum(4 * widths))
    data = np.empty(idx[-1], np.uint32)
    for width in np.unique(widths[widths > 0]):
        (own,) = np.nonzero(widths == width)
        lanes = np.ascontiguousarray(codes[own].reshape(-1, 32, 4).transpose(0, 2, 1), "<u4")
        bits = np.unpackbits(
            lanes[..., None].view(np.uint8), axis=3, count=width, bitorder="little"
        )
        words = np.packbits(bits.reshape(len(own), 4, -1), axis=2, bitorder="little").view("<u4")
        data[idx[own, None] + np.arange(4 * width)] = words.transpose(0, 2, 1).reshape(len(own), -1)
    return {"data": data, "idx": idx.astype(np.uint32), "starts": blocks[:, 0].copy()}


def bpcells_arrays(matrix, rows=(), columns=(), *, packed=True, order="col", version=2):
    """Every array by name, for a matrix and its labels as they are to be stored."""
    matrix = (sp.csc_array if order == "col" else sp.csr_array)(matrix)
    kind = VALUE_TYPES[matrix.dtype.name]
    arrays = {
        "version": [f"{'packed' if packed else 'unpacked'}-{kind}-matrix-v{version}"],
        "storage_order": [order],
        "row_names": list(rows),
        "col_names": list(columns),
        "shape": np.array(matrix.shape, np.uint32),
        "idxptr": matrix.indptr.astype(np.uint64 if version == 2 else np.uint32),
        "index": matrix.indices.astype(np.uint32),
        "val": matrix.data,
    }
    for name in ("index", "val"):
        if packed and arrays[name].dtype == np.uint32:
            parts = pack(arrays.pop(name), as_steps=name == "index")
            if version == 2:
                parts["idx_offsets"] = np.array([0, len(parts["idx"])], np.uint64)
            arrays |= {f"{name}_{part}": values for part, values in parts.items()}
    arrays.pop("val_starts", None)
    return arrays


def bpcells_files(arrays):
    return {
        name: "".join(f"{line}\n" for line in values).encode()
        if isinstance(values, list)
        else TAGS[values.dtype.name] + values.tobytes()
        for name, values in arrays.items()
    }


def write_folder(path, arrays):
    path.mkdir(parents=True, exist_ok=True)
    for name, content in bpcells_files(arrays).items():
        (path / name).write_bytes(content)
    return path


def write_group(path, arrays, group="counts", **options):
    """Adds the group to the HDF5 file at `path`."""
    with h5py.File(path, "a") as file:
        own = file.require_group(group)
        for name, values in arrays.items():
            if name == "version":
                own.attrs[name] = values[0]
            elif isinstance(values, list):
                own.create_dataset(name, (len(values),), h5py.string_dtype())[:] = values
            else:
                own.create_dataset(name, data=values, chunks=(1024,), maxshape=(None,), **options)
    return path


def write_sample(folder):
    arrays = bpcells_arrays(random_counts(45, 60), [f"g{n}" for n in range(45)], barcodes(60))
    return write_folder(folder / "bpcells-counts", arrays)
