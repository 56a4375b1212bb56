"""Text and delimited tables, as people and spreadsheets save them."""

from __future__ import annotations

import codecs
import csv
import io
import re

from cellxr._base.errors import FormatError
from cellxr._source.file import File
from cellxr._source.non_data import refuse_non_data

# UTF-32's little-endian mark starts with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32-le",
    codecs.BOM_UTF32_BE: "utf-32-be",
    codecs.BOM_UTF16_LE: "utf-16-le",
    codecs.BOM_UTF16_BE: "utf-16-be",
}
SAMPLE_LENGTH = 1 << 16
_QUOTED = re.compile(r'"[^"]*"')
SEPARATOR_HINT = re.compile(r'"?sep=(.)"?\n')


def read_text(file: File) -> str:
    """The text of a file, compressed or not, with line feeds and no byte-order mark.

    It is UTF-8, UTF-16, or UTF-32 with a mark. A legacy code page is refused, since nothing
    says which one it is.
    """
    data = file.decompressed().read_all()
    if data:
        refuse_non_data(File.from_bytes(data, file.label))
    encoding = detect_encoding(bytes(data[:512]))
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError as error:
        line = data[: error.start].decode(encoding).count("\n") + 1
        found = bytes(data[max(0, error.start - 12) : error.end + 12])
        raise FormatError(
            f"line {line:,} is not {encoding.upper()} text (near {found!r})",
            file=file.label,
            remedy="Save the file as UTF-8: its encoding cannot be told from its content.",
        ) from None
    if "\0" in text:
        raise FormatError("holds NUL bytes, so it is damaged or is not text", file=file.label)
    text = text.lstrip("\ufeff").removesuffix("\x1a")
    return text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text


def detect_encoding(head: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return encoding
    # Unmarked UTF-16 shows by the zero high bytes of its ASCII characters.
    even, odd = head[0::2].count(0), head[1::2].count(0)
    if max(even, odd) > max(len(head) // 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return "utf-8"


def read_rows(file: File, separator: str | None = None) -> list[tuple[str, ...]]:
    """The fields of each line of a delimited file, decoded as by `read_text`.

    Fields stay text, less their quotes. Rows may differ in length; a blank line is one empty
    field, and those at the end are dropped. Unless given, the separator is a tab if there is
    one, else a comma, a semicolon or (between quoted fields) a space if the lines agree on it.
    """
    text = read_text(file)
    if hint := SEPARATOR_HINT.match(text):  # Excel's "sep=;" line
        separator, text = separator or hint[1], text[hint.end() :]
    separator = separator or detect_separator(text[:SAMPLE_LENGTH])
    rows: list[tuple[str, ...]]
    if '"' in text:
        rows = _quoted_rows(text, separator, file.label)
    elif separator in text:
        rows = [tuple(line.split(separator)) for line in text.split("\n")]
    else:
        rows = list(zip(text.split("\n")))
    while rows and not "".join(rows[-1]).strip():
        rows.pop()
    return rows


def detect_separator(sample: str) -> str:
    bare = _QUOTED.sub('"', sample)
    if "\t" in bare:
        return "\t"
    lines = [line for line in bare.split("\n")[:100] if line.strip()]
    if len(sample) == SAMPLE_LENGTH:
        lines = lines[:-1] or lines  # the last may be cut
    lines = lines[1:] or lines  # R's header has one field fewer
    # Semicolons first: they are what separates fields that hold decimal commas.
    for candidate in ";,":
        if len(counts := {line.count(candidate) for line in lines}) == 1 and 0 not in counts:
            return candidate
    for candidate, sign in ((",", ","), (";", ";"), (" ", '" ')):
        if lines and all(sign in line.strip() for line in lines):
            return candidate
    return "\t"


def _quoted_rows(text: str, separator: str, label: str) -> list[tuple[str, ...]]:
    reader = csv.reader(io.StringIO(text), delimiter=separator, strict=True)
    rows: list[tuple[str, ...]] = []
    try:
        for row in reader:
            rows.append(tuple(row) or ("",))
    except csv.Error as error:
        raise FormatError(
            f"row {len(rows) + 1:,} has a quote out of place ({error})",
            file=label,
            remedy="Close the quote, or put the whole field in quotes and double those inside.",
        ) from None
    return rows
