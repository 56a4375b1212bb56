"""Each rule of the specification, broken alone; and damaged files."""

import gzip
import os
import struct
import warnings

import cellxr
import numpy as np
import pytest
import xarray as xr
from cellxr import CellxrError, CellxrWarning, FormatError
from support import kana_samples as k
from support.kana_samples import COUNTS, PARAMETERS, RESULTS

ONE = [k.small_input()]
TWO = [k.small_input("a"), k.small_input("b")]
MATRIX, FEATURES, CELLS = ONE[0].files
DATASET, SUBSET = f"{PARAMETERS}/datasets/0", f"{PARAMETERS}/subset/cells"
FILE, RNA = f"{DATASET}/files/0", f"{RESULTS}/feature_identities/RNA"
NUM_CELLS, NUM_BLOCKS = f"{RESULTS}/num_cells", f"{RESULTS}/num_blocks"


def with_files(format, *files):
    return k.small_kana(inputs=[k.Input("a", format, list(files))])


def indices(values, count=2):
    return k.small_kana({f"{SUBSET}/indices": values, NUM_CELLS: count})


def ranges(values, count):
    return k.small_kana({f"{SUBSET}/field": "score", f"{SUBSET}/ranges": values, NUM_CELLS: count})


def changed(path, value, inputs=ONE, **keywords):
    return k.small_kana({path: value}, inputs, **keywords)


def renumbered(old, new):
    state = k.state_v3(ONE, 6, {"RNA": [0]})
    return k.pack({path.replace(old, new): value for path, value in state.items()}, ONE)


def out_of_order():
    state = k.state_v3(ONE, 6, {"RNA": [0]})
    state |= {f"{FILE}/offset": len(FEATURES[2]), f"{DATASET}/files/1/offset": 0}
    return k.pack(state, [k.Input("", "", [FEATURES, MATRIX, CELLS])])


def with_gap():
    state = k.state_v3(ONE, 6, {"RNA": [0]})
    state[f"{DATASET}/files/2/offset"] += 1
    return k.pack(state, [k.Input("", "", [MATRIX, FEATURES, ("", "", b"\n"), CELLS])])


