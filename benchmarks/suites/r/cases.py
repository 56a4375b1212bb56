"""What is measured, and each measurement's targets."""

from benchmarks.case import MB, Case, at_large_size
from benchmarks.suites.r import writers

INPUTS = {"seurat.rds": writers.gzip_rds, "seurat-plain.rds": writers.plain_rds}

# fmt: off
# No Python reader opens these, so the right values come from the same data in an h5ad file.
_QC = Case(
    "rds-qc", "Seurat RDS, gzip: `qc()`",
    "qc", "seurat.rds", None, "rds", peer_file="plain.h5ad", max_memory=400 * MB,
)

CASES = [
    Case(
        "rds-cells", "Seurat RDS, gzip: open and read 200 random cells",
        "some_cells", "seurat.rds", None, "rds",
        peer_file="plain.h5ad", limit=("`gzip -dc`", "unpack"), max_over_limit=0.5,
    ),
    Case(
        "rds-cells-remote", "Remote Seurat RDS, uncompressed: open and read 200 random cells",
        "some_cells", "seurat-plain.rds", None, "rds",
        peer_file="plain.h5ad", remote=True, max_bytes=lambda _: 40 * MB,
    ),
    _QC,
    at_large_size(_QC),
]
# fmt: on
