"""Breaking a message at spaces, so that what someone may copy stays on one line."""

import re
from unicodedata import combining, east_asian_width

_INDENT = "  "
# A command that follows a colon runs to the end of its line.
_UNBROKEN = re.compile(
    r"""(\s*)(
        (?<=:\ )reservekit\ .*
        | (?:`[^`]*` | pip\ install\ \S+ | '[^']*'(?!\w) | "[^"]*")\S*
        | --[a-z-]+\ (?:\d|auto\b|[A-Z]+\b|'[^']*')\S*
        | \S+
    )""",
    re.VERBOSE,
)


def wrapped(line: str, width: int) -> str:
    """Later lines are indented. A command, option or word too long for a line is left whole."""
    lines = [""]
    for space, word in _UNBROKEN.findall(line):
        if lines[-1] and _cells(lines[-1] + space + word) > width:
            lines.append(_INDENT + word)
        else:
            lines[-1] += space + word
    return "\n".join(lines)


def _cells(text: str) -> int:
    return sum(0 if combining(c) else 2 if east_asian_width(c) in "WF" else 1 for c in text)