#: A file, the end of the element that is blamed, and part of the message.
FATAL = {
    "no inputs group": (k.pack({"other": 1}, []), "datasets", "missing"),
    "no datasets": (
        k.pack(k.state_v3([], 6, {"RNA": [0]}) | {f"{PARAMETERS}/datasets": {}, NUM_BLOCKS: 0}, []),
        "datasets",
        "no input",
    ),
    "dataset numbers": (renumbered("datasets/0", "datasets/1"), "datasets", "numbered"),
    "file numbers": (renumbered("files/2", "files/5"), "files", "numbered"),
    "no name": (changed(f"{DATASET}/name", None), "name", "missing"),
    "name is a scalar": (changed(f"{DATASET}/name", ["a"]), "name", "single text"),
    "unique names": (changed(f"{DATASET}/name", "b", TWO), "name", "not unique"),
    "format is text": (changed(f"{DATASET}/format", 1), "format", "single text"),
    "no type": (changed(f"{FILE}/type", None), "type", "missing"),
    "no file name": (changed(f"{FILE}/name", None), "name", "missing"),
    "no offset": (changed(f"{FILE}/offset", None), "offset", "missing"),
    "size is an integer": (changed(f"{FILE}/size", 1.5), "size", "single integer"),
    "negative size": (changed(f"{FILE}/size", -1), "size", "negative"),
    "no id": (changed(f"{FILE}/id", None, linked=True), "id", "missing"),
    "gap": (with_gap(), "offset", "contiguous"),
    "order of ranges": (out_of_order(), "offset", "contiguous"),
    "past the end": (k.small_kana()[:-1], "files/2", "truncated"),
    "no matrix": (with_files("MatrixMarket", FEATURES), "files", "exactly one"),
    "two matrices": (with_files("MatrixMarket", MATRIX, MATRIX), "files", "exactly one"),
    "two features": (with_files("MatrixMarket", MATRIX, FEATURES, FEATURES), "files", "at most"),
    "two cells": (with_files("MatrixMarket", MATRIX, CELLS, CELLS), "files", "at most"),
    "10X": (with_files("10X", ("h5", "a", b"a"), ("h5", "b", b"b")), "files", "'h5'"),
    "H5AD": (with_files("H5AD", MATRIX), "files", "'h5'"),
    "RDS": (with_files("SummarizedExperiment", MATRIX), "files", "'rds'"),
    "options are JSON": (changed(f"{DATASET}/options", "{"), "options", "JSON object"),
    "options are an object": (changed(f"{DATASET}/options", "[]"), "options", "JSON object"),
    "sorted indices": (indices([3, 1]), "indices", "sorted"),
    "unique indices": (indices([1, 1]), "indices", "unique"),
    "negative index": (indices([-1, 1]), "indices", "negative"),
    "index in bounds": (indices([1, 6]), "indices", "bounds"),
    "length of indices": (indices([1, 2], 3), "indices", "num_cells"),
    "indices are integers": (indices([1.0, 2.0]), "indices", "integer"),
    "subset is a group": (changed(f"{PARAMETERS}/subset", 1), "subset", "a group"),
    "empty subset": (changed(SUBSET, {}), "cells", "either"),
    "field alone": (changed(f"{SUBSET}/field", "score"), "cells", "neither"),
    "unknown field": (
        k.small_kana({f"{SUBSET}/field": "absent", f"{SUBSET}/values": ["a"]}),
        "field",
        "absent",
    ),
    "values are text": (
        k.small_kana({f"{SUBSET}/field": "score", f"{SUBSET}/values": [1]}),
        "values",
        "text",
    ),
    "ranges are a matrix": (ranges([1.0, 2], 2), "ranges", "matrix"),
    "ranges have two columns": (ranges([[1.0, 2, 3]], 2), "ranges", "2 columns"),
    "unknown factor": (changed(f"{PARAMETERS}/block_factor", "absent"), "block_factor", "absent"),
    "no num_cells": (changed(NUM_CELLS, None), "num_cells", "missing"),
    "positive num_cells": (changed(NUM_CELLS, 0), "num_cells", "positive"),
    "num_cells": (changed(NUM_CELLS, 5), "num_cells", "give 6 cells"),
    "num_cells of all inputs": (changed(NUM_CELLS, 6, TWO), "num_cells", "give 12 cells"),
    "huge num_cells": (changed(NUM_CELLS, 10**8, linked=True), "num_cells", "too many"),
    "no num_blocks": (changed(NUM_BLOCKS, None), "num_blocks", "missing"),
    "no identities": (changed(RNA, None), "feature_identities", "nothing"),
    "modality": (changed(f"{RESULTS}/feature_identities/X", [1]), "feature_identities", "RNA"),
    "identities are integers": (changed(RNA, ["a"]), "RNA", "integer"),
    "identity in bounds": (changed(RNA, [0, 4]), "RNA", "bounds"),
    "negative identity": (changed(RNA, [0, -1]), "RNA", "bounds"),
    "unique identities": (changed(RNA, [1, 1]), "RNA", "unique"),
    "huge identities": (
        changed(RNA, {"shape": (2**40,), "dtype": "i4", "chunks": (8,)}),
        "RNA",
        "too large",
    ),
    "identities in every input": (
        k.small_kana(inputs=[TWO[0], k.mtx_input(COUNTS, zip("wxyz"), name="b")]),
        "RNA",
        "every input",
    ),
}
HARMLESS = {
    "sorted ranges": (ranges([[4.0, 5], [1, 2]], 4), "ranges", "sorted"),
    "overlapping ranges": (ranges([[1.0, 4], [2, 5]], 4), "ranges", "overlap"),
    "reversed range": (ranges([[1.0, 2], [5, 4]], 2), "ranges", "sorted"),
    "one input, one block": (changed(NUM_BLOCKS, 2), "num_blocks", "number of inputs"),
    "a block for each input": (changed(NUM_BLOCKS, 1, TWO), "num_blocks", "number of inputs"),
    "blocks that a subset leaves": (
        k.small_kana({f"{SUBSET}/indices": [0, 6], NUM_CELLS: 2, NUM_BLOCKS: 1}, TWO),
        "num_blocks",
        "`block` has 2",
    ),
    "positive num_blocks": (
        k.small_kana({NUM_BLOCKS: 0, f"{PARAMETERS}/block_factor": "sample"}),
        "num_blocks",
        "positive",
    ),
    "factor of several": (changed(f"{PARAMETERS}/block_factor", "sample", TWO), "factor", "single"),
    "length of names": (changed(f"{RESULTS}/feature_names/RNA", ["a"]), "RNA", "length 1"),
    "names of no modality": (changed(f"{RESULTS}/feature_names/ADT", ["a"]), "ADT", "0 identities"),
    "order of names": (
        changed(f"{RESULTS}/feature_names/RNA", ["Bb", "Aa", "Cc", "Dé"]),
        "RNA",
        "not in the order",
    ),
    "indices with a field": (
        k.small_kana({f"{SUBSET}/indices": [0, 1], f"{SUBSET}/field": "score", NUM_CELLS: 2}),
        "field",
        "beside indices",
    ),
    "values with ranges": (
        k.small_kana(
            {f"{SUBSET}/field": "sample", f"{SUBSET}/values": ["s2"], NUM_CELLS: 3}
            | {f"{SUBSET}/ranges": [[1.0, 2]]}
        ),
        "ranges",
        "beside values",
    ),
    "ranges are floats": (ranges([[1, 2]], 2), "ranges", "floats"),
    "unknown type": (changed(f"{DATASET}/files/2/type", "other"), "type", "ignored"),
    "bytes at the end": (k.small_kana() + b"x", "parameters", "no input file"),
}


