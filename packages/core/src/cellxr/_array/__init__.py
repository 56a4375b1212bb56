"""Lazy arrays: the expression tree, and the executor that reads it block by block."""
