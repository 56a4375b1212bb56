"""Rebuilding the loaded dataset."""

import gzip
import pickle

import anndata
import cellxr
import h5py
import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import xarray as xr
from cellxr import CellxrWarning, FormatError
from cellxr.plugin import Content, Format, register_plugin, unregister_plugin
from support import kana_samples as k
from support import rds_samples as r
from support.kana_samples import COUNTS, FEATURES, PARAMETERS, RESULTS, listed

pytestmark = pytest.mark.filterwarnings("error::cellxr.CellxrWarning")
SUBSET, IDENTITIES = f"{PARAMETERS}/subset/cells", f"{RESULTS}/feature_identities"
TYPES = ["Antibody Capture", "Gene Expression", "Peaks", "CRISPR Guide Capture"]


def opened(data, **keywords):
    return xr.open_dataset(data, engine="kana", **keywords)


def v3(inputs, identities, cells=6):
    return opened(k.pack(k.state_v3(inputs, cells, identities), inputs))


def h5ad_input(tmp_path, options=None, name="h5ad", **parts):
    anndata.settings.allow_write_nullable_strings = True
    anndata.AnnData(**parts).write_h5ad(path := tmp_path / "input.h5ad")
    anndata.settings.reset("allow_write_nullable_strings")
    return k.Input(name, "H5AD", [("h5", "input.h5ad", path.read_bytes())], options)


def rds_input(options, **parts):
    tags = {
        name: r.experiment({"n": COUNTS.T[:2] + n}, (2, 6)) for n, name in enumerate(["HTO", "ADT"])
    }
    assays = {"log": COUNTS.T / 2, "counts_raw": scipy.sparse.csc_array(COUNTS.T)}
    item = r.experiment(assays, (4, 6), alternatives=tags, **parts)
    return k.Input("sce", "SummarizedExperiment", [("rds", "a.rds", r.serialise(item))], options)


def test_genes_follow_the_identities(tmp_path):
    (path := tmp_path / "a").write_bytes(k.small_kana({f"{IDENTITIES}/RNA": [3, 0, 2]}))
    with cellxr.open_dataset(path) as ds:
        pickled = pickle.dumps(ds)
    ds = pickle.loads(pickled)
    np.testing.assert_array_equal(ds.X, COUNTS[:, [3, 0, 2]])
    assert (listed(ds.gene), listed(ds.cell)) == (["Dé", "Aa", "Cc"], list("uvwxyz"))
    assert listed(ds.score) == [1, 2, None, 4, 5, 6]
    assert listed(ds.block) == ["sample"] * 6


def test_the_writers_file_types_and_gzip():
    given = k.small_input()
    kinds = ["mtx", "genes", "annotations"]
    given.files = [
        (t, f"{n}.gz", gzip.compress(d)) for t, (_, n, d) in zip(kinds, given.files, strict=True)
    ]
    data = k.small_kana(inputs=[given])
    assert opened(data).X.sel(cell="v", gene="Bb") == 5
    assert [finding.severity for finding in cellxr.validate(data).findings] == ["warning"] * 3


def test_fractions_are_kept():
    ds = opened(k.small_kana(inputs=[k.small_input(counts=COUNTS / 4)]))
    np.testing.assert_array_equal(ds.X, COUNTS / 4)


@pytest.mark.parametrize(
    "results",
    [
        {"dimensions": [4, 6], "permutation": [1, 2, 0, 3]},
        {"dimensions": [4, 6], "indices": [2, 0, 1, 3]},
        {"dimensions": [4, 6], "identities": [2, 0, 1, 3]},
        {"num_cells": 6, "num_features/RNA": 4, "identities/RNA": [2, 0, 1, 3]},
    ],
)
def test_older_layouts_are_told_by_their_members(results):
    inputs = [k.small_input()]
    state = k.state_before_v3(inputs) | {f"{RESULTS}/{key}": v for key, v in results.items()}
    ds = opened(k.pack(state, inputs, version=1_000_000))
    np.testing.assert_array_equal(ds.X, COUNTS[:, [2, 0, 1, 3]])


