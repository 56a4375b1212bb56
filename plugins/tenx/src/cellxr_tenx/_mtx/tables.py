"""A label file as columns of text, with or without a header row."""

from __future__ import annotations

import re
from dataclasses import dataclass
from operator import itemgetter

from cellxr import FormatError
from cellxr.plugin import File, label_kind, read_rows, warn

MAX_COLUMNS = 1000
MAX_TITLE_LINES = 3

_HEADING = re.compile(
    r"(cell)?(barcodes?|ids?|names?)|cells?|index|(obs|var|row|col)names?"
    r"|(ensembl)?(genes?|features?|peaks?)(ids?|names?|symbols?|types?)?"
    r"|symbols?|ensembl(id)?|chr(om|omosome)?|seqnames|bcwells"
)
#: What R and pandas call a column that has no name. A real label could be any of these.
_PLACEHOLDER = re.compile(r"|x|v?\d|unnamed0")
_IDENTIFIER = re.compile(r"[ACGTN]{8}|ENS[A-Z]*\d")
#: The spaces between fields, which those inside 10x's feature types are not.
_SPACES = re.compile(r" +(?!Expression$|Capture$|Guide Capture$)")
_NUMBER = re.compile(r"-?\d+(\.\d+)?")
_SAMPLE_ROWS = 200


def simplified(heading: str) -> str:
    return re.sub(r"[^a-z0-9]", "", heading.lower())


@dataclass(frozen=True)
class Table:
    label: str
    rows: list[tuple[str, ...]]

    @classmethod
    def read(cls, file: File) -> Table:
        rows = read_rows(file)
        start = 0
        # BED files start with comments. A one-word line such as "#1" may be a label.
        while start < len(rows) and _is_preamble(rows[start]):
            start += 1
        rows = rows[start:] if start else rows
        if all(len(row) == 1 for row in rows):
            rows = _split_lines(rows, file.label)
        return cls(file.label, rows)

    @property
    def _has_heading(self) -> bool:
        return bool(self.rows) and any(_HEADING.fullmatch(simplified(f)) for f in self.rows[0][:2])

    @property
    def _may_have_heading(self) -> bool:
        if not self.rows:
            return False
        first, following = self.rows[0], self.rows[1:20]
        is_odd_one = not _IDENTIFIER.search(first[0]) and all(
            _IDENTIFIER.search(row[0]) for row in following
        )
        is_placeholder = all(_PLACEHOLDER.fullmatch(simplified(field)) for field in first)
        is_numbering = first[0].isdigit() and all(row[0].isdigit() for row in following)
        if is_placeholder and not is_numbering:
            return True
        return bool(following) and (is_odd_one or _has_title(first, following))

    @property
    def count(self) -> int:
        """The number of labels. The first row counts as one unless it is clearly a header."""
        return len(self.rows) - self._has_heading

    def _has(self, length: int) -> bool:
        return self.count == length or (len(self.rows) == length + 1 and self._may_have_heading)

    def fitted(self, length: int) -> Table | None:
        """The table if it has this many labels, if need be without blank lines and a title."""
        if self._has(length):
            return self
        rows = [row for row in self.rows if "".join(row).strip()]
        for start in range(min(len(rows), MAX_TITLE_LINES) + 1):
            if len(rows) - start in (length, length + 1):
                table = Table(self.label, rows[start:])
                # Only a header shows that what is above it is not a label.
                if table._has(length) and (start == 0 or table._has_heading):
                    return table
        return None

    def columns(self, length: int) -> tuple[list[str], list[list[str]]]:
        """The headings, which may be empty, and the columns of a table that fits `length`."""
        table = self.fitted(length)
        assert table is not None
        has_heading = len(table.rows) > length
        rows = table.rows[1:] if has_heading else table.rows
        widths = set(map(len, rows)) or {1}
        width = max(widths)
        if width > MAX_COLUMNS:
            raise FormatError(f"has {width:,} columns: it is not a label file", file=self.label)
        if len(widths) > 1:
            warn(self.label, "", f"rows have {min(widths)} to {width} fields; the rest are empty")
            rows = [row + ("",) * (width - len(row)) for row in rows]
        columns = [list(map(str.strip, map(itemgetter(n), rows))) for n in range(width)]
        headings = [field.strip() for field in table.rows[0]] if has_heading else []
        if has_heading and len(headings) == width - 1:  # R gives row names no heading
            headings.insert(0, "")
        headings = (headings + [""] * width)[:width]
        while len(columns) > 1 and not headings[-1] and not any(columns[-1]) and rows:
            del headings[-1], columns[-1]
        if has_heading and len(columns) > 1 and not headings[0] and counts_rows(columns[0]):
            del headings[0], columns[0]
        if "" in columns[0] and not all(map(any, zip(*columns, strict=True))):
            warn(self.label, "", "has blank lines, which were counted as empty labels")
        return headings, columns


def _is_preamble(row: tuple[str, ...]) -> bool:
    return len(row) == 1 and (row[0] == "#" or row[0].startswith(("# ", "##", "track ")))


def _split_lines(rows: list[tuple[str, ...]], label: str) -> list[tuple[str, ...]]:
    """Split one-column rows whose lines were quoted whole, or are separated by spaces."""
    sample = [line for (field,) in rows[:_SAMPLE_ROWS] if (line := field.strip())]
    sample = sample[1:] or sample  # R's header has one field fewer
    for separator in "\t,;":
        if sample and all(separator in line for line in sample):
            text = "\n".join(line for (line,) in rows)
            return read_rows(File.from_bytes(text.encode(), label), separator)
    fields = [_SPACES.split(line) for line in sample]
    if len(set(map(len, fields))) != 1 or len(fields[0]) == 1:
        return rows
    # A label may hold a space, as in "cell 1" or "CD4 antibody".
    columns = list(zip(*fields, strict=True))
    is_table = len(set(columns[0])) == len(sample) and (
        len(columns) > 2 or len(set(columns[1])) > 1 or _IDENTIFIER.search(columns[0][0])
    )
    has_labels = any(map(label_kind, columns)) or len(columns) > 2
    if is_table and has_labels:
        return [tuple(_SPACES.split(line.strip())) for (line,) in rows]
    return rows


def _has_title(first: tuple[str, ...], following: list[tuple[str, ...]]) -> bool:
    """Whether a later column has a word above numbers, or a usual heading above other words."""
    for title, *fields in list(zip(first, *following, strict=False))[1:]:
        is_word = title not in ("", "NA") and not _NUMBER.fullmatch(title)
        if is_word and len(title) > 2 and all(map(_NUMBER.fullmatch, fields)):
            return True
        if _HEADING.fullmatch(simplified(title)) and title not in fields:
            return True
    return False


def counts_rows(column: list[str]) -> bool:
    start = int(column[:1] == ["1"])
    return all(field == str(number) for number, field in enumerate(column, start))
