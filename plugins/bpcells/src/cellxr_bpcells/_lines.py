"""Labels in a text file, one on each line."""

from __future__ import annotations

import numpy as np
from cellxr import FormatError
from cellxr.plugin import Array, File, Runs, TruncatedError, read_text

HEAD_BYTES = 8 << 10


def first_lines(file: File) -> list[str]:
    """Enough lines to tell what kind of labels these are. No error, whatever they hold."""
    # Without its NULs, UTF-16 reads as ASCII.
    text = file.head(HEAD_BYTES).replace(b"\0", b"").decode("ascii", "ignore")
    return text.splitlines()


class Lines(Array):
    """Nothing says where a line starts, so the first read takes the whole file.

    It is kept as bytes, and only the selected lines become strings.
    """

    def __init__(self, file: File, count: int) -> None:
        self._file = file
        self.shape, self.dtype, self.name = (count,), np.dtype(object), file.name

    def _index(self) -> tuple[bytes, np.ndarray]:
        data, count = read_text(self._file).encode(), self.shape[0]
        if not data.endswith(b"\n"):
            raise TruncatedError(
                "ends in the middle of a line",
                file=self._file.label,
                remedy="Get a complete copy. If the last label is whole, add a line end after it.",
            )
        starts = np.append(0, np.flatnonzero(np.frombuffer(data, np.uint8) == ord("\n")) + 1)
        if len(starts) <= count or data[starts[count] :].strip():
            problem = f"has {len(starts) - 1:,} lines, but {count:,} labels are needed"
            raise FormatError(problem, file=self._file.label)
        return data, starts

    def read(self, selection: tuple[Runs, ...]) -> np.ndarray:
        (runs,) = selection
        data, starts = self._file.memo("bpcells lines", self._index)
        spans = zip(starts[runs.starts].tolist(), starts[runs.stops].tolist(), strict=True)
        text = b"".join([data[start:stop] for start, stop in spans]).decode()
        return np.array(text.split("\n")[:-1], object)