def test_inputs_are_sorted_by_utf16_code_unit():
    names = ["\uff21", "😀", "zeta", "alpha", "Beta", *"0123456"]
    inputs = [k.small_input(name, COUNTS + n) for n, name in enumerate(names)]
    ds = opened(k.small_kana(inputs=inputs))
    order = [*range(5, 12), 4, 3, 2, 1, 0]
    assert listed(ds.block)[::6] == listed(ds["__batch__"])[::6] == [names[n] for n in order]
    assert ds.X.values[::6, 0].tolist() == order


def test_cell_columns_are_the_union(tmp_path):
    obs = {
        "score": [7, 8],
        "n": [1, 2],
        "flag": [True, False],
        "sample": pd.Categorical(["p", None]),
    }
    var = pd.DataFrame(index=[gene_id for gene_id, _ in FEATURES[::-1]])
    other = h5ad_input(tmp_path, name="z", X=COUNTS[:2], obs=obs, var=var)
    ds = v3([k.small_input(), other], {"RNA": [0, 2]}, cells=8)
    np.testing.assert_array_equal(ds.X[6:], COUNTS[:2, [3, 1]])
    expected = {
        "score": [6, 7, 8],
        "n": [None, 1, 2],
        "flag": [None, True, False],
        "sample": ["s2", "p", None],
        "barcode": ["z", None, None],
    }
    assert {name: listed(ds[name])[5:] for name in expected} == expected


def test_before_v3_the_kind_of_id_is_guessed():
    symbols = [(f"x{n}", symbol) for n, (_, symbol) in enumerate(FEATURES[::-1])]
    inputs = [k.small_input("a"), k.mtx_input(COUNTS, symbols, name="b")]
    results = {f"{RESULTS}/num_cells": 12, f"{RESULTS}/identities/RNA": [0, 1, 2, 3]}
    ds = opened(k.pack(k.state_before_v3(inputs) | results, inputs, version=2_001_000))
    np.testing.assert_array_equal(ds.X[6:], COUNTS[:, ::-1])


@pytest.mark.parametrize(("version", "row"), [("2.0.22", 3), ("3.1.3", 0), (None, 3)])
@pytest.mark.parametrize("column", [1, "name"])
def test_which_duplicate_wins(version, row, column):
    options = {"primaryRnaFeatureIdColumn": column}
    inputs = [
        k.mtx_input(COUNTS, zip("1234", "pqrs", strict=True), name="a", options=options),
        k.mtx_input(COUNTS, zip("pxyp", "1234", strict=True), name="b", options={}),
    ]
    ds = opened(k.export(inputs, version=version)) if version else v3(inputs, {"RNA": [0]}, 12)
    np.testing.assert_array_equal(ds.X[:, 0], [*COUNTS[:, 0], *COUNTS[:, row]])


@pytest.mark.parametrize(
    ("options", "types", "rows"),
    [
        ({}, TYPES, {"RNA": [1], "ADT": [0], "CRISPR": [3]}),
        (
            {"featureTypeAdtName": "Peaks", "featureTypeCrisprName": None},
            TYPES,
            {"RNA": [1], "ADT": [2]},
        ),
        ({}, None, {"RNA": [0, 1, 2, 3]}),
        ({"featureTypeRnaName": None, "featureTypeCrisprName": None}, None, {"ADT": [0, 1, 2, 3]}),
    ],
)
def test_modalities(options, types, rows):
    features = [(*row, types[n]) if types else row for n, row in enumerate(FEATURES)]
    ds = opened(k.export([k.mtx_input(COUNTS, features, options=options)]))
    assert listed(ds.modality) == [name for name, own in rows.items() for _ in own]
    np.testing.assert_array_equal(ds.X, COUNTS[:, np.concatenate(list(rows.values()))])


def test_a_modality_that_one_input_lacks_is_dropped():
    typed = k.mtx_input(COUNTS, [(*row, t) for row, t in zip(FEATURES, TYPES, strict=True)])
    assert listed(opened(k.export([typed, k.small_input("b")])).gene) == ["Bb"]


@pytest.mark.parametrize(
    ("options", "has_x", "added"),
    [
        ({"countAssayName": "layers/counts"}, True, 2),
        ({"countMatrixName": "layers/counts"}, True, 2),
        ({"countMatrixName": None}, True, 0),
        ({"countMatrixName": None}, False, 1),
        (None, False, 2),
    ],
)
def test_the_matrix_of_an_h5ad(tmp_path, options, has_x, added):
    layers = {"a": COUNTS + 1, "counts": COUNTS + 2}
    given = h5ad_input(tmp_path, options, X=COUNTS if has_x else None, layers=layers)
    np.testing.assert_array_equal(v3([given], {"RNA": range(4)}).X, COUNTS + added)


