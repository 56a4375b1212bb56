"""Messages name an argument as the user types it: a keyword in Python, a flag in a shell."""

from __future__ import annotations

import shlex
from collections.abc import Iterator
from contextlib import contextmanager

#: Any other keyword is given to the command line as ``--option name=value``.
_FLAGS = {
    "compression": "--compression",
    "engine": "--format",
    "format": "--format",
    "group": "--group",
    "join": "--join",
    "label": "--label",
    "layer": "--layer",
    "layout": "--layout",
    "to": "--to",
}
_on_command_line = False


@contextmanager
def command_line() -> Iterator[None]:
    """Make the messages of all threads name flags inside the block."""
    global _on_command_line
    before, _on_command_line = _on_command_line, True
    try:
        yield
    finally:
        _on_command_line = before


def keyword(name: str, value: object = ..., *, quote: str = '"') -> str:
    """A keyword argument as the user would type it, for the text of a remedy or warning.

    ``keyword("group", "raw")`` is ``group="raw"`` in Python and ``--group raw`` under the `cellxr`
    command. A format's own ``keyword("header")`` is ``header=`` or ``--option header=``.
    Call it when the message is made, not on import.

    Args:
        name: The keyword.
        value: The value to suggest, if there is one.
        quote: What Python's spelling puts around a value that is text.
    """
    text = "" if value is ... else str(value)
    if not _on_command_line:
        return f"{name}={quote}{text}{quote}" if isinstance(value, str) else f"{name}={text}"
    text = text and shlex.quote(text)
    return f"{_FLAGS[name]} {text}".rstrip() if name in _FLAGS else f"--option {name}={text}"


def spelled(in_python: str, on_command_line: str) -> str:
    """For the few arguments whose two spellings `keyword` cannot derive from each other."""
    return on_command_line if _on_command_line else in_python


def storage_options_name() -> str:
    return spelled("storage_options", "--storage-option")


def target_options_name() -> str:
    return spelled("target_options", "--target-option")
