"""Version 2 stores ASCII, with numeric references such as ``&#945;`` for other characters.

Its writers leave a literal ``&`` as it is, so named entities must not be decoded.
"""

from __future__ import annotations

import re
import sys
from typing import Any

import numpy as np
from cellxr.plugin import Array

_REFERENCE = re.compile(r"&#(?:([0-9]{1,7})|[xX]([0-9a-fA-F]{1,6}));")


def unescaped(array: Array) -> Array:
    return array.map(unescape, array.dtype) if array.dtype == object else array


def unescape(value: Any) -> Any:
    """Decode a string, or those in an array. Anything else stays as it is."""
    if isinstance(value, str):
        return _REFERENCE.sub(_character, value) if "&#" in value else value
    if isinstance(value, np.ndarray) and value.dtype == object:
        return np.fromiter(map(unescape, value.flat), object, value.size).reshape(value.shape)
    return value


def _character(match: re.Match[str]) -> str:
    code = int(match[1]) if match[1] else int(match[2], 16)
    is_character = 0 < code <= sys.maxunicode and not 0xD800 <= code <= 0xDFFF
    return chr(code) if is_character else match[0]
