"""The parser of entry lines.

scipy's is not used: it reads 1.5 and 1e3 in an integer file as 1, passes over extra fields,
and crashes the interpreter on a NUL byte.

Every text given to these kernels ends in a line break. Each loop stops at one, which keeps all
reads in bounds. Positions are unsigned to spare numba's test for negative indices.
"""

# ruff: noqa: SIM109 - numba turns `in` into a loop
from __future__ import annotations

from typing import Any

import numpy as np
from cellxr.plugin import kernel

OK, BAD_FIELDS, BAD_INDEX = range(3)

_TAB, _LF, _CR, _SPACE, _PERCENT, _PLUS, _MINUS, _POINT, _ZERO, _NINE, _E = b"\t\n\r %+-.09e"
_LOWER_CASE = 0x20
_ONE = np.uint64(1)
#: Doubles hold these powers of ten, and integers up to 2^53, exactly. One product or quotient
#: of the two is therefore rounded correctly.
_POWERS = np.array([float(10**power) for power in range(23)])
_EXACT = 1 << 53
_SAFE_DIGITS = 15
#: Below this, another digit fits in an int64.
_LAST_MANTISSA = 9 * 10**17
_SPLITTER = float((1 << 27) + 1)
#: Far above the relative error of the correction in `_scaled`.
_MARGIN = 1e-9


@kernel
def _decimal(text: np.ndarray, start: Any, stop: Any) -> tuple[float, bool]:
    """The number in this range, or NaN to leave it to Python, and if it is a small integer."""
    at: Any = np.int64(start)
    end = np.int64(stop)
    at += text[start] == _MINUS or text[start] == _PLUS
    mantissa = exponent = digits = zeros = 0
    is_fraction = False
    while at < end:
        if _ZERO <= text[at] <= _NINE:
            digits += 1
            exponent -= is_fraction
            zeros += 1  # applied only at the next other digit, so trailing zeros cannot overflow
            if text[at] != _ZERO:
                for _ in range(zeros):
                    if mantissa >= _LAST_MANTISSA:
                        return np.nan, False
                    mantissa *= 10
                mantissa, zeros = mantissa + text[at] - _ZERO, 0
        elif text[at] == _POINT and not is_fraction:
            is_fraction = True
        else:
            break
        at += 1
    if at < end and text[at] | _LOWER_CASE == _E:
        sign = -1 if text[at + 1] == _MINUS else 1
        at += 1 + (text[at + 1] == _MINUS or text[at + 1] == _PLUS)
        if not 0 < end - at <= 3:
            return np.nan, False
        power = 0
        while _ZERO <= text[at] <= _NINE:
            power, at = power * 10 + text[at] - _ZERO, at + 1
        exponent += sign * power
    if at != end or digits == 0:
        return np.nan, False
    exponent = exponent + zeros if mantissa else 0
    value = _scaled(mantissa, exponent)
    return -value if text[start] == _MINUS else value, exponent >= 0 and value < _EXACT


@kernel
def _scaled(mantissa: int, exponent: int) -> float:
    """The double nearest to `mantissa * 10**exponent`, or NaN if that is not certain."""
    if abs(exponent) >= len(_POWERS) or (mantissa > _EXACT and exponent >= 0):
        return np.nan
    power, high = _POWERS[abs(exponent)], float(mantissa)
    if mantissa <= _EXACT:
        return high * power if exponent >= 0 else high / power
    # Correct the quotient by its remainder, which Dekker's product of halves gives exactly.
    quotient = high / power
    product = quotient * power
    a = _SPLITTER * quotient - (_SPLITTER * quotient - quotient)
    c = _SPLITTER * power - (_SPLITTER * power - power)
    b, d = quotient - a, power - c
    lost = a * c - product + a * d + b * c + b * d
    correction = (high - product - lost + (mantissa - int(high))) / power
    value = quotient + correction * (1 + _MARGIN)
    return value if value == quotient + correction * (1 - _MARGIN) else np.nan


@kernel
def parse_lines(
    text: np.ndarray,
    shape: tuple[int, int],
    fields: tuple[int, int],
    is_integer: bool,
    rows: np.ndarray,
    columns: np.ndarray,
    values: np.ndarray,
    unparsed: np.ndarray,
) -> tuple[int, int, int, Any]:
    """Fill the three arrays, which have room for an entry for each line break.

    A line holds the fields `range(*fields)` of row, column and value. A value that is not plain
    is left to the caller: `unparsed` gets its entry's number and where it starts and stops.
    Returns a status, the entries and unparsed values found, and the position reached.
    """
    at, size = np.uint64(0), np.uint64(len(text))
    found = n_unparsed = 0
    while at < size:
        field, byte = fields[0], text[at]
        if byte == _PERCENT:
            while byte != _LF and byte != _CR:
                at += _ONE
                byte = text[at]
        while True:
            while byte == _SPACE or byte == _TAB:
                at += _ONE
                byte = text[at]
            if byte == _LF or byte == _CR:
                break
            if field == fields[1]:
                return BAD_FIELDS, found, n_unparsed, at
            start, number = at, 0
            while _ZERO <= byte <= _NINE:
                number = number * 10 + (byte - _ZERO)
                at += _ONE
                byte = text[at]
            is_plain = byte == _SPACE or byte == _LF or byte == _TAB or byte == _CR
            if is_plain and at - start <= _SAFE_DIGITS:
                if field == 2:
                    values[found] = number
            else:
                while byte != _SPACE and byte != _LF and byte != _TAB and byte != _CR:
                    at += _ONE
                    byte = text[at]
                value, is_whole = _decimal(text, start, at)
                if field < 2:
                    number = int(value) if is_whole else 0
                elif is_whole or not (is_integer or np.isnan(value)):
                    values[found] = value
                else:
                    unparsed[n_unparsed, 0], unparsed[n_unparsed, 1], unparsed[n_unparsed, 2] = (
                        found,
                        start,
                        at,
                    )
                    n_unparsed += 1
            if field == 0:
                if not 0 < number <= shape[0]:
                    return BAD_INDEX, found, n_unparsed, start
                rows[found] = number - 1
            elif field == 1:
                if not 0 < number <= shape[1]:
                    return BAD_INDEX, found, n_unparsed, start
                columns[found] = number - 1
            field += 1
        if field == fields[1]:
            found += 1
        elif field != fields[0]:
            return BAD_FIELDS, found, n_unparsed, at
        at += _ONE
    return OK, found, n_unparsed, at
