"""The contract between the core and a writer."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal, Protocol

from cellxr._array.array import Array
from cellxr._array.values import Values
from cellxr._model.content import Content

Layout = Literal["cell", "gene"]


class Output(Protocol):
    """Where and how a writer writes. The core publishes `path` once `Writer.write` returns."""

    #: The local file or folder to create, wherever the target is.
    path: Path
    #: An empty local folder for temporary files.
    scratch: Path
    #: One of the writer's `layouts`, or None to follow the source.
    layout: Layout | None
    #: One of the writer's `compressions`.
    compression: str
    #: The name of the format that the data was read from, if that is known.
    source_format: str | None

    def blocks(self, array: Array, axis: int = 0, *, sparse: bool = False) -> Iterator[Values]:
        """Consecutive slices along `axis`, in bounded memory however the array is stored.

        Those of a sparse matrix, or with `sparse` of any matrix of numbers, are scipy arrays with
        sorted indices: CSR for axis 0 and CSC for axis 1. An empty axis gives no slices.
        """

    def warn(self, element: str, message: str) -> None:
        """Tell the user that the target cannot hold `element` as it is."""


class Writer(ABC):
    """Writes one format. The core stages, checks and publishes the target."""

    #: What `to=` takes.
    name: str
    #: One line for the user.
    description: str = ""
    #: The endings of a target's name that choose this writer.
    suffixes: tuple[str, ...] = ()
    #: What `compression=` takes. The first is the default.
    compressions: tuple[str, ...] = ("none",)
    #: What `layout=` takes.
    layouts: tuple[Layout, ...] = ()
    #: For a format that is a folder: the files at its top, any of which shows that it is one.
    #: They are published last, and no folder without one is ever replaced.
    markers: tuple[str, ...] = ()
    #: For a folder of loose files, beside which users keep their own: all that it writes. Such a
    #: folder never chooses this writer, and is replaced only if it holds nothing else.
    files: tuple[str, ...] = ()

    @abstractmethod
    def write(self, content: Content, output: Output) -> None:
        """Create `output.path`, or raise `CellxrError`.

        The labels are NumPy arrays, `X` is an `Array` or None, and the slots are dicts of `Array`
        (or of dicts, for tables). `uns` (which includes `attrs`) and each group are functions.
        """

    def name_in_folder(self, present: Sequence[str], inputs: Sequence[str]) -> str | None:
        """The file's name when the target is a folder, if the format has a rule for that.

        `present` are the names in that folder, and `inputs` those of the source's files.
        """
        return None
