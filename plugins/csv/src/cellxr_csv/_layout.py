"""Finds a table's separator, header and annotation columns from its first lines."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from itertools import pairwise, takewhile
from typing import NamedTuple

from cellxr import FormatError
from cellxr.plugin import UsageError, keyword, label_kind

from cellxr_csv._fields import is_comment, is_number, is_word, split, trimmed

#: Semicolons come before commas, since they are what separates numbers with decimal commas.
_SEPARATORS = "\t;,| "
_SEPARATOR_HINT = re.compile(r'"?sep=(.)"?')
#: The first lines are sampled: as many as fit in `_SAMPLE_BYTES`, between these two counts.
MIN_LINES, _MAX_LINES = 6, 200
_SAMPLE_BYTES = 1 << 20
_MAX_COMMENTS = 10_000
#: Annotations are looked for among so many columns at each side.
_EDGE = 32
#: Names of annotations that may be numbers, in lower case with nothing between the words.
_ANNOTATION = re.compile(
    r"(gene|transcript|feature|exon|tx|eff|effective|union)*(length|len|width)(bp|kb)?"
    r"|(gene|tx|chrom|chr)?(start|end|stop)(pos|position|bp)?|chr|chrom|chromosome(name)?|seqnames?"
    r"|strand|gc(content|percent)|entrez(gene)?(id)?|(gene|cell|feature|hgnc|ncbi|sample)id"
    r"|(gene)?(symbol|name|description|biotype)|fov|batch|(assigned|seurat)?clusters?(id)?"
    r"|celltype|leiden|louvain|n(count|feature)rna|n(umi|genes?|counts)|totalcounts"
)
_ID_TITLE = re.compile(r"(?i:.*id|index|names?|row.?names?|unnamed: 0|entrez.*|fov)|X|V1")


@dataclass(frozen=True)
class Options:
    """The user's keywords. None means that the value is inferred from the file."""

    separator: str | None = None
    skip_lines: int = 0
    header: bool | None = None
    label_columns: int | None = None
    decimal: str | None = None
    missing: float | None = None

    def __post_init__(self) -> None:
        def is_count(value: object) -> bool:
            return isinstance(value, int) and value >= 0

        separators = [
            chr(code) for code in range(1, 128) if chr(code) not in '\r\n"0123456789.+-eE'
        ]
        rules = {
            "separator": (self.separator in (None, *separators), 'one character, such as ","'),
            "skip_lines": (is_count(self.skip_lines), "a number from 0"),
            "header": (self.header in (None, True, False), "True or False"),
            "label_columns": (is_count(self.label_columns or 0), "a number from 0"),
            "decimal": (self.decimal in (None, ".", ","), '"." or ","'),
            "missing": (isinstance(self.missing, int | float | None), "a number, such as 0"),
        }
        for name, (is_valid, wanted) in rules.items():
            if not is_valid:
                problem = f"{name} cannot be {getattr(self, name)!r}"
                raise UsageError(problem, remedy=f"Pass {wanted}.")


class Line(NamedTuple):
    number: int
    text: str
    fields: list[str]


@dataclass
class Layout:
    """Each row is `n_before` fields of labels and annotations, the values, then `n_after` more."""

    separator: str
    #: A name for every field of a row. They are all empty if the table has no header.
    names: list[str]
    has_header: bool
    n_before: int
    n_after: int
    #: The lines above the header.
    preamble: list[str]
    #: The lines between the header and the values, which annotate the columns.
    annotation_rows: list[Line]
    #: The first rows of values.
    sample: list[Line]
    #: What was guessed on weak evidence, for the user.
    warnings: list[str] = field(default_factory=list)

    @property
    def values(self) -> slice:
        return slice(self.n_before, len(self.names) - self.n_after)

    @property
    def last_labels(self) -> int | None:
        """Which of the columns after the values has a name such as "gene", if any has."""
        names = self.names[self.values.stop :]
        return next((n for n, name in enumerate(names) if _is_title(name)), None)

    @property
    def n_values(self) -> int:
        return len(self.names) - self.n_before - self.n_after


def first_lines(blocks: Iterable[tuple[int, bytes]], skip_lines: int = 0) -> list[tuple[int, str]]:
    """The numbered lines that `find_layout` needs. It takes no more blocks than hold them."""
    lines: list[tuple[int, str]] = []
    count = size = 0
    for first, block in blocks:
        for number, text in enumerate(block[:-1].decode().split("\n"), first):
            if number <= skip_lines or not text.strip(_SEPARATORS + '"'):
                continue
            lines.append((number, text))
            if not is_comment(text) or len(lines) > _MAX_COMMENTS:
                count, size = count + 1, size + len(text)
            if count == _MAX_LINES or (count >= MIN_LINES and size > _SAMPLE_BYTES):
                return lines
    return lines


