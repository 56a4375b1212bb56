"""Names, indexes, columns and groups."""

import anndata
import cellxr
import numpy as np
import pandas as pd
import pytest
import scipy.sparse as sp
import xarray as xr
from cellxr.plugin import Content, DeferredArray
from hypothesis import given
from hypothesis import strategies as st

CELLS, GENES = ["a", "b", "c"], ["g", "h"]


def content(**fields):
    return Content(**{"cells": CELLS, "genes": GENES, "X": np.arange(6).reshape(3, 2), **fields})


def test_colliding_names(open_given):
    per_cell, per_gene = np.arange(3), np.arange(2)
    ds = open_given(
        content(
            obs=dict.fromkeys(["n", "X", "cell", "gene", "cell_2", "p_dim"], per_cell),
            var={"n": per_gene, "m": per_gene, "var_n": per_gene + 5},
            layers={"m": np.ones((3, 2))},
            obsm={"p": np.ones((3, 4, 5))},
            obsp={"n": sp.eye(3)},
        )
    )
    found = {
        name: (v.encoding["slot"], v.encoding["stored_name"], v.dims) for name, v in ds.items()
    }
    assert found == {
        "X": ("X", "X", ("cell", "gene")),
        "n": ("obs", "n", ("cell",)),
        "obs_X": ("obs", "X", ("cell",)),
        "obs_cell": ("obs", "cell", ("cell",)),
        "obs_gene": ("obs", "gene", ("cell",)),
        "obs_cell_2": ("obs", "cell_2", ("cell",)),
        "p_dim": ("obs", "p_dim", ("cell",)),
        "var_n_2": ("var", "n", ("gene",)),
        "m": ("var", "m", ("gene",)),
        "var_n": ("var", "var_n", ("gene",)),
        "layers_m": ("layers", "m", ("cell", "gene")),
        "p": ("obsm", "p", ("cell", "p_dim_2", "p_dim_3")),
        "obsp_n": ("obsp", "n", ("cell", "cell_2")),
    }


@pytest.mark.filterwarnings("ignore:Suffix used")
@given(labels=st.lists(st.sampled_from(["a", "b", "a-1", "a-2", "a-1-1", ""]), max_size=9))
def test_repeated_labels_are_numbered_as_in_anndata(open_given, labels):
    ds = open_given(Content(cells=labels, genes=0))
    expected = anndata.utils.make_index_unique(pd.Index(labels, dtype=object))
    assert ds.cell.values.tolist() == expected.tolist()
    assert ds.get("cell_original", ds.cell).values.tolist() == labels


def test_labels_become_text(open_given):
    ds = open_given(Content(cells=np.array([7, 8]), genes=pd.array(["a", None], "string")))
    assert ds.cell.values.tolist() == ["7", "8"]
    assert ds.gene.values.tolist() == ["a", ""]
    assert ds.gene_original.isnull().values.tolist() == [False, True]


def test_gene_index(open_given):
    given_ = content(var={"id": ["E1", "E1"]}, obs={"id": np.arange(3)})
    for name in ("id", "var_id"):
        ds = open_given(given_, gene_index=name)
        assert ds.gene.values.tolist() == ["E1", "E1-1"]
        assert ds.var_names.values.tolist() == GENES
    with pytest.raises(ValueError, match="Choose from: id"):
        open_given(given_, gene_index="symbol")


def test_bad_elements_are_skipped_by_name(open_given):
    with pytest.warns(cellxr.CellxrWarning) as warned:
        ds = open_given(content(obs={"short": [1], "broken": lambda: {}["k"], "fine": [1, 2, 3]}))
    assert list(ds) == ["X", "fine"]
    assert ["obs/short" in str(warned[0].message), "obs/broken" in str(warned[1].message)] == [
        True
    ] * 2
    assert {f.element for f in cellxr.validate(b"GIVEN").findings} == {"obs/short", "obs/broken"}


@pytest.mark.filterwarnings("error")
def test_dropped_variables_are_not_decoded(open_given):
    given_ = content(obs={"broken": lambda: 1 / 0, "n": [1, 2, 3]}, var={"n": [1, 2]})
    assert list(open_given(given_, drop_variables=["broken", "n", "X"])) == ["var_n"]


def test_tables(open_given):
    same = pd.DataFrame({"u": [1.0, 2, 3], "v": [4.0, 5, 6]})
    ds = open_given(content(obsm={"same": same, "mixed": {"u": [1, 2, 3], "v": CELLS}}))
    assert ds.same.sel(same_dim="v", cell=["c", "a"]).values.tolist() == [6, 4]
    assert ds.mixed_v.values.tolist() == CELLS


COLUMNS = {
    "kind": pd.Categorical(["z", None, "y"], ["z", "unused", "y"], ordered=True),
    "count": pd.array([2**60 + 1, None, 3], "Int64"),
    "flag": pd.array([True, None, False], "boolean"),
}


def counted(values, reads):
    return DeferredArray(values.shape, values.dtype, lambda: reads.append(1) or values)


