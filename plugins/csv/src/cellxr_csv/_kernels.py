"""The parser of rows. It keeps only the values that are not zero.

Every text given to these kernels ends in a line feed. Each loop stops at one, which keeps all
reads in bounds.
"""

# ruff: noqa: SIM109 - numba turns `in` into a loop
from __future__ import annotations

import numpy as np
from cellxr.plugin import kernel

#: What `scan_rows` records of each line: three offsets in the text, and the entries so far.
START, VALUES_START, VALUES_STOP, ENTRIES = range(4)
#: What it records of decimal marks: the offset of the first number with a point, of the first
#: with a comma, and of the first whose mark cannot be one between thousands.
POINT, COMMA, PLAIN_FRACTION = range(3)

_LF, _SPACE, _QUOTE, _PLUS, _COMMA, _MINUS, _POINT, _ZERO, _NINE, _E = b'\n "+,-.09e'
_LOWER_CASE = 0x20
#: Doubles hold these powers of ten, and integers below 2^53, exactly. One product or quotient
#: of the two is therefore rounded correctly.
_POWERS = np.array([float(10**power) for power in range(23)])
_EXACT = float(1 << 53)


@kernel
def _field_end(text: np.ndarray, at: int, separator: int) -> int:
    """The offset of the separator or line feed after the field that starts at `at`."""
    while text[at] == _SPACE:
        at += 1
    has_quotes, is_quoted = text[at] == _QUOTE, False
    while text[at] != _LF and (is_quoted or text[at] != separator):
        if has_quotes and text[at] == _QUOTE:
            is_quoted = not is_quoted
        at += 1
    return at


@kernel
def _number(text: np.ndarray, at: int, separator: int, marks: np.ndarray) -> tuple[float, int]:
    """The value of the field at `at`, and its end. NaN leaves the field to Python's `float`."""
    while text[at] == _SPACE:
        at += 1
    start = at
    is_quoted = text[at] == _QUOTE
    at += is_quoted
    sign = -1.0 if text[at] == _MINUS else 1.0
    at += text[at] == _MINUS or text[at] == _PLUS
    first, mantissa, exponent = at, 0.0, 0
    while _ZERO <= text[at] <= _NINE:
        mantissa, at = mantissa * 10 + (text[at] - _ZERO), at + 1
    digits = at - first
    mark = text[at]
    if (mark == _POINT or mark == _COMMA) and (is_quoted or mark != separator):
        at += 1
        fraction, scale = at, 1.0
        while _ZERO <= text[at] <= _NINE:
            scale *= 10
            if text[at] != _ZERO:  # trailing zeros are ignored, to keep the mantissa exact
                mantissa = mantissa * scale + (text[at] - _ZERO)
                scale, exponent = 1.0, fraction - at - 1
            at += 1
        kind = POINT if mark == _POINT else COMMA
        if marks[kind] < 0:
            marks[kind] = start
        if marks[PLAIN_FRACTION] < 0:
            is_group = at - fraction == 3 and 0 < digits <= 3 and text[first] != _ZERO
            if not is_group or text[at] | _LOWER_CASE == _E:
                marks[PLAIN_FRACTION] = start
        digits += at - fraction
    if text[at] | _LOWER_CASE == _E:
        direction = -1 if text[at + 1] == _MINUS else 1
        at += 1 + (text[at + 1] == _MINUS or text[at + 1] == _PLUS)
        first, power = at, 0
        while _ZERO <= text[at] <= _NINE and power < 1000:
            power, at = power * 10 + (text[at] - _ZERO), at + 1
        exponent += direction * power
        digits *= at > first
    if is_quoted:
        digits *= text[at] == _QUOTE
        at += text[at] == _QUOTE
    while text[at] == _SPACE and separator != _SPACE:
        at += 1
    is_whole_field = text[at] == separator or text[at] == _LF
    if not (digits and is_whole_field and mantissa < _EXACT and abs(exponent) < len(_POWERS)):
        return np.nan, _field_end(text, start, separator)
    if exponent < 0:
        return sign * mantissa / _POWERS[-exponent], at
    return sign * mantissa * _POWERS[exponent], at


@kernel
def scan_rows(
    text: np.ndarray,
    separator: int,
    n_before: int,
    n_values: int,
    lines: np.ndarray,
    indices: np.ndarray,
    values: np.ndarray,
    unparsed: np.ndarray,
    marks: np.ndarray,
) -> int:
    """Fill the five arrays, and return how many fields were left to the caller.

    `lines` has a row for each line. One with too few fields gets no entries, and -1 as its
    `VALUES_STOP`. `unparsed` gets the entry's number, start and stop of each field that was left.
    """
    at = n_entries = n_unparsed = 0
    for line in range(len(lines)):
        lines[line, START] = at
        entries_before, unparsed_before = n_entries, n_unparsed
        is_short = False
        for _ in range(n_before):
            at = _field_end(text, at, separator)
            is_short = text[at] == _LF
            if is_short:
                break
            at += 1
        lines[line, VALUES_START] = at
        column = 0
        while not is_short:
            # Fast path for runs of zeros. Unsigned offsets avoid numba's test for negative ones.
            while (
                column + 1 < n_values
                and text[np.uint64(at)] == _ZERO
                and text[np.uint64(at + 1)] == separator
            ):
                at, column = at + 2, column + 1
            start = at
            value, at = _number(text, at, separator, marks)
            if value != 0:
                if np.isnan(value):
                    unparsed[n_unparsed, 0], unparsed[n_unparsed, 1], unparsed[n_unparsed, 2] = (
                        n_entries,
                        start,
                        at,
                    )
                    n_unparsed += 1
                indices[n_entries], values[n_entries] = column, value
                n_entries += 1
            column += 1
            if column == n_values:
                break
            is_short = text[at] == _LF
            at += 0 if is_short else 1
        if is_short:
            n_entries, n_unparsed = entries_before, unparsed_before
        lines[line, VALUES_STOP] = -1 if is_short else at
        lines[line, ENTRIES] = n_entries
        while text[at] != _LF:
            at += 1
        at += 1
    return n_unparsed
