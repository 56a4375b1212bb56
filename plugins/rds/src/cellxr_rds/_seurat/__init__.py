"""Seurat objects: `from_rds` and `from_hdf5` fill in `model`, and `mapping` makes datasets."""
