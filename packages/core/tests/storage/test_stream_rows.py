import csv
import io

import pytest
from cellxr import FormatError
from cellxr.plugin import File, stream_rows, stream_text

ROWS = [["gene", "é", "b"], ['say "x"', "1,5", "two\nlines"], ["😀", "", "0"]]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32"])
@pytest.mark.parametrize("line_end", ["\n", "\r\n"])
def test_pieces_may_end_anywhere(monkeypatch, encoding, line_end):
    monkeypatch.setattr("cellxr._source.ranges.STREAM_BYTES", 1)
    text = io.StringIO()
    csv.writer(text, lineterminator=line_end).writerows(ROWS)
    file = File.from_bytes(text.getvalue().encode(encoding), "a.csv")
    assert list(stream_rows(file, ",")) == list(zip([1, 2, 4], ROWS, strict=True))


@pytest.mark.parametrize("data", [b"a,b\n\nc,\xe9\n", b"a,b\n\nc,\xc3", b"a,b\n\nc,d\0"])
def test_what_is_not_text_is_refused_by_line(data):
    with pytest.raises(FormatError, match=r"a\.csv: line 3 is not UTF-8"):
        list(stream_rows(File.from_bytes(data, "a.csv")))


def test_an_endless_line_is_refused(monkeypatch):
    monkeypatch.setattr("cellxr._storage.rows.MAX_LINE_LENGTH", 10)
    with pytest.raises(FormatError, match="line 2 is longer"):
        list(stream_rows(File.from_bytes(b"a\n" + b"b" * 11, "a.csv")))


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_blocks_are_whole_lines_of_utf8_with_their_numbers(encoding):
    lines = [f"Zürich {n}" for n in range(100_000)]
    blocks = list(stream_text(File.from_bytes("\r\n".join(lines).encode(encoding), "t")))
    assert len(blocks) > 1
    assert b"".join(block for _, block in blocks).decode() == "\n".join(lines) + "\n"
    for number, block in blocks:
        assert block.startswith(f"{lines[number - 1]}\n".encode())
