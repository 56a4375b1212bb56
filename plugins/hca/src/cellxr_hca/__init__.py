"""Human Cell Atlas Zarr for cellxr."""
