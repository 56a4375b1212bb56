"""The contract between the core and a format."""

from __future__ import annotations

import inspect
from abc import ABC, abstractmethod
from collections.abc import Callable, Collection, Mapping
from typing import Any

from cellxr._base.errors import UsageError
from cellxr._base.report import Report
from cellxr._model.content import Contents
from cellxr._source.source import Source

_STORAGE = "storage_options"


class Format(ABC):
    """Decodes one format. It keeps no state, and is pickled with the datasets that it opens."""

    #: What `format=` takes, and by convention the `engine=` name.
    name: str
    #: One line for `cellxr formats`.
    description: str = ""
    #: Of the formats that recognise a source the highest wins, and then the first by name.
    priority: int = 0

    @abstractmethod
    def recognise(self, source: Source) -> bool:
        """Whether `source` is in this format, judged cheaply and by content.

        A folder is claimed only if it is itself the dataset; the core searches those below it.
        """

    @abstractmethod
    def open(self, source: Source) -> Contents:
        """Describe the dataset, or several by name, without reading matrix values.

        Further keyword-only arguments with defaults become the format's own options.
        One called `storage_options` gets the user's, for sources that this one links to.
        """

    def gives_way(self, source: Source) -> bool:
        """Whether this dataset is its folder's default only if the folder holds no other.

        A format says so when it is new, so that folders with its files open as they did before.
        """
        return False

    def own_files(self, source: Source) -> Collection[str] | None:
        """The names in a claimed folder that belong to its datasets. None means all of them.

        A format of loose files lists them, and the core searches the rest for other datasets.
        """
        return None

    def companions(self, source: Source) -> Collection[str]:
        """The names in `source.parent` that describe this dataset, such as its cells' positions.

        They are not listed as datasets, and their folder stands for this one in `group=`.
        """
        return ()

    def validate(self, source: Source, report: Report, **options: Any) -> None:
        """Add what is wrong with `source` to `report`. By default, open it and read everything."""
        from cellxr._model.checking import check_contents
        from cellxr._model.elements import opening

        with opening(source.label):
            contents = self.open(source, **options)
        check_contents(contents, source, report)


def keywords_of(function: Callable[..., Any]) -> list[str]:
    parameters = inspect.signature(function).parameters.values()
    return [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != _STORAGE]


def with_storage_options(
    format: Format, options: Mapping[str, Any], storage_options: Mapping[str, Any] | None
) -> Mapping[str, Any]:
    is_wanted = storage_options and _STORAGE in inspect.signature(format.open).parameters
    return {**options, _STORAGE: storage_options} if is_wanted else options


class UnknownKeywordError(UsageError, TypeError):
    pass


def check_options(format: Format, options: Mapping[str, Any]) -> None:
    known = keywords_of(format.open)
    if unknown := [name for name in options if name not in (*known, _STORAGE)]:
        accepted = ", ".join([*known, "storage_options", "group", "gene_index", "sparse"])
        problem = f"the {format.name} format has no keyword {unknown[0]!r}"
        raise UnknownKeywordError(problem, remedy=f"It takes {accepted}.")
