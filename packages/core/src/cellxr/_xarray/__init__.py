"""The adapter from the data model to xarray."""
