"""Measures cellxr against its peers on synthetic data: `nox -s bench`."""