@pytest.mark.parametrize("chunks", [None, {}, "auto"])
def test_columns_stay_lazy_and_keep_their_types(open_given, chunks):
    reads = []
    columns = COLUMNS | {"text": pd.array(["é", None, "NA"], "string")}
    obs = {name: counted(values, reads) for name, values in columns.items()}
    ds = open_given(content(obs=obs, X=counted(np.ones((3, 2)), reads)), chunks=chunks)
    part = (
        xr.concat(
            [ds.isel(cell=[2, 0]), ds.isel(cell=slice(1, 2))],
            "cell",
            data_vars=list(obs),
            compat="override",
            coords="minimal",
        )
        if chunks is not None
        else ds.isel(cell=[2, 0, 1])
    )
    repr(part), part._repr_html_(), part.copy(deep=True), repr(part.X)
    assert reads == []
    for loaded in (part, part.compute()):
        for name, values in COLUMNS.items():
            pd.testing.assert_extension_array_equal(loaded[name].data, values[[2, 0, 1]])
        assert loaded.text.fillna("missing").values.tolist() == ["NA", "é", "missing"]
    assert ds.sel(cell=ds.kind == "y").cell.values.tolist() == ["c"]
    assert (ds.kind == ds.kind[2]).values.tolist() == [False, False, True]
    assert ds.sel(cell="a")["count"].item() == 2**60 + 1


@pytest.mark.parametrize(
    ("first", "second", "expected"),
    [
        (
            pd.Categorical(["b"], ["b", "a"]),
            pd.Categorical(["c"]),
            pd.Categorical(["b", "c"], ["b", "a", "c"]),
        ),
        (
            pd.Categorical(["b"], ordered=True),
            pd.Categorical(["a"], ordered=True),
            pd.Categorical(["b", "a"], ["b", "a"]),
        ),
        (pd.array([1], "Int8"), pd.array([1000], "Int64"), pd.array([1, 1000], "Int64")),
        (pd.array([None], "Int8"), np.array([1000]), np.array([np.nan, 1000], object)),
        (pd.Categorical(["b"]), ["text"], np.array(["b", "text"], object)),
    ],
)
def test_concatenation_loses_nothing(open_given, first, second, expected):
    parts = [open_given(Content(cells=1, genes=0, obs={"c": values})) for values in (first, second)]
    pd.testing.assert_series_equal(pd.Series(xr.concat(parts, "cell").c.data), pd.Series(expected))


def test_columns_can_be_aligned_and_assigned_to(open_given):
    ds = open_given(content(obs=COLUMNS | {"text": CELLS}))
    aligned = ds.reindex(cell=["c", "new"])
    assert (
        aligned.kind.isnull().values.tolist()
        == aligned.text.isnull().values.tolist()
        == [False, True]
    )
    assert aligned.kind.data.categories.tolist() == ["z", "unused", "y"]
    ds["text"][0], ds["kind"][1] = "changed", "y"
    assert ds.text.values.tolist() == ["changed", "b", "c"]
    assert ds.kind.values.tolist() == ["z", "y", "y"]


TREE = content(
    obs={"raw": [1, 2, 3], "a/b": [4, 5, 6]},
    uns={
        "title": "t",
        "nothing": None,
        "pca": {"cell": np.arange(4), "p": {"k": np.array(3)}},
        "f": pd.DataFrame({"gene": ["x"]}),
    },
    groups={"raw": lambda: Content(cells=CELLS, genes=["g", "h", "i"], X=np.ones((3, 3)))},
)


def test_groups(open_given):
    groups = open_given(TREE, xr.open_groups)
    assert set(groups) == {"/", "/raw", "/uns", "/uns/pca", "/uns/pca/p", "/uns/f"}
    for name, dataset in groups.items():
        xr.testing.assert_identical(open_given(TREE, group=name), dataset)
    assert groups["/uns"].attrs == {"title": "t", "nothing": None}
    with pytest.raises(ValueError, match=r"no single group 'cooked'.*'raw'"):
        open_given(TREE, group="cooked")


def test_datatree_renames_only_what_it_must(open_given):
    tree = open_given(TREE, xr.open_datatree)
    assert list(tree.data_vars) == ["X", "obs_raw", "a_b"]
    assert tree["raw"].X.sizes == {"cell": 3, "raw_gene": 3}
    assert tree["uns/pca"].pca_cell.values.tolist() == [0, 1, 2, 3]
    assert tree["uns/pca/p"].attrs == {"k": 3}
    assert open_given(TREE, xr.open_datatree, group="raw").X.dims == ("cell", "gene")


def test_a_node_of_a_tree_is_handed_on_with_its_own_genes(open_given):
    node = open_given(TREE, xr.open_datatree)["raw"].to_dataset()
    adata = node.cellxr.to_anndata()
    assert (adata.X.shape, list(adata.var_names), list(adata.obsm)) == ((3, 3), list("ghi"), [])


def test_several_datasets_without_a_main_one(open_given):
    several = {"mouse": content(), "human": lambda: content(genes=["G", "H"])}
    with pytest.raises(ValueError, match=r"2 datasets.*'mouse', 'human'"):
        open_given(several)
    assert open_given(several, group="human").gene.values.tolist() == ["G", "H"]
    assert set(open_given(several, xr.open_datatree).children) == {"mouse", "human"}
    for group in (None, "only"):
        assert open_given({"only": content()}, group=group).X.shape == (3, 2)
