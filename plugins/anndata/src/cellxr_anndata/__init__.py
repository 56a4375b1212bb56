"""AnnData (.h5ad and Zarr) for cellxr."""
