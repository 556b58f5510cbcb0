"""What the framings of JSON share: how one record is decoded, and its limits."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from reservekit.logs.formats.nested.late_keys import SchemalessSource
from reservekit.logs.formats.nested.paths import DEPTH_LIMIT
from reservekit.logs.formats.text import TextSource

RECORD_LIMIT = 16 * 2**20
BYTES_PER_ROW = 16
"""Decoded, this much JSON takes about as much memory as one flat row."""

DECODER = json.JSONDecoder(parse_constant=str)
"""It takes what msgspec refuses, such as NaN, and says where a value ends."""


@dataclass(kw_only=True)
class JsonSource(TextSource, SchemalessSource):
    pass


def may_be_too_deep(text: bytes) -> bool:
    """By its brackets alone, those inside strings included."""
    curled = np.frombuffer(text, np.uint8) | 32  # A square bracket becomes a curly one.
    brackets = curled[np.flatnonzero((curled == ord("{")) | (curled == ord("}")))]
    depth = np.cumsum(np.r_[np.int8(0), ord("|") - brackets.view(np.int8)], dtype="i4")
    return bool((depth - np.minimum.accumulate(depth)).max() > DEPTH_LIMIT)


def is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(DEPTH_LIMIT):
        inner = (each.values() if type(each) is dict else each for each in level)
        level = [each for items in inner for each in items if type(each) in (dict, list)]
    return bool(level)
