"""The banner, comments and size line of a MatrixMarket file."""

from __future__ import annotations

import re
from dataclasses import dataclass

from cellxr import FormatError
from cellxr.plugin import File, TruncatedError, read_text

MAX_HEADER_BYTES = 16 << 20

_MARKS = b"\xef\xbb\xbf\xff\xfe"
_BANNER = re.compile(rb'\s*"?%%?MatrixMarket[ \t]', re.IGNORECASE)
_LINE = re.compile(rb"([^\r\n]*)[\r\n]+")
_SIZE = re.compile(r"\d{1,18}|\d(\.\d{1,15})?e\+?(0?\d|1[0-5])")  # R writes 100000 as 1e+05
_FIELDS = {
    "integer": "integer",
    "unsigned-integer": "integer",
    "real": "real",
    "double": "real",
    "float": "real",  # STARsolo
    "pattern": "pattern",
}


@dataclass(frozen=True)
class Header:
    is_dense: bool
    #: "integer", "real" or "pattern".
    field: str
    #: "general", "symmetric" or "skew-symmetric".
    symmetry: str
    shape: tuple[int, int]
    entries: int
    comments: tuple[str, ...]
    #: The byte offset of the entries. It does not hold for UTF-16 or UTF-32.
    length: int

    @property
    def dtype(self) -> str:
        """Wide enough for any value: the type must be known before the entries are read."""
        return "float64" if self.field == "real" else "int64"


def _narrow(head: bytes) -> bytes:
    """The ASCII text of `head`, whether it is UTF-8, UTF-16 or UTF-32."""
    return head.replace(b"\0", b"").lstrip(_MARKS)


def has_banner(file: File) -> bool:
    return _BANNER.match(_narrow(file.head(256))) is not None


def is_wide(file: File) -> bool:
    return b"\0" in file.head(8)


def as_utf8(file: File) -> File:
    return File.from_bytes(read_text(file).encode(), file.label) if is_wide(file) else file


def read_header(file: File) -> Header:
    if not has_banner(file):
        raise _not_a_matrix(file)
    size = 4096
    while size <= MAX_HEADER_BYTES:
        head = file.head(size)
        is_whole = len(head) < size
        text = _narrow(head) if is_wide(file) else head
        if (header := _parse(text + b"\n" * is_whole, file.label)) is not None:
            return header
        if is_whole:
            raise TruncatedError("is truncated: it ends before the size line", file=file.label)
        size *= 8
    raise FormatError("has no size line within its first megabytes", file=file.label)


def _not_a_matrix(file: File) -> FormatError:
    if not (head := file.head(512)):
        return TruncatedError("is empty", file=file.label)
    try:
        read_text(File.from_bytes(head.decode("ascii", "ignore").replace("\0", "?").encode(), ""))
    except FormatError as error:  # it names an error page or a pointer file
        return FormatError(error.problem, file=file.label, remedy=error.remedy)
    return FormatError(
        f"is not a MatrixMarket file: it starts with {head[:16]!r}, not %%MatrixMarket",
        file=file.label,
        remedy="If only the banner is missing, add it as the first line: "
        "%%MatrixMarket matrix coordinate real general",
    )


def _parse(head: bytes, label: str) -> Header | None:
    """None if `head` stops before the end of the size line."""
    lines: list[str] = []
    position = 0
    while match := _LINE.match(head, position):
        position = match.end()
        line = match[1].decode(errors="replace").strip('\ufeff \t"')
        if line and not line.startswith("%"):
            return _header(lines[0], lines[1:], line, position, label)
        if line:
            lines.append(line)
    return None


def _header(banner: str, comments: list[str], size_line: str, length: int, label: str) -> Header:
    is_dense, field, symmetry = _kind(banner, label)
    words = size_line.lower().split()
    if len(words) != 3 - is_dense or not all(map(_SIZE.fullmatch, words)):
        wanted = "rows and columns" if is_dense else "rows, columns and entries"
        problem = f"{size_line[:60]!r} should give the numbers of {wanted}"
        raise FormatError(problem, file=label, element="size line")
    rows, columns, *entries = (round(float(word)) if "e" in word else int(word) for word in words)
    if max(rows, columns) >= 1 << 31 or (symmetry != "general" and rows != columns):
        problem = f"a {symmetry} matrix cannot have {rows:,} rows and {columns:,} columns"
        raise FormatError(problem, file=label, element="size line")
    notes = tuple(filter(None, (line.lstrip("%").strip() for line in comments)))
    count = rows * columns if is_dense else entries[0]
    return Header(is_dense, field, symmetry, (rows, columns), count, notes, length)


def _kind(banner: str, label: str) -> tuple[bool, str, str]:
    match banner.lower().split()[1:]:
        case ["matrix", "coordinate", field, "general" | "symmetric" | "skew-symmetric" as kind]:
            if field in _FIELDS and (field, kind) != ("pattern", "skew-symmetric"):
                return False, _FIELDS[field], kind
        case ["matrix", "array", field, "general"] if field in _FIELDS and field != "pattern":
            return True, _FIELDS[field], "general"
    raise FormatError(
        f"{banner[:80]!r} is not a kind of matrix that can be read",
        file=label,
        element="banner",
        remedy="Write it as `matrix coordinate integer general` or `real general`.",
    )