def test_ids_and_types_of_an_h5ad(tmp_path):
    var = pd.DataFrame({"symbol": list("ABCD"), "kind": TYPES}, index=list("abcd"))
    options = {"featureTypeColumnName": "kind", "primaryRnaFeatureIdColumn": 0}
    given = h5ad_input(tmp_path, options, X=COUNTS, var=var)
    assert listed(opened(k.export([given])).primary_id) == ["B", "a", "d"]
    assert listed(v3([given], {"RNA": [1]}).primary_id) == ["b"]


@pytest.mark.parametrize(
    ("options", "scale", "added"),
    [
        (None, 1, 1),
        ({"rnaCountAssay": 1, "adtExperiment": 0}, 1, 0),
        ({"rnaCountAssay": "log", "rnaExperiment": "gene", "adtExperiment": "ADT"}, 0.5, 1),
    ],
)
def test_assays_and_experiments(options, scale, added):
    ds = v3([rds_input(options, main_name="gene")], {"RNA": range(4), "ADT": [1]})
    np.testing.assert_array_equal(ds.X, np.c_[COUNTS * scale, COUNTS[:, 1] + added])


def test_an_unknown_experiment_is_skipped_in_a_zip_and_an_error_where_it_was_used():
    given = rds_input({"adtExperiment": "absent"})
    assert set(listed(opened(k.export([given])).modality)) == {"RNA"}
    with pytest.raises(FormatError, match="no experiment for ADT"):
        v3([given], {"RNA": [0], "ADT": [0]})


def test_indices_overrule_a_field():
    subset = {"indices": [0, 3], "field": "sample", "values": ["s1"]}
    changes = {f"{SUBSET}/{key}": value for key, value in subset.items()}
    with pytest.warns(CellxrWarning, match="is not allowed beside indices"):
        ds = opened(k.small_kana(changes | {f"{RESULTS}/num_cells": 2}))
    np.testing.assert_array_equal(ds.X, COUNTS[[0, 3]])


def test_ranges_on_a_factor_mean_its_codes():
    given = rds_input({}, col_data={"f": pd.Categorical(list("998877"))}, cells="uvwxyz")
    changes = {f"{SUBSET}/field": "f", f"{SUBSET}/ranges": [[1.0, 1]], f"{RESULTS}/num_cells": 2}
    assert listed(opened(k.small_kana(changes, [given])).cell) == ["y", "z"]


@pytest.mark.parametrize(
    ("subset", "cells"),
    [
        ({"indices": [0, 3]}, [0, 3]),
        ({"field": "sample", "values": ["s1", "s3"]}, [1, 3, 4]),
        ({"field": "score", "ranges": [[-np.inf, 1], [4, 5]]}, [0, 3, 4]),
        ({"field": "score", "ranges": [[-np.inf, np.inf]]}, [0, 1, 3, 4, 5]),
    ],
)
def test_subsets(subset, cells):
    changes = {f"{SUBSET}/{key}": value for key, value in subset.items()}
    ds = opened(k.small_kana(changes | {f"{RESULTS}/num_cells": len(cells)}))
    np.testing.assert_array_equal(ds.X, COUNTS[cells])


@pytest.mark.parametrize(
    ("keywords", "cells"),
    [
        ({"subset": {"field": "score", "ranges": [[None, 1], [5, None]]}}, "uyz"),
        ({"subset": {"field": "score", "values": ["1", 2]}}, "v"),
        ({"subset": {"field": "score", "values": [2]}, "indices": [4]}, "y"),
        ({"block_factor": "score"}, "uvxyz"),
    ],
)
def test_cells_of_a_zip(keywords, cells):
    assert listed(opened(k.export([k.small_input()], **keywords)).cell) == list(cells)


def test_block_levels():
    binary = k.small_kana({f"{PARAMETERS}/block_factor": "sample", f"{RESULTS}/num_blocks": 3})
    assert list(opened(binary).block.dtype.categories) == ["s2", "s1", "s3"]
    exported = k.export([k.small_input(), k.small_input("b")], block_factor="sample")
    assert list(opened(exported).block.dtype.categories) == ["s1", "s2", "s3"]


