"""A plugin that was written for the first release works as it did, and keeps its files."""

import gzip
import io

import cellxr
import cellxr_table
import pytest
from cellxr.plugin import register_plugin, unregister_plugin
from support.csv_samples import barcodes, write_merscope

TABLE = "gene,c1,c2\nCD19,0,4\nCD3E,7,0\n"


@pytest.fixture(autouse=True)
def _plugin():
    register_plugin(cellxr_table)
    yield
    unregister_plugin(cellxr_table)


@pytest.mark.parametrize(
    "data", [gzip.compress(TABLE.encode()), TABLE.encode("utf-16")], ids=["gzip", "utf-16"]
)
def test_it_goes_before_the_csv_format(data):
    for asked, found in [(None, "table"), ("table", "table"), ("csv", "csv")]:
        ds = cellxr.open_dataset(io.BytesIO(data), asked)
        assert (ds.encoding["format"], ds.X.values.tolist()) == (found, [[0, 7], [4, 0]])


@pytest.mark.filterwarnings("ignore::cellxr.CellxrWarning")
def test_a_folder_opens_as_it_did(tmp_path):
    (write_merscope(tmp_path) / "only_csv_reads.txt").write_text("A title\n" + TABLE)
    ds = cellxr.open_dataset(tmp_path)
    assert (ds.encoding["format"], ds.sizes["gene"]) == ("table", 30)


def test_it_can_be_asked_for_a_file_that_only_csv_recognises():
    text = "cell,A,B\n" + "".join(f"{barcode},1,{n}\n" for n, barcode in enumerate(barcodes(3)))
    ds = cellxr.open_dataset(io.BytesIO(text.encode()), "table", cells_in_rows=True)
    assert ds.X.sel(gene="B").values.tolist() == [0, 1, 2]
