"""One file of each format: selections, whole reads, passes and arithmetic in memory."""
