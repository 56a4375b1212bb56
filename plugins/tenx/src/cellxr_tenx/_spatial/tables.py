"""A table of positions, from CSV or Parquet."""

from __future__ import annotations

import io
import re
from typing import Any

import pandas as pd
from cellxr import CellxrError, FormatError
from cellxr.plugin import File, read_text

from cellxr_tenx._thousands import warn_if_thousands

VISIUM_COLUMNS = (
    "barcode",
    "in_tissue",
    "array_row",
    "array_col",
    "pxl_row_in_fullres",
    "pxl_col_in_fullres",
)
_LABELS = ("barcode", "cell_id")
_KNOWN = frozenset({*VISIUM_COLUMNS, *_LABELS, "x_centroid", "y_centroid"})
_SAMPLE_BYTES = 16 << 10


def read_table(file: File, *, only_start: bool = False) -> pd.DataFrame:
    """Indexed by the cells' labels, as text. `only_start` reads enough to know the columns."""
    file = file.decompressed()
    read = _parquet if file.head(4) == b"PAR1" else _csv
    table = read(file, only_start)
    table = table.drop(columns=[name for name in table if str(name).startswith("Unnamed: ")][:1])
    if (label := next((name for name in _LABELS if name in table), None)) is None:
        raise FormatError("has no column barcode or cell_id", file=file.label)
    table = table[table[label].notna() & (table[label] != "")]
    labels = table.pop(label).tolist()
    text = [own.decode() if isinstance(own, bytes) else str(own).strip() for own in labels]
    return table.set_axis(pd.Index(text, dtype=object))


def _csv(file: File, only_start: bool) -> pd.DataFrame:
    if only_start and len(head := file.head(_SAMPLE_BYTES)) == _SAMPLE_BYTES:
        file = File.from_bytes(head[: head.rfind(b"\n") + 1], file.label)
    text = re.sub(r"\A(sep=.)?\s*", "", read_text(file))  # Excel may name the separator first
    first, _, rest = text.partition("\n")
    separator = max("\t;,", key=first.count)
    # Space Ranger 1 wrote no header.
    has_header = re.search(r"\d\W*$", first) is None or "cell_id" in first.lower()
    if has_header:
        names = [name.strip(' "') for name in first.split(separator)]
        names = [name.lower() if name.lower() in _KNOWN else name for name in names]
        text = separator.join(names) + "\n" + rest
    options: dict[str, Any] = {"converters": dict.fromkeys(_LABELS, str), "skipinitialspace": True}
    if not has_header:
        if first.count(separator) != len(VISIUM_COLUMNS) - 1:
            raise FormatError("has neither a header nor Visium's six columns", file=file.label)
        options["names"] = VISIUM_COLUMNS
    options |= {"sep": separator, "low_memory": False}
    if tuple(map(int, pd.__version__.split(".")[:2])) < (3, 1):
        options["float_precision"] = "round_trip"  # the default could get the last digit wrong
    try:
        table = pd.read_csv(io.StringIO(text), **options)
    except ValueError as error:
        raise FormatError(f"is not a table ({str(error).strip()})", file=file.label) from None
    if not only_start and (ambiguous := [name for name in table if _may_be_thousands(table[name])]):
        fields = pd.read_csv(io.StringIO(text), dtype=dict.fromkeys(ambiguous, str), **options)
        for name in ambiguous:
            warn_if_thousands(file.label, name, fields[name].dropna())
    if "barcode" not in table and not isinstance(table.index, pd.RangeIndex):
        table = table.rename_axis("barcode").reset_index()  # R gives row names no heading
    return table


def _may_be_thousands(column: pd.Series) -> bool:
    """A quick test of the values, which spares most tables a second reading as text."""
    if column.dtype.kind != "f":
        return False
    values = column.dropna()
    return bool(((values.abs() < 1000) & (values.round(3) == values)).all())


def _parquet(file: File, only_start: bool) -> pd.DataFrame:
    try:
        import pyarrow as pa
        import pyarrow.parquet as pq
    except ImportError:
        raise CellxrError(
            "the positions are in Parquet, and reading that needs pyarrow",
            file=file.label,
            remedy="Run `pip install pyarrow`.",
        ) from None
    try:
        if only_start:
            table = pq.read_schema(file.open()).empty_table()
        else:
            table = pq.ParquetFile(pa.BufferReader(file.read_all())).read()
    except CellxrError:
        raise
    except (pa.ArrowException, OSError) as error:
        raise FormatError(f"is damaged ({error})", file=file.label) from None
    return table.to_pandas(ignore_metadata=True)
