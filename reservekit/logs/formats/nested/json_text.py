"""What the framings of JSON share: how one record is decoded, and its limits."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np

from reservekit.logs.formats.chunks import CACHED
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
    octets, steps = np.frombuffer(text, np.uint8), [np.zeros(1, np.int8)]
    for at in range(0, len(octets), CACHED):
        curled = octets[at : at + CACHED] | 32  # A square bracket becomes a curly one.
        brackets = curled[np.flatnonzero((curled == ord("{")) | (curled == ord("}")))]
        steps.append(ord("|") - brackets.view(np.int8))  # "|" lies between "{" and "}".
    depth = np.cumsum(np.concatenate(steps), dtype="i4")
    return bool((depth - np.minimum.accumulate(depth)).max() > DEPTH_LIMIT)


def is_too_deep(value: Any) -> bool:
    level = [value]
    for _ in range(DEPTH_LIMIT):
        inner = (each.values() if type(each) is dict else each for each in level)
        level = [each for items in inner for each in items if type(each) in (dict, list)]
    return bool(level)
