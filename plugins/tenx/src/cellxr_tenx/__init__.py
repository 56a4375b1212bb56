"""10x HDF5 and MatrixMarket for cellxr."""
