"""The contract between the core and a writer."""

from __future__ import annotations


class Writer:
    """Writes one format."""

    name: str
    description: str = ""
