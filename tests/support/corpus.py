"""Files from the real writers, with what each must open as. They are not part of the project."""

import json
import os
from dataclasses import dataclass, field
from pathlib import Path

from support.installs import PROJECT

CORPUS = Path(os.environ.get("CELLXR_CORPUS", PROJECT.parent / "shared" / "corpus"))


@dataclass(frozen=True)
class Case:
    path: str
    engine: str
    options: dict
    shape: list
    cell_sums: list | None = None
    gene_sums: list | None = None
    starts_with: dict = field(default_factory=dict)

    @property
    def source(self):
        return CORPUS / self.path

    @property
    def id(self):
        """Such as `anndata-ad013.h5ad-raw`, so that `-k` selects an engine or a file."""
        name = self.path.partition("/")[2]
        return "-".join([self.engine, name, *(Path(str(v)).name for v in self.options.values())])

    def keywords(self, locate=str):
        """The keywords that open this case; `locate` gives the address of a linked folder."""
        return {
            name: locate(CORPUS / value) if name == "linked_files" else value
            for name, value in self.options.items()
        }


def load_cases():
    """Every case, or none where the corpus is absent."""
    listing = CORPUS / "cases.json"
    if not listing.exists():
        return []
    return [Case(**entry) for entry in json.loads(listing.read_text(encoding="utf-8"))]