@pytest.mark.parametrize("data", [k.small_kana(), k.small_kana(inputs=TWO)], ids=["one", "two"])
def test_the_unbroken_files_are_clean(data):
    assert cellxr.validate(data).findings == []


def test_what_the_specification_allows():
    assert cellxr.validate(changed(f"{PARAMETERS}/subset", {})).findings == []
    assert cellxr.validate(ranges([[1.0, 2], [2, 4]], 3)).findings == []


def test_two_linked_files_with_one_id():
    report = cellxr.validate(changed(f"{FILE}/id", "id1", linked=True))
    assert [f.element for f in report.findings if f.severity == "error"] == [
        f"{DATASET}/files/1/id"
    ]


@pytest.mark.parametrize("rule", FATAL | HARMLESS)
def test_a_broken_rule(rule):
    data, element, message = (FATAL | HARMLESS)[rule]
    errors = [f for f in cellxr.validate(data).findings if f.severity == "error"]
    assert any(f.element.endswith(element) and message in f.message for f in errors), errors
    if rule in FATAL:
        with pytest.raises(FormatError, match=f"{element}: .*{message}"):
            cellxr.open_dataset(data)
    else:
        with pytest.warns(CellxrWarning) as caught:
            assert cellxr.open_dataset(data).X.values[0, 1] == 1
        assert message in str(caught[0].message)


@pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
def test_a_subset_may_remove_a_whole_input():
    subset = {f"{SUBSET}/field": "__batch__", f"{SUBSET}/values": ["b"]}
    data = k.small_kana(subset | {NUM_CELLS: 6, NUM_BLOCKS: 1}, TWO)
    assert list(cellxr.open_dataset(data).block.dtype.categories) == ["b"]
    assert [(f.severity, f.element) for f in cellxr.validate(data).findings] == [
        ("warning", NUM_BLOCKS)
    ]


def test_the_writer_omits_the_factor_of_several_inputs():
    data = k.small_kana(
        {NUM_BLOCKS: 3, "rna_quality_control/results/thresholds/sums": [1.0] * 3}, TWO
    )
    assert cellxr.validate(data).ok
    with pytest.warns(CellxrWarning, match="`block` has 2"):
        cellxr.open_dataset(data)


@pytest.mark.parametrize("format", ["ExperimentHub", "gypsum", "alabaster-zipped"])
def test_inputs_without_counts_say_what_they_are(format):
    inputs = [k.Input("a", format, [("id", "id", b"zeisel-brain")])]
    for data in (k.small_kana(inputs=inputs), k.export(inputs)):
        with pytest.raises(FormatError, match=f"{format} (dataset|directory)"):
            cellxr.open_dataset(data)


def test_version_0_says_what_it_is():
    state = gzip.compress(b'{"inputs": {}}')
    with pytest.raises(FormatError, match="version 0"):
        cellxr.open_dataset(struct.pack("<3Q", 0, 0, len(state)) + state)


def test_annotations_of_the_wrong_length():
    with pytest.raises(FormatError, match=r"cells\.tsv: has 3 lines, but the matrix has 6 cells"):
        cellxr.open_dataset(k.export([k.mtx_input(COUNTS, cells=zip("abc"))]))


def test_truncation_anywhere_is_an_error():
    data = k.small_kana()
    for size in [*range(1, 40, 3), *range(40, len(data), 997), len(data) - 1]:
        with pytest.raises(FormatError, match="truncated"):
            xr.open_dataset(data[:size], engine="kana")


@pytest.mark.fuzz
@pytest.mark.parametrize("kind", ["binary", "zip"])
def test_random_damage_gives_values_or_our_error(kind):
    results = {
        "rna_quality_control/results/discards": [0, 0, 1, 0, 0, 0],
        "rna_pca/results/pcs": np.ones((5, 2)),
        "marker_detection/results/per_cluster/RNA/0/means": np.ones(4),
    }
    data = k.small_kana(results) if kind == "binary" else k.export(ONE, indices=[1, 2])
    payload = sum(len(file[2]) for file in ONE[0].files) if kind == "binary" else 0
    used = np.flatnonzero(np.frombuffer(data[: len(data) - payload], np.uint8))
    rng, refused = np.random.default_rng(0), 0
    for _ in range(int(os.environ.get("CELLXR_FUZZ_ROUNDS", 100))):
        damaged = bytearray(data)
        position = rng.integers(32) if rng.random() < 0.1 else rng.choice(used) + rng.integers(2)
        damaged[position % len(data)] = rng.choice([0, 1, 127, 255, rng.integers(256)])
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", CellxrWarning)
            try:
                ds = xr.open_dataset(bytes(damaged), engine="kana").load()
            except CellxrError:
                refused += 1
                continue
        if kind == "binary":
            np.testing.assert_array_equal(ds.X, COUNTS[:, ds.input_row.values])
    assert refused
