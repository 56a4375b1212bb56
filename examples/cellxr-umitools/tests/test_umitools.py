import io

import cellxr
import cellxr_umitools
import pytest
from cellxr.plugin import register_plugin, unregister_plugin


@pytest.fixture(autouse=True)
def _plugin():
    register_plugin(cellxr_umitools)
    yield
    unregister_plugin(cellxr_umitools)


def read(text):
    return cellxr.open_dataset(io.BytesIO(text.replace(" ", "\t").encode()))


@pytest.mark.parametrize(
    "text", ["gene cell count\nA x 4\nB y 7\nB x 1\n", "cell gene count\nx A 4\ny B 7\nx B 1\n"]
)
def test_pairs_with_no_line_are_zero(text):
    ds = read(text)
    assert ds.X.sel(cell=["x", "y"], gene=["A", "B"]).values.tolist() == [[4, 1], [0, 7]]


@pytest.mark.parametrize("line", ["B y", "B y many"])
def test_a_bad_line_is_named(line):
    with pytest.raises(cellxr.FormatError, match="line 3"):
        read(f"gene cell count\nA x 4\n{line}\n")
