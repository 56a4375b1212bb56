"""A tiny third-party format, for testing the core without any real plugin.

A file is "TOY1", a JSON header of known length, and the arrays that the header locates.
"""

import json

import numpy as np
import scipy.sparse as sp
from cellxr.plugin import CompressedMatrix, Content, FlatArray, Format

MAGIC = b"TOY1"


def random_counts(shape, density=0.3, seed=0, dtype="int32"):
    rng = np.random.default_rng(seed)
    return (rng.integers(1, 100, shape) * (rng.random(shape) < density)).astype(dtype)


def toy_bytes(matrix=None, *, shape=None, layout="csr", **arrays):
    """A file that holds `matrix`, or these `data`, `indices` and `indptr` whatever they are."""
    if matrix is not None:
        shape = matrix.shape
        if layout == "dense":
            arrays = {"values": matrix}
        else:
            sparse = sp.csr_array(matrix).asformat(layout)
            arrays = {"data": sparse.data, "indices": sparse.indices, "indptr": sparse.indptr}
    body, parts = b"", {}
    for name, values in arrays.items():
        values = np.asarray(values)
        parts[name] = [len(body), values.shape, values.dtype.str]
        body += values.tobytes()
    return toy_header(shape, layout, parts) + body


def toy_header(shape, layout, parts):
    header = json.dumps({"shape": shape, "layout": layout, "parts": parts}).encode()
    return MAGIC + len(header).to_bytes(4, "little") + header


class ToyFormat(Format):
    name = "toy"
    description = "A format for tests"

    def recognise(self, source):
        return source.head(4) == MAGIC

    def open(self, source, *, title="untitled"):
        file = source.file
        length = int.from_bytes(file.read(4, 4), "little")
        header = json.loads(file.read(8, length))
        parts = {
            name: FlatArray(file, 8 + length + offset, shape, dtype, name)
            for name, (offset, shape, dtype) in header["parts"].items()
        }

        def matrix():
            if header["layout"] == "dense":
                return parts["values"]
            return CompressedMatrix(
                **parts, shape=header["shape"], layout=header["layout"], name="X"
            )

        cells, genes = header["shape"]
        return Content(cells=cells, genes=genes, X=matrix, attrs={"title": title})


class GivenFormat(Format):
    """Opens any source as what it was given."""

    name = "given"

    def __init__(self, contents):
        self.contents = contents

    def recognise(self, source):
        return source.head(5) == b"GIVEN"

    def open(self, source):
        return self.contents
