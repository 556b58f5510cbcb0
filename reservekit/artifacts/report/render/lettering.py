"""Prepares users' text for matplotlib labels: finds fonts for it, and shortens it to fit."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import cache
from itertools import accumulate
from os.path import commonprefix

from matplotlib.font_manager import FontProperties, findfont, fontManager, get_font

from reservekit.artifacts.report.formatting import printable

_LONGEST_ROW_LABEL, _SHORTEST_KEY = 28, 8
_WITH_MATPLOTLIB = "DejaVu Sans"
_FOR_OTHER_SCRIPTS = (
    "Noto Sans CJK JP",
    "Noto Sans CJK SC",
    "WenQuanYi Zen Hei",
    "WenQuanYi Micro Hei",
    "Noto Sans Devanagari",
    "Noto Sans Bengali",
    "Noto Sans Tamil",
    "Noto Sans Thai",
    "Hiragino Sans",
    "Microsoft YaHei",
    "Yu Gothic",
    "Malgun Gothic",
    "Arial Unicode MS",
)


@cache
def font_families() -> tuple[str, ...]:
    """Return the installed font families for chart labels, in order of preference."""
    installed = {font.name for font in fontManager.ttflist}
    return (_WITH_MATPLOTLIB, *(name for name in _FOR_OTHER_SCRIPTS if name in installed))


def legible(text: str, most: int | None = None) -> str:
    """Escape the letters that no font can draw, and shorten the text to at most `most` letters.

    Long keys often differ only at one end, so a long text loses its middle.
    """
    letters = _letters(text)
    if most is None or len("".join(letters)) <= most:
        return "".join(letters)
    end = _first(letters[::-1], most - most // 2 - 1)[::-1]
    return "".join([*_first(letters, most // 2), "…", *end])


def distinct_labels(texts: Sequence[str], most: int) -> list[str]:
    """Shorten texts to about `most` letters, so that different texts still look different.

    Texts that would look alike show the part where they differ, or are numbered as a last resort.
    """
    shown = {text: legible(text, most) for text in texts}
    for alike in _lookalikes(shown):
        start = max(0, len(commonprefix(alike)) - most // 4)  # noqa: RUF071  They are not paths.
        shown |= {text: _excerpt(start, text, most) for text in alike}
    for alike in _lookalikes(shown):
        shown |= {text: f"{shown[text]} ({at})" for at, text in enumerate(sorted(alike), 1)}
    return [shown[text] for text in texts]


def row_labels(labels: Sequence[str | tuple[str, ...]]) -> list[str]:
    """Return a label for each row of a chart. A tuple of key values is joined by slashes.

    Long values are shortened column by column, so that a value reads the same in every row.
    """
    if isinstance(labels[0], str):
        return list(map(str, labels))
    columns, room = [list(cells) for cells in zip(*labels, strict=True)], _LONGEST_ROW_LABEL
    # The narrowest columns go first, and leave the room that they do not need to the others.
    for done, cells in enumerate(sorted(columns, key=lambda cells: max(map(len, cells)))):
        cells[:] = distinct_labels(cells, max(_SHORTEST_KEY, room // (len(columns) - done)))
        room -= max(map(len, cells))
    return [" / ".join(row) for row in zip(*columns, strict=True)]


def lacks_a_font(shown: str) -> bool:
    """Return whether drawn text has a printable letter that was escaped for lack of a font."""
    codes = re.findall(r"\\(?:u([0-9a-f]{4})|U(000[0-9a-f]{5}))", shown)
    return any(chr(int(short or long, 16)).isprintable() for short, long in codes)


def _lookalikes(shown: Mapping[str, str]) -> list[list[str]]:
    groups = defaultdict[str, list[str]](list)
    for text, label in shown.items():
        groups[label].append(text)
    return [group for group in groups.values() if len(group) > 1]


def _excerpt(start: int, text: str, most: int) -> str:
    letters = _letters(text[start:])
    kept = _first(letters, most - 2)
    return "…" * (start > 0) + "".join(kept) + "…" * (kept != letters)


def _letters(text: str) -> list[str]:
    """Split text into characters, replacing each that no font can draw with its escape code."""
    if text.isascii():
        return [*map(printable, text)]
    fonts = [get_font(findfont(FontProperties(family=[name]))) for name in font_families()]
    return [
        printable(letter)
        if any(font.get_char_index(ord(letter)) for font in fonts)
        else ascii(letter)[1:-1]
        for letter in text
    ]


def _first(letters: Sequence[str], room: int) -> list[str]:
    """Return the longest prefix of a list of strings whose total length is at most `room`."""
    return list(letters[: sum(used <= room for used in accumulate(map(len, letters)))])
