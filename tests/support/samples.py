"""A small synthetic source of every format, by engine name."""

from support import (
    anndata_samples,
    bpcells_samples,
    csv_samples,
    hca_samples,
    kana_samples,
    korg_samples,
    loom_samples,
    mudata_samples,
    rds_samples,
    seurat_samples,
    tenx_samples,
)

COUNTS = kana_samples.COUNTS
SAMPLES = {
    "anndata": lambda folder: anndata_samples.write_h5ad(folder / "a.h5ad", compression="gzip"),
    "anndata zarr": lambda folder: anndata_samples.write_zarr(folder / "a.zarr", sharded=True),
    "bpcells": bpcells_samples.write_sample,
    "csv": lambda folder: csv_samples.write_table(folder / "a.csv"),
    "h5seurat": lambda folder: seurat_samples.write_h5seurat(folder / "a.h5seurat", COUNTS),
    "hca-zarr": hca_samples.write_sample,
    "kana": lambda folder: kana_samples.write_kana(folder / "a.kana", COUNTS),
    "korg": korg_samples.write_sample,
    "loom": loom_samples.write_sample,
    "mtx": lambda folder: tenx_samples.write_mtx(folder / "mtx", suffix=""),
    "mudata": mudata_samples.write_sample,
    "rds seurat": lambda folder: seurat_samples.write_seurat(
        folder / "a.rds", COUNTS, compress=False
    ),
    "rds": lambda folder: rds_samples.write_rds(folder / "a.rds", COUNTS, compress=False),
    "tenx-h5": tenx_samples.write_h5_sample,
}
