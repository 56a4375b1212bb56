"""Cell Ranger's HDF5 matrices."""