def test_a_missing_block_counts_as_one_in_a_binary_file():
    ds = opened(k.small_kana({f"{PARAMETERS}/block_factor": "score", f"{RESULTS}/num_blocks": 6}))
    assert listed(ds.block) == [1, 2, None, 4, 5, 6]


def test_annotations_without_a_header_are_named_by_their_first_row():
    given = k.mtx_input(COUNTS, [("id", "name"), *FEATURES], k.CELLS[1:])
    ds = opened(k.export([given], block_factor="s2"))
    assert listed(ds.block) == listed(ds.column_2) == [row[1] for row in k.CELLS[1:]]
    assert listed(ds.gene)[0] == "Aa"


def test_quotes_numbers_and_empty_last_rows():
    quoted = [("a", "b"), *zip(['"x\ty"'] * 6, ["-Inf", "na", "1e2", "", "nan", "3"], strict=True)]
    ds = opened(k.export([k.mtx_input(COUNTS, cells=quoted)]))
    assert (listed(ds.a)[0], listed(ds.b)) == ("x\ty", [-np.inf, None, 100, None, None, 3])
    ds = opened(k.export([k.mtx_input(COUNTS, cells=zip(["n", 1, 2, 3, 4, 5, ""]))]))
    assert listed(ds.n) == [1, 2, 3, 4, 5, None]


def test_a_10x_input(tmp_path):
    matrix = scipy.sparse.csr_array(COUNTS)
    with h5py.File(path := tmp_path / "a.h5", "w") as root:
        for name in ("data", "indices", "indptr"):
            root[f"matrix/{name}"] = getattr(matrix, name)
        root["matrix/shape"] = [4, 6]
        texts = {"id": "abcd", "name": "ABCD", "feature_type": TYPES}
        for name, values in texts.items():
            root[f"matrix/features/{name}"] = np.array(list(values), "S")
        root["matrix/barcodes"] = np.array(list("uvwxyz"), "S")
    ds = v3([k.Input("a", "10X", [("h5", "a.h5", path.read_bytes())])], {"RNA": [1], "ADT": [0]})
    np.testing.assert_array_equal(ds.X, COUNTS[:, [1, 0]])
    assert (listed(ds.gene), listed(ds.primary_id)) == (["B", "A"], ["b", "a"])


class Bytes(Format):
    name = "bytes"

    def recognise(self, source):
        return source.head(5) == b"BYTES" or bool(source.folder and source.folder.find("n.bin"))

    def open(self, source):
        data = (source.file or source.folder.file("n.bin")).read(5, 24)
        return Content(cells=6, genes=list("abcd"), X=np.frombuffer(data, "u1").reshape(6, 4))


@pytest.mark.parametrize(
    ("format", "magic", "extra"),
    [("BYTES", b"other", []), ("Unheard", b"BYTES", []), ("Bytes", b"BYTES", [("t", "b", b"x")])],
)
def test_another_plugin_serves_another_format(format, magic, extra):
    given = k.Input("a", format, [("blob", "n.bin", magic + bytes(range(24))), *extra])
    register_plugin(plugin := Bytes())
    try:
        np.testing.assert_array_equal(v3([given], {"RNA": [2, 1]}).X, COUNTS[:, [2, 1]])
    finally:
        unregister_plugin(plugin)
    with pytest.raises(FormatError, match=f"given as '{format}'"):
        v3([given], {"RNA": [2, 1]})


def test_an_embedded_h5ad_is_read_by_ranges(tmp_path, http_server):
    counts = scipy.sparse.csr_array(np.random.default_rng(0).integers(0, 9, (2000, 1000)))
    inputs = [h5ad_input(tmp_path, X=counts)]
    path = tmp_path / "large.kana"
    path.write_bytes(k.pack(k.state_v3(inputs, 2000, {"RNA": range(999, -1, -1)}), inputs))
    ds = opened(http_server.put(path))
    np.testing.assert_array_equal(ds.X[[5, 1500]], counts[[5, 1500]].toarray()[:, ::-1])
    assert http_server.bytes_sent < path.stat().st_size / 8
