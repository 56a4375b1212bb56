"""BPCells matrices, beside the Python reader of BPCells, which installs on Python 3.11."""
