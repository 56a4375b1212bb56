"""What a file says about its inputs, whichever version wrote it."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from cellxr.plugin import Source

from cellxr_kana._state import State

MODALITIES = ("RNA", "ADT", "CRISPR")
#: The writer's names for the files of a MatrixMarket input, and the specification's.
WRITER_TYPES = {"mtx": "matrix", "genes": "features", "annotations": "cells", "annotation": "cells"}


@dataclass
class InputFile:
    #: Where it is described, for messages.
    element: str
    type: str
    name: str
    id: str | None = None
    #: Its offset and size, if it is embedded.
    span: tuple[int, int] | None = None
    #: None for a linked file that has not been found.
    open: Callable[[], Source] | None = None

    @property
    def role(self) -> str:
        return WRITER_TYPES.get(self.type, self.type)


@dataclass
class Input:
    element: str
    name: str
    format: str
    files: list[InputFile]
    #: None where the file predates options: kana then guessed.
    options: dict[str, Any] | None = None


@dataclass
class Subset:
    element: str
    indices: np.ndarray | None = None
    field: str | None = None
    values: list[Any] | None = None
    ranges: np.ndarray | None = None


@dataclass
class Stored:
    """What a binary file recorded of the dataset that kana loaded."""

    state: State
    version: int
    #: The bytes that follow the state.
    payload_size: int
    num_cells: int
    num_blocks: int | None
    #: Rows of the first input, by modality, and where they are stored.
    identities: dict[str, np.ndarray]
    identities_element: str
    names: dict[str, np.ndarray]
    #: Before format 2.0, features of every type were analysed as RNA.
    has_modalities: bool


@dataclass
class Analysis:
    label: str
    #: In the file's order.
    inputs: list[Input]
    block_factor: str | None
    subset: Subset | None
    #: None for a parameter zip, which has no results.
    stored: Stored | None = None
    #: Which of the rows that share an id stands for it when inputs are intersected.
    first_duplicate_wins: bool = False
    attrs: dict[str, Any] = field(default_factory=dict)
    parameters: Any = field(default_factory=dict)

    @property
    def files(self) -> list[InputFile]:
        return [file for given in self.inputs for file in given.files]

    @property
    def sorted_inputs(self) -> list[Input]:
        """In the order of concatenation: by name, as JavaScript sorts."""
        return sorted(self.inputs, key=lambda i: i.name.encode("utf-16-be", "surrogatepass"))
