"""Tells a table of counts from the other tables of numbers that lie beside one."""

from __future__ import annotations

import re
from contextlib import suppress

from cellxr import CellxrError
from cellxr.plugin import File, label_kind, stream_text

from cellxr_csv._fields import is_number, is_word
from cellxr_csv._layout import MIN_LINES, Layout, Options, find_layout, first_lines
from cellxr_csv._spatial import COSMX, MERSCOPE

#: How JSON, XML and MatrixMarket start.
_OTHER_TEXT = (b"{", b"[", b"<", b"%%")
#: From this many columns of numbers on, a table needs no other sign of being a matrix.
_WIDE = 50
#: Words in the column names of metadata, metrics, positions, embeddings and test results.
_MEASURE = re.compile(
    r"x|y|z|px|pxl|um|row|col|id|fov|age|min|max|mean|median|avg|sum|total|num|number|std|sd|var"
    r"|n?counts?|n?umis?|n?genes|n?features?|reads|cells|pct|percent|fraction|frac|ratio|score|rate"
    r"|area|volume|width|height|size|center|centroid|tissue|clusters?|res|umap|tsne|sne|pca?|dim"
    r"|component|p?val|padj|fdr|value|log|logfc|fc|fold|dispersion|variance|mito|doublet|index"
)
#: A word in snake_case or CamelCase, or a letter on its own, as the X of "X1" is not.
_WORD = re.compile(r"[A-Z]?[a-z]{2,}|[A-Z]{2,}(?![a-z])|(?<![^\W_])[A-Za-z](?![^\W_])")
_MATRIX_OF_PLATFORM = re.compile(f"{COSMX.matrix}|{MERSCOPE.matrix}")
_MATRIX_FILE = re.compile(r"count|expr|matrix|umi|dge|tpm|[fr]pkm", re.IGNORECASE)
_OTHER_FILE = re.compile(
    r"meta|annot|barcodes|features|clusters|summary|metrics|stats|position|coord|umap|tsne|pca"
    r"|design|pheno|coldata|rowdata|samples|info|polygons|boundaries|transcripts",
    re.IGNORECASE,
)


def is_count_table(file: File) -> bool:
    if file.head(64).lstrip().startswith(_OTHER_TEXT):
        return False
    lines = _sample(file)
    with suppress(CellxrError):
        return _holds_counts(find_layout(lines, Options()), file.name)
    with suppress(CellxrError):  # `open` will say which keyword such a table needs
        layout = find_layout(lines, Options(header=False, label_columns=1))
        return layout.n_values >= _WIDE and len(layout.sample) > 1 and _is_numeric(layout)
    return False


def _sample(file: File) -> list[tuple[int, str]]:
    """The first lines. Only what starts like a very wide table is read beyond 64 KiB."""
    for size in (1 << 16, 1 << 20, 1 << 23, 1 << 26):
        head = file.head(size)
        lines = _lines(head)
        if len(head) < size:
            return lines
        is_wide = sum(map(head.count, b"\t,;| ")) > size // 200
        if not (lines and is_wide) or len(lines) > (MIN_LINES if size < 1 << 20 else 2):
            break
    return lines[:-1]  # the last is cut


def _lines(head: bytes) -> list[tuple[int, str]]:
    for encoding in (None, "latin-1"):  # a wrong encoding is for `open` to explain
        with suppress(CellxrError):
            return first_lines(stream_text(File.from_bytes(head, ""), encoding))
    return []


def _is_numeric(layout: Layout) -> bool:
    fields = [field for line in layout.sample[:20] for field in line.fields[layout.values][:_WIDE]]
    return sum(map(is_number, fields)) > 2 * sum(map(is_word, fields))


def _holds_counts(layout: Layout, file_name: str) -> bool:
    is_long_text = len(layout.preamble) > 100 and layout.n_values < _WIDE
    if layout.n_values < 2 or is_long_text or not _is_numeric(layout):
        return False
    names = layout.names[layout.values][:200]
    labels = [line.fields[0] for line in layout.sample] if layout.n_before else None
    of_rows, of_columns = _kind_of_rows(layout), label_kind(names)
    if labels and len(labels) > 1 and labels[:20] == names[:20] and not is_number(labels[0]):
        return False  # distances or correlations
    if of_columns is not None or _MATRIX_OF_PLATFORM.search(file_name):
        return True
    values = [field for line in layout.sample for field in line.fields[layout.values][:200]]
    has_negatives = any(field.startswith("-") for field in values)
    is_wide = layout.n_values >= _WIDE
    if is_wide and of_rows == "gene" and not has_negatives:
        return True
    is_named_otherwise = _OTHER_FILE.search(file_name) and not _MATRIX_FILE.search(file_name)
    if is_named_otherwise or 4 * sum(map(_is_measure, names)) >= len(names):
        return False
    has_annotations = layout.n_before + layout.n_after > 1
    is_bare = not has_annotations and len(layout.sample) > 1
    return is_wide or (not has_negatives and (of_rows == "gene" or is_bare))


def _kind_of_rows(layout: Layout) -> str | None:
    """`cell` or `gene`, by the first column that shows it: row numbers or ids may precede."""
    rows = [line.fields for line in layout.sample if len(line.fields) >= len(layout.names)]
    positions = [*range(layout.n_before), *range(layout.values.stop, len(layout.names))]
    kinds = (label_kind([fields[n] for fields in rows], layout.names[n]) for n in positions)
    return next(filter(None, kinds), None)


def _is_measure(name: str) -> bool:
    return any(_MEASURE.fullmatch(word.lower()) for word in _WORD.findall(name))
