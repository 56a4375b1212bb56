"""Text of any size, a row or a block of lines at a time."""

from __future__ import annotations

import codecs
import csv
import io
from collections.abc import Iterator
from itertools import chain, islice

import numpy as np

from cellxr._base.errors import FormatError, UsageError
from cellxr._base.spelling import keyword
from cellxr._source.file import File
from cellxr._source.non_data import refuse_non_data
from cellxr._storage.text import SAMPLE_LENGTH, SEPARATOR_HINT, detect_encoding, detect_separator

#: Long enough for a header line of ten million barcodes.
MAX_LINE_LENGTH = 1 << 28
#: A parser needs many times the memory of the text that it is given.
BLOCK_BYTES = 1 << 20

# Bytes that cannot be decoded become NUL, so that the line at fault can be named.
codecs.register_error("cellxr-nul", lambda error: ("\0", error.end))  # type: ignore[attr-defined]


def stream_rows(
    file: File, separator: str | None = None, encoding: str | None = None
) -> Iterator[tuple[int, list[str]]]:
    """The line number and fields of each row, as `read_rows` finds them, in bounded memory.

    Rows with nothing in them are left out, and bare spaces separate if nothing else does and the
    lines agree on two or more. `encoding` names a code page, such as "cp1252".
    """
    if separator is not None and len(separator) != 1:
        raise UsageError(f"the separator must be one character, not {separator!r}")
    lines = _lines(file, encoding)
    first = list(islice(lines, 4))
    if first and (hint := SEPARATOR_HINT.match(f"{first[0][1]}\n")):
        separator, first = separator or hint[1], first[1:]
    length = sum(len(line) for _, line in first)
    while length < SAMPLE_LENGTH and (following := next(lines, None)):
        first.append(following)
        length += len(following[1]) + 1
    separator = separator or _separator_of_lines([line for _, line in first])
    lines = chain(first, lines)
    for number, line in lines:
        try:
            fields = _quoted(line, lines, separator) if '"' in line else line.split(separator)
        except csv.Error as error:
            raise FormatError(
                f"line {number:,} has a quote out of place ({error})",
                file=file.label,
                remedy="Close the quote, or put the whole field in quotes and double those inside.",
            ) from None
        if any(map(str.strip, fields)):
            yield number, fields


def _separator_of_lines(lines: list[str]) -> str:
    separator = detect_separator("\n".join(lines))
    spaces = {line.count(" ") for line in lines[1:] if line}
    is_spaced = len(spaces) == 1 and min(spaces) > 1  # as R writes with quote=FALSE
    return " " if is_spaced and not any(separator in line for line in lines) else separator


def _quoted(line: str, rest: Iterator[tuple[int, str]], separator: str) -> list[str]:
    """A field in quotes may go on over the next lines."""
    lines = (f"{text}\n" for _, text in chain([(0, line)], rest))
    return next(csv.reader(lines, delimiter=separator, strict=True, skipinitialspace=True))


def _lines(file: File, encoding: str | None) -> Iterator[tuple[int, str]]:
    for number, block in stream_text(file, encoding):
        yield from enumerate(block[:-1].decode().split("\n"), number)


def stream_text(file: File, encoding: str | None = None) -> Iterator[tuple[int, bytes]]:
    """Blocks of whole lines, each with the number of its first line, for a parser of your own.

    Whatever the file's compression, encoding and line ends, a block is UTF-8 and each of its lines
    ends in a line feed. `encoding` names a code page, such as "cp1252".
    """
    file = file.decompressed()
    if head := file.head(512):
        refuse_non_data(file)
    encoding = encoding or detect_encoding(head)
    try:
        b" ".decode(encoding, "ignore")
    except (LookupError, TypeError):
        raise UsageError(f"there is no text encoding {encoding!r}") from None

    def refuse_nul(text: bytes) -> None:
        if (position := text.find(0)) >= 0:
            line = number + text.count(b"\n", 0, position)
            near = text[max(0, position - 12) : position + 12].decode(errors="ignore")
            near = near.replace("\0", "?")
            raise FormatError(
                f"line {line:,} is not {encoding.upper()} text (near {near!r})",
                file=file.label,
                remedy="Save it as UTF-8, or name its encoding, "
                f"as in {keyword('encoding', 'cp1252')}.",
            )

    number, pending = 1, b""
    for piece in _as_utf8(file, encoding):
        text = pending + piece if pending or number > 1 else piece.removeprefix(codecs.BOM_UTF8)
        # The lines before a fault are given out first: the reader may want no more.
        end = text.rfind(b"\n", 0, text.find(0) if 0 in text else None) + 1
        block, pending = text[:end], text[end:]
        if block:
            yield number, block
            number += int(np.count_nonzero(np.frombuffer(block, np.uint8) == ord("\n")))
        refuse_nul(pending)
        if len(pending) > MAX_LINE_LENGTH:
            problem = f"line {number:,} is longer than {MAX_LINE_LENGTH:,} characters"
            raise FormatError(problem, file=file.label)
    if last := pending.removesuffix(b"\x1a"):  # the end-of-file mark of DOS
        yield number, last + b"\n"


def _as_utf8(file: File, encoding: str) -> Iterator[bytes]:
    decoder = io.IncrementalNewlineDecoder(
        codecs.getincrementaldecoder(encoding)("cellxr-nul"), translate=True
    )
    for piece in file.stream():
        for start in range(0, len(piece), BLOCK_BYTES):
            yield decoder.decode(bytes(piece[start : start + BLOCK_BYTES])).encode(errors="replace")
    yield decoder.decode(b"", final=True).encode(errors="replace")
