"""Delimited text reads the same however it was saved."""

import csv
import gzip
import io

import pytest
from cellxr import FormatError
from cellxr.plugin import File, read_rows, read_text

ROWS = [("007", "nan", "Gene Expression"), ("NA", "TNF-ß", ""), ("c", "a b", "x")]
TEXT = "".join("\t".join(row) + "\n" for row in ROWS)


def file(data):
    return File.from_bytes(data.encode() if isinstance(data, str) else data, "table.tsv")


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32"]
)
def test_encodings_and_line_ends(encoding, newline, pack):
    saved = file(pack(TEXT.replace("\n", newline).encode(encoding)))
    assert read_text(saved) == TEXT
    assert read_rows(saved) == ROWS


@pytest.mark.parametrize("quoting", [csv.QUOTE_ALL, csv.QUOTE_MINIMAL])
@pytest.mark.parametrize("separator", ["\t", ",", ";"])
def test_what_the_csv_module_writes(separator, quoting):
    rows = [*ROWS, ('5" end', f"a{separator}b", "two\nlines")]
    csv.writer(out := io.StringIO(), delimiter=separator, quoting=quoting).writerows(rows)
    assert read_rows(file(out.getvalue())) == rows


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        ("", []),
        ("a\n\nb\n\n \n\t\n", [("a",), ("",), ("b",)]),
        ("a\nb", [("a",), ("b",)]),
        ("a\n1,2-diol\nc d\n", [("a",), ("1,2-diol",), ("c d",)]),
        ('"x"\n"1" "a b"\n', [("x",), ("1", "a b")]),
        ("a;1,5\nb;2,5\n", [("a", "1,5"), ("b", "2,5")]),
        ("sep=|\na|b\n", [("a", "b")]),
        ('a\t3" end\n', [("a", '3" end')]),
    ],
)
def test_rows(text, rows):
    assert read_rows(file(text)) == rows


def test_a_given_separator_wins():
    assert read_rows(file("a,b\nc,d\n"), "\t") == [("a,b",), ("c,d",)]


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (TEXT.encode("cp1252"), "line 2 is not UTF-8.*Save the file as UTF-8"),
        (TEXT.encode("utf-16")[:-1], "is not UTF-16"),
        (TEXT.encode() + bytes(64), "NUL bytes"),
        (b'a\n"b\nc\n', "row 2 has a quote"),
        (b"<!DOCTYPE html>\n<html>", "HTML page"),
        (gzip.compress(TEXT.encode(), mtime=0)[:-9], "truncated"),
    ],
)
def test_refusals(data, message):
    with pytest.raises(FormatError, match=f"table.tsv: .*{message}"):
        read_rows(file(data))
