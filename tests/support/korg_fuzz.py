"""Damages KORG files at random, and holds the plugin to a plain reader's verdict and values.

Run as `python -m support.korg_fuzz ROUNDS`. It prints how many files opened and how many did not.
"""

import random
import struct
import sys
import warnings
from itertools import pairwise

import cellxr
import numpy as np
import scipy.sparse as sp

from support.korg_samples import FIELDS, SECTIONS, field, korg_bytes, random_counts, with_header

EXTREMES = [0, 1, 63, 64, 255, 256, 2**31 - 1, 2**31, 2**32 - 1, 2**32, 2**63, 2**64 - 1]


def damaged(seed):
    rng = random.Random(seed)
    n_cells, n_genes = rng.randint(1, 9), rng.randint(1, 80)
    matrix = sp.csr_array(random_counts(n_cells, n_genes, rng.random(), seed))
    genes = ["".join(rng.choices("aé基🧬", k=rng.randrange(3))) for _ in range(n_genes)]
    cells = [f"c{number}" for number in range(n_cells)]
    data = bytearray(korg_bytes(genes, cells, matrix.indptr, matrix.indices, matrix.data))
    edges = [*(field(data, f"{name}_offset") for name in SECTIONS), len(data)]
    for _ in range(rng.randint(1, 2)):
        start, stop = rng.choice([span for span in pairwise(edges) if span[0] < span[1]])
        if rng.random() < 0.3:
            name = rng.choice([name for name, (_, code) in FIELDS.items() if code == "<Q"])
            value = rng.choice([*EXTREMES[:: rng.choice([1, 4])], rng.choice(edges)])
            value = rng.choice([value, field(data, name) + rng.choice([-64, -1, 1, 64])])
            data = bytearray(with_header(data, **{name: value % 2**64}))
        elif rng.random() < 0.5:
            data[rng.randrange(start, stop)] ^= 1 << rng.randrange(8)
        else:
            struct.pack_into(
                "<I", data, rng.randrange(start, stop, 4), rng.choice(EXTREMES) % 2**32
            )
    return bytes(data[: rng.randrange(len(data))] if rng.random() < 0.05 else data)


def read_plainly(data):
    """The genes and counts, or an exception."""

    def numbers(code, offset, count):
        assert 256 <= offset <= len(data) >= count
        return struct.unpack_from(f"<{count}{code}", data, offset)

    def strings(name, count):
        start, size = field(data, f"{name}_offset"), field(data, f"{name}_bytes")
        stored_count, *offsets = numbers("I", start, count + 2)
        blob = data[start + 4 * (count + 2) : start + size]
        assert stored_count == count
        assert offsets == sorted(offsets)
        assert offsets[-1] == len(blob) == size - 4 * (count + 2)
        return [blob[a:b].decode() for a, b in pairwise(offsets)]

    assert data == with_header(
        data, n_blocks=0, blocks_offset=0, data_crc64=0, file_bytes=len(data)
    )
    n_genes, n_cells, nnz = (field(data, name) for name in ("n_genes", "n_cells", "nnz"))
    starts = [field(data, f"{name}_offset") for name in SECTIONS]
    sizes = [field(data, f"{name}_bytes") for name in SECTIONS[:2]]
    sizes += [8 * (n_cells + 1), 4 * nnz, 4 * nnz]
    spans = sorted((start, start + size) for start, size in zip(starts, sizes, strict=True) if size)
    assert all(start % 64 == 0 for start in starts)
    assert all(first[1] <= second[0] for first, second in pairwise(spans))
    genes, _ = strings("genes_table", n_genes), strings("barcodes_table", n_cells)
    pointers = list(numbers("Q", starts[2], n_cells + 1))
    rows, values = numbers("I", starts[3], nnz), numbers("I", starts[4], nnz)
    assert (pointers[0], pointers[-1], pointers) == (0, nnz, sorted(pointers))
    counts = np.zeros((n_cells, n_genes), np.uint32)
    for cell, (a, b) in enumerate(pairwise(pointers)):
        assert list(rows[a:b]) == sorted({row for row in rows[a:b] if row < n_genes})
        counts[cell, list(rows[a:b])] = values[a:b]
    return genes, counts.tolist()


def opens(seed):
    data = damaged(seed)
    try:
        expected = read_plainly(data)
    except (AssertionError, UnicodeDecodeError, struct.error):
        expected = None
    found, cause = None, None
    try:
        ds = cellxr.open_dataset(data, "korg", validate=("full", "lazy")[seed % 2])
        found = ds.gene_symbol.values.tolist(), ds.X.values.tolist()
    except cellxr.FormatError as error:
        cause = error.__cause__  # such as the IndexError of a bounds check
    assert cause is None, (seed, cause)
    assert found == expected, seed
    assert cellxr.validate(data, "korg").ok == (found is not None), seed
    return found is not None


if __name__ == "__main__":
    warnings.simplefilter("error", cellxr.CellxrWarning)
    outcomes = [opens(seed) for seed in range(int(sys.argv[1]))]
    print(outcomes.count(True), outcomes.count(False))
