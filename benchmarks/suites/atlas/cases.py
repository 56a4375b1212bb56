"""What is measured, and each measurement's targets."""

from dataclasses import replace

from benchmarks.case import MB, Case, at_large_size
from benchmarks.suites.atlas import inputs

INPUTS = {"atlas.h5ad": inputs.atlas, "small-atlas.h5ad": inputs.small_atlas, "study": inputs.study}


def _opening(where: str) -> list[Case]:
    remote = where == "Remote"
    small = Case(
        f"open-50k-{where.lower()}",
        f"{where} h5ad of 50,000 cells: open",
        *("shape", "small-atlas.h5ad", None),
        remote=remote,
    )
    large = replace(
        small,
        name=f"open-2m-{where.lower()}",
        title=f"{where} h5ad of 2,000,000 cells: open",
        file="atlas.h5ad",
        within=(small.name, 1.5),
    )
    return [small, large]


# fmt: off
_JOIN = Case(
    "join", "20 gzip h5ad joined into one", "join", "study", "`anndata.concat`, `write_h5ad`",
    min_speedup=3, max_memory=400 * MB,
)
_STREAMED = [
    Case(
        "lazy-sum", 'Local h5ad, gzip: `X.sum("gene")`', "lazy_sum", "gzip.h5ad",
        "`read_h5ad`, scipy", tolerance=1e-5, max_memory=300 * MB,
    ),
    Case(
        "lazy-var", 'Local h5ad, gzip: `X.var("cell")`', "lazy_variance", "gzip.h5ad",
        "`read_h5ad`, scipy", tolerance=1e-4, max_memory=300 * MB,
    ),
    Case(
        "normalized-means", "Local h5ad, gzip: `normalize()`, `aggregate()`", "normalized_means",
        "gzip.h5ad", "`read_h5ad`, scanpy", tolerance=1e-4, max_memory=300 * MB,
    ),
]

CASES = [
    Case(
        "donor", "Remote h5ad of 2,000,000 cells: open, read one donor", "donor", "atlas.h5ad",
        "h5py, `sparse_dataset`", remote=True, min_speedup=1.2, max_bytes=lambda _: 12 * MB,
    ),
    *_opening("Local"),
    *_opening("Remote"),
    Case("labels", "Local h5ad: all 2,000,000 labels", "labels", "atlas.h5ad", "`read_elem`"),
    _JOIN,
    replace(
        _JOIN, name="join-on-disk", title="20 gzip h5ad joined into one, uncompressed",
        task="join_plain", peer="`concat_on_disk`", min_speedup=None,
    ),
    Case("open-sample", "One such file on S3: open", "open_sample", "study", None, remote=True),
    Case(
        "open-study", "20 files on S3: open with `concat`", "open_study", "study", None,
        remote=True, within=("open-sample", 6),
    ),
    Case(
        "study-cells", "20 files on S3, once open: 200 random cells", "study_cells", "study", None,
        remote=True, preloaded=True, max_bytes=lambda _: 30 * MB,
    ),
    *_STREAMED,
    replace(
        at_large_size(_JOIN), title="200 gzip h5ad joined into one", peer=None,
        peer_task="join_totals", min_speedup=None,
    ),
    *(at_large_size(case, peer=None, max_memory=500 * MB) for case in _STREAMED),
]
# fmt: on
