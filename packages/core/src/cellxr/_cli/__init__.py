"""The `cellxr` command."""

from __future__ import annotations

import os
import sys
import warnings
from collections.abc import Sequence

from cellxr._base.errors import CellxrError, CellxrWarning, UsageError, printable, redact
from cellxr._base.settings import set_options
from cellxr._base.spelling import command_line
from cellxr._cli.parser import build_parser

OK, BAD_DATA, WRONG_USAGE, INTERRUPTED = 0, 1, 2, 130


def main(argv: Sequence[str] | None = None) -> int:
    arguments = build_parser().parse_args(argv)
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="backslashreplace")  # labels may not fit the locale
    settings = {"progress": sys.stderr.isatty(), **dict(getattr(arguments, "set", []))}
    if getattr(arguments, "progress", None) is not None:
        settings["progress"] = arguments.progress
    try:
        with warnings.catch_warnings(), set_options(**settings), command_line():
            warnings.simplefilter("default", CellxrWarning)
            warnings.showwarning = lambda message, *_, **__: _complain("warning", message)
            succeeded = arguments.run(arguments)
            sys.stdout.flush()
            return OK if succeeded else BAD_DATA
    except KeyboardInterrupt:
        _complain("error", "interrupted")
        return INTERRUPTED
    except BrokenPipeError:  # as in `cellxr info ... | head`
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return BAD_DATA
    except (CellxrError, OSError) as error:
        _complain("error", error)
        return WRONG_USAGE if isinstance(error, UsageError) else BAD_DATA
    except Exception as error:
        if os.environ.get("CELLXR_TRACEBACK"):
            raise
        _complain("error", f"{type(error).__name__}: {error}. CELLXR_TRACEBACK=1 shows where.")
        return BAD_DATA


def _complain(kind: str, message: object) -> None:
    print(f"cellxr: {kind}: {printable(redact(str(message)))}", file=sys.stderr)
