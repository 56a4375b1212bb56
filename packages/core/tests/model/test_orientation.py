"""The rule that tells cells from genes."""

import numpy as np
import pytest
from cellxr import CellxrWarning
from cellxr.plugin import Array, UsageError, label_kind, orient

pytestmark = pytest.mark.filterwarnings("error")

BARCODES = ["AAACCTGAGAAACCAT-1", "AAACCTGAGAAACCGC-1", "AAACCTGAGAAACCTA-1"]
IDS = ["ENSG00000243485", "ENSMUSG00000051951.5"]


@pytest.mark.parametrize(
    ("labels", "title", "kind"),
    [
        (BARCODES, None, "cell"),
        (BARCODES, "gene", "cell"),
        (["pbmc_AAACCTGAGAAA", "r1.GGCCGCAGTCCG.1"], None, "cell"),
        (["SRR1234567", "GSM2230757_a"], None, "cell"),
        (["a", "b"], "Cell ID", "cell"),
        (IDS, None, "gene"),
        (["0610005C13Rik", "0610007P14Rik", "Foo"], None, "gene"),
        (["CD3E", "MS4A1", "XYZ"], None, "gene"),
        (["chr1:100-200", "chr2-5-9"], None, "gene"),
        (["MOUSE_ACTB", "hg19_MT-CO1", "HUMAN_CCL2"], None, "gene"),
        (["Krt5_cell1", "Krt5_cell2", "col1", "col2", "MT-1", "MT-2"], None, None),
        (["a", "b"], "GENE", "gene"),
        (["A1", "A2", "B1", "C12"], None, None),
        (["GATA", "CAT", "TAT"], "", None),
        ([1, 2, 3], "general", None),
        ([], None, None),
        (None, None, None),
    ],
)
def test_what_labels_look_like(labels, title, kind):
    assert label_kind(labels, title) == kind


def test_each_kind_of_evidence_overrules_the_next():
    evidence = [
        ("cells_in_rows", {"cells_in_rows": False}, False),
        ("lengths", {"n_cells": 2}, True),
        ("writer", {"writer": False}, False),
        ("labels", {"column_labels": IDS}, True),
    ]
    for start, (name, _, cells_in_rows) in enumerate(evidence):
        known = {key: value for _, given, _ in evidence[start:] for key, value in given.items()}
        choice = orient("f", (2, 3), **known)
        assert (choice.evidence, choice.cells_in_rows) == (name, cells_in_rows)


@pytest.mark.parametrize("habit", [False, True])
@pytest.mark.parametrize(
    "known",
    [{}, {"n_cells": 3, "n_genes": 3}, {"n_cells": 9}, {"row_labels": IDS, "column_labels": IDS}],
)
def test_a_guess_warns(known, habit):
    with pytest.warns(CellxrWarning, match=f"f: X: .*cells_in_rows={not habit} if that is wrong"):
        choice = orient("f", (3, 3), habit=habit, element="X", **known)
    assert choice.cells_in_rows is habit
    assert choice.cells_and_genes("rows", "columns")[0] in choice.attrs["orientation"]


def test_labels_overrule_a_title():
    assert not orient("f", (2, 3), row_title="cell", column_labels=BARCODES).cells_in_rows


def test_only_a_sample_of_lazy_labels_is_read():
    class Labels(Array):
        shape, dtype, n_read = (10**7,), np.dtype(object), 0

        def read(self, selection):
            Labels.n_read += selection[0].size
            return np.full(selection[0].size, BARCODES[0], object)

    assert orient("f", (10**7, 5), row_labels=Labels()).cells_in_rows
    assert 0 < Labels.n_read <= 200


def test_a_bad_keyword():
    with pytest.raises(UsageError, match="cells_in_rows cannot be 'no'"):
        orient("f", (2, 3), cells_in_rows="no")
