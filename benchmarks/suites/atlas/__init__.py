"""Millions of cells, many files, and passes that stream."""
