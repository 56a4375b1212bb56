"""MatrixMarket files with their label files."""
