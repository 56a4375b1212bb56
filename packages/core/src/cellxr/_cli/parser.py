"""Commands and flags."""

from __future__ import annotations

import argparse
import json
import re
from collections.abc import Callable
from typing import Any, NoReturn

import cellxr
from cellxr._base.errors import printable, redact
from cellxr._cli import commands, convert, info, obs, qc
from cellxr._cli.conditions import Condition

#: The values of these options stay text, even if they are all digits.
_ALWAYS_TEXT = re.compile("(key|secret|token|password|name|id)$")


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        # argparse quotes what it did not expect, which may be a key or a signed URL.
        super().error(printable(re.sub(r"(?<==)\S+", "...", redact(message))))


def _pair(text: str) -> tuple[str, Any]:
    key, equals, value = text.partition("=")
    if not key or not equals:
        raise argparse.ArgumentTypeError("write it as KEY=VALUE")
    if value.lower() in ("true", "false"):
        return key, value.lower() == "true"
    try:
        return key, value if _ALWAYS_TEXT.search(key) else json.loads(value)
    except ValueError:
        return key, value


def _add_pairs(parser: Any, flag: str, help: str) -> None:
    parser.add_argument(
        flag, type=_pair, action="append", default=[], metavar="KEY=VALUE", help=help
    )


def _condition(text: str) -> Condition:
    try:
        return Condition.parse(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _add_source(parser: argparse.ArgumentParser, *, several: bool) -> None:
    if several:
        help = "files, folders or globs, or one archive of several samples: paths or URLs"
        parser.add_argument("sources", metavar="SRC", nargs="+", help=help)
    else:
        help = "a file, folder or archive: a path or a URL"
        parser.add_argument("source", metavar="SRC", help=help)
    reading = parser.add_argument_group("reading the source")
    reading.add_argument(
        "--format", "--engine", metavar="NAME", help="its format (default: told by content)"
    )
    reading.add_argument("--group", metavar="NAME", help="which dataset, if it holds several")
    _add_pairs(reading, "--option", "a keyword of the format, such as linked_files=FOLDER")
    reading.add_argument(
        "--anon", action="store_true", help="read a public bucket, with no credentials"
    )
    _add_pairs(
        reading,
        "--storage-option",
        "an option for fsspec, such as endpoint_url=URL or profile=NAME",
    )
    _add_pairs(reading, "--set", "a setting, such as concurrency=128 or timeout=60")
    reading.add_argument(
        "--progress",
        action=argparse.BooleanOptionalAction,
        help="show a bar for long reads (default: on a terminal)",
    )


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="cellxr",
        description="Inspect, check, convert and join single-cell count matrices, local or remote.",
        epilog="Exit status: 0 for success, 1 for bad or unreachable data, 2 for wrong usage.",
    )
    parser.add_argument("--version", action="version", version=f"cellxr {cellxr.__version__}")
    subparsers = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)

    def command(name: str, run: Callable[[Any], bool], summary: str, operands: str) -> Any:
        description, usage = f"{summary[0].upper()}{summary[1:]}.", f"%(prog)s {operands}[options]"
        sub = subparsers.add_parser(
            name, help=summary, description=description, usage=usage, allow_abbrev=False
        )
        sub.set_defaults(run=run)
        sub.add_argument("--json", action="store_true", help="report as JSON")
        if operands:
            _add_source(sub, several="..." in operands)
        return sub

    command("info", info.run, "show what a source holds, without reading its matrices", "SRC ")
    command(
        "validate",
        commands.validate,
        "read all of a source and check it against its format",
        "SRC ",
    )
    _add_qc(command("qc", qc.run, "compute quality metrics in one pass over the matrix", "SRC "))
    _add_obs(command("obs", obs.run, "write the per-cell variables as CSV or TSV", "SRC "))
    _add_convert(command("convert", convert.run, "write a source in another format", "SRC DST "))
    _add_concat(
        command("concat", convert.concat, "join the cells of several samples", "SRC... DST ")
    )
    command("formats", commands.formats, "list the formats, and any plugin that failed to load", "")
    return parser


def _add_selection(parser: argparse.ArgumentParser, genes: str = "keep these genes") -> None:
    selecting = parser.add_argument_group("selecting")
    selecting.add_argument(
        "--where",
        type=_condition,
        action="append",
        default=[],
        metavar="CONDITION",
        help="keep what meets it, such as 'cell_type=B cell' or 'total_counts>=500'; also !=, <, "
        "<= and >. All must hold, but several = on one column are alternatives",
    )
    _add_genes(
        selecting,
        "--genes",
        f"{genes}: names or ids as A,B, a pattern such as 'RPL*', a file of them, or a boolean "
        "per-gene variable",
    )


def _add_genes(parser: Any, flag: str, help: str) -> None:
    parser.add_argument(flag, action="append", default=[], metavar="GENES", help=help)


def _add_qc(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--out", metavar="FILE", help="write the per-cell table (.csv or .tsv)")
    parser.add_argument(
        "--plot", metavar="FILE", help="draw the barcode ranks and distributions (.png, .pdf, .svg)"
    )
    parser.add_argument(
        "--layer", metavar="NAME", default="X", help="the matrix of counts (default: X)"
    )
    _add_genes(
        parser, "--mito", "the mitochondrial genes, as for --genes (default: MT-*, any case)"
    )
    _add_selection(parser)


def _add_obs(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--columns", action="append", default=[], metavar="A,B", help="only these (default: all)"
    )
    parser.add_argument(
        "--out", metavar="FILE", help="write to a .csv or .tsv file (default: standard output)"
    )
    parser.add_argument("--tsv", action="store_true", help="separate by tabs, not by commas")
    parser.add_argument(
        "--verbatim",
        action="store_true",
        help="put no apostrophe before text that a spreadsheet would run as a formula",
    )
    parser.add_argument(
        "--layer", metavar="NAME", default="X", help="the matrix of counts (default: X)"
    )
    _add_selection(parser, "add a column of counts for each of these genes")


def _add_concat(parser: argparse.ArgumentParser) -> None:
    _add_convert(parser)
    parser.add_argument(
        "--join",
        choices=["outer", "inner"],
        default="outer",
        help="keep the genes of any sample, as zero in the others (default), or only shared ones",
    )
    parser.add_argument(
        "--label",
        metavar="NAME",
        default="sample",
        help="the new column that names each cell's sample (default: sample)",
    )


def _add_convert(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "target", metavar="DST", help="a path or URL, such as NAME.h5ad or NAME.zarr"
    )
    parser.add_argument(
        "--to", metavar="NAME", help="a writer of `cellxr formats` (default: told by DST)"
    )
    parser.add_argument(
        "--layout", choices=["cell", "gene"], help="the axis that will be fast to read by"
    )
    parser.add_argument(
        "--compression", metavar="NAME", help="such as gzip or none (default: the writer's own)"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="replace DST, once the new one is complete"
    )
    _add_pairs(parser, "--target-option", "an fsspec option for DST (default: those of SRC)")
    _add_selection(parser)
