"""Loom for cellxr."""
