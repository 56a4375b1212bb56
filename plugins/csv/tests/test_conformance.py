from cellxr.testing import FormatSuite, Sample
from support.csv_samples import barcodes, counts, write_table


class TestTable(FormatSuite):
    format = "csv"
    can_seek = False

    def write_sample(self, folder):
        matrix = counts(60, 4400, 0.45, 10**9)
        path = write_table(folder / "counts.tsv.gz", matrix, sep="\t")
        return Sample(path, matrix, cells=barcodes(60))
