"""Not taken from the metadata, since the distribution is either `cellxr` or `cellxr-core`."""

VERSION = "0.1.0"