def find_layout(texts: list[tuple[int, str]], options: Options) -> Layout:
    separator = options.separator
    if texts and (hint := _SEPARATOR_HINT.fullmatch(texts[0][1])):  # Excel's "sep=;" line
        separator, texts = separator or Options(separator=hint[1]).separator, texts[1:]
    separator = separator or _find_separator([text for _, text in texts if not is_comment(text)])
    lines = [Line(number, text, split(text, separator)) for number, text in texts]
    start, names = _find_header(lines, separator, options.header)
    has_header = options.header is not False
    body = lines[start + has_header :]
    n_annotations = next((n for n, line in enumerate(body) if not _is_annotation(line)), len(body))
    rows = [line for line in body[n_annotations:] if not is_note(line.text, line.fields)]
    if not rows:
        raise _not_a_table()
    preamble = [line.text.rstrip(separator) for line in lines[:start]]
    layout = Layout(separator, names, has_header, 0, 0, preamble, [], rows)
    for line in body[:n_annotations]:
        _add_annotation_row(layout, line)
    _find_annotation_columns(layout, options.label_columns)
    if layout.n_values < 1:
        raise _not_a_table()
    titles = {label_kind(None, name) for name in names[:5] if _is_title(name)}
    if len(names) <= 5 and titles == {"cell", "gene"} and options.label_columns is None:
        raise FormatError(
            "is a long table, with a line for each pair of cell and gene",
            remedy="Pivot it to a column for each cell, or install the plugin cellxr-umitools.",
        )
    return layout


def is_note(text: str, fields: list[str]) -> bool:
    """Whether a line among the rows is blank or a comment. A label may start with # too."""
    return not any(fields) or (is_comment(text) and not any(map(is_number, fields[1:])))


def ragged_error(number: int, text: str, layout: Layout) -> FormatError:
    if text.count('"') % 2:
        remedy = "Close the quote on the same line: a field cannot hold a line break."
        return FormatError(f"line {number:,} has a quote that is not closed", remedy=remedy)
    found, wanted = len(split(text, layout.separator)), len(layout.names)
    if found == wanted:
        return FormatError(f"line {number:,} has a quote out of place", remedy="Mend that line.")
    return FormatError(
        f"line {number:,} has {found:,} fields, but the table has {wanted:,} columns",
        remedy="Mend that line or the header. If it is the last, the file was probably cut short.",
    )


def _not_a_table() -> FormatError:
    return FormatError(
        "is not a table of counts, which has a header and rows of numbers",
        remedy=f"If it is one, say what is between its fields, as in {keyword('separator', ' ')}.",
    )


def _find_separator(texts: list[str]) -> str:
    """The separator that yields the most numeric fields."""

    def count_numbers(separator: str) -> int:
        fields = (part for text in texts[-20:] for part in _last_fields(text, separator))
        return sum(is_number(part.strip('" ')) for part in fields)

    return max(_SEPARATORS, key=count_numbers)


def _last_fields(text: str, separator: str) -> list[str]:
    return text.rstrip(separator).rsplit(separator, 100)[1:]


def _has_number(line: Line) -> bool:
    return any(map(is_number, line.fields[1:1000]))


def _is_mostly_numbers(line: Line) -> bool:
    fields = line.fields[1:100]
    return 2 * sum(map(is_number, fields)) > len(fields)


def _find_header(lines: list[Line], separator: str, header: bool | None) -> tuple[int, list[str]]:
    """Which of the lines the table starts on, and a name for every field of a row."""
    plain = [n for n, line in enumerate(lines) if not is_comment(line.text)]
    widths = Counter(len(trimmed(lines[n].fields)) for n in plain if _has_number(lines[n]))
    if not widths:
        raise _not_a_table()
    width = max(widths, key=lambda width: (widths[width], width))

    def fits(fields: list[str]) -> bool:
        return len(trimmed(fields)) in (max(width - 1, 2), width)

    start = next(n for n in plain if fits(lines[n].fields))
    if header is False:
        return next(n for n in plain if _has_number(lines[n])), [""] * width
    # A title can have as many words as the header has fields, but does not start with "gene".
    above_values = takewhile(lambda n: not _is_mostly_numbers(lines[n]), plain)
    start = next((n for n in above_values if _heads_genes(lines[n], width)), start)
    names = trimmed(lines[start].fields)
    if _are_values(names, width):
        above = lines[start - 1] if start else None
        commented = split(above.text.lstrip("# "), separator) if above else []
        wide = [n for n in plain if n < start and len(trimmed(lines[n].fields)) > 1]
        if above and above.text.startswith("#") and fits(commented):
            start, names = start - 1, trimmed(commented)
        elif wide:  # a header that its rows do not fit, which reading them will report
            start = next((n for n in reversed(wide) if not _has_number(lines[n])), wide[0])
            names = trimmed(lines[start].fields)
        elif header is None:
            raise FormatError(
                f"line {lines[start].number:,} holds numbers where a header should be",
                remedy=f"Pass {keyword('header', False)} if they are values, "
                f"or {keyword('header', True)} if they are names.",
            )
    # R gives the column of row names no field in the header.
    is_short = len(names) == width - 1 and names[0] != ""
    if is_short and _is_title(names[0]):  # it heads a column of text, or a name is missing
        is_short = any(is_word(line.fields[1]) for line in lines[start + 1 :] if line.fields[1:])
    return start, ["", *names] if is_short else names


def _is_title(name: str) -> bool:
    """Whether it is a heading such as "gene", and not a label such as "gene1"."""
    return label_kind(None, name) is not None and not re.search(r"\d", name)


def _heads_genes(line: Line, width: int) -> bool:
    corner, is_full = line.fields[0], len(trimmed(line.fields)) == width
    return is_full and _is_title(corner) and label_kind(None, corner) == "gene"


def _are_values(names: list[str], width: int) -> bool:
    """Whether what should be the header is more likely a row. Cells may be named by numbers."""
    if is_word(names[-1]):
        return False
    numbers = [name for name in names[1:] if is_number(name)]
    if not numbers or 2 * len(numbers) < len(names) - 1:
        return False
    are_distinct = len(set(numbers)) == len(numbers)
    has_title = not names[0] or _is_title(names[0])
    counts_up = len(numbers) > 9 and _counts_up(numbers)
    return not (has_title or counts_up or (are_distinct and len(names) < width))


def _counts_up(fields: list[str]) -> bool:
    return all(map(str.isdecimal, fields)) and all(
        float(b) - float(a) == 1 for a, b in pairwise(fields)
    )


def _is_annotation_name(name: str) -> bool:
    return _ANNOTATION.fullmatch(re.sub(r"[\W_]", "", name.lower())) is not None


def _is_annotation(line: Line) -> bool:
    """Whether a line below the header is a comment, or says something of each column."""
    if is_comment(line.text):
        return is_note(line.text, line.fields)
    if not any(line.fields[1:]):  # pandas can give the title of the labels a line of its own
        return not line.fields[0] or _is_title(line.fields[0])
    if _is_annotation_name(line.fields[0]):
        return True
    return not _has_number(line) and len(line.fields) > 2 and all(map(is_word, line.fields[-2:]))


def _add_annotation_row(layout: Layout, line: Line) -> None:
    if is_comment(line.text) or not any(line.fields[1:]):
        return
    if not len(trimmed(line.fields)) <= len(layout.names) <= len(line.fields):
        raise ragged_error(line.number, line.text, layout)
    layout.annotation_rows.append(line)
    layout.warnings.append(
        f"line {line.number:,} ({line.fields[0][:40]!r}) is read as an annotation of the columns. "
        f"If it is the header, pass {keyword('skip_lines', line.number - 1)}"
    )


def _find_annotation_columns(layout: Layout, label_columns: int | None) -> None:
    names, width = layout.names, len(layout.names)
    rows = [line.fields for line in layout.sample if len(line.fields) >= width]

    def is_annotation(position: int) -> bool:
        """A few words do not make a column text: they are errors among its values."""
        column = [fields[position] for fields in rows]
        words, numbers = sum(map(is_word, column)), sum(map(is_number, column))
        return words > numbers or _is_annotation_name(names[position])

    while layout.n_after < min(_EDGE, width - 1) and is_annotation(width - 1 - layout.n_after):
        layout.n_after += 1
    if label_columns is not None:
        layout.n_before = label_columns
        return
    found = [n for n in range(1, min(_EDGE, width - layout.n_after)) if is_annotation(n)]
    if found:
        layout.n_before = found[-1] + 1
        if unsure := [names[n] for n in range(1, layout.n_before) if n not in found]:
            layout.warnings.append(
                f"the numbers under {', '.join(map(repr, unsure))} stand before a column of text, "
                f"so they are read as annotations. Pass {keyword('label_columns')} to say how "
                "many there are"
            )
    elif _are_labels([fields[0] for fields in rows], layout):
        layout.n_before = 1
    elif layout.last_labels is None:
        layout.warnings.append(
            "its first column holds values, so the rows are numbered from 0. "
            f"Pass {keyword('label_columns', 1)} if it holds labels, "
            f"or {keyword('label_columns', 0)} if that is right"
        )


def _are_labels(column: list[str], layout: Layout) -> bool:
    """Whether the first column names the rows. Ids can be numbers, and so look like values."""
    title, count = layout.names[0], sum(map(is_number, column))
    if 2 * count <= len(column) or (layout.has_header and not title):
        return True
    if label_kind([title, title]):  # the name of a cell or a gene, like those that follow
        return False
    if _is_title(title) or _ID_TITLE.fullmatch(title):
        return True
    if len(set(column)) < len(column) or layout.last_labels is not None:
        return False
    if all(len(label) > 9 and label.isdecimal() for label in column) or (
        len(column) > 4 and _counts_up(column)
    ):
        return True
    raise FormatError(
        f"its first column, {title!r}, holds numbers that may be labels or values",
        remedy=f"Pass {keyword('label_columns', 1)} if they are labels, "
        f"or {keyword('label_columns', 0)} if they are values.",
    )
