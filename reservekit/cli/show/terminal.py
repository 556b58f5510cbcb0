"""Messages on standard error, wrapped to the terminal and with control characters escaped."""

import os
import re
import sys
from contextlib import suppress
from typing import IO, Any
from unicodedata import combining, east_asian_width

import click

from reservekit.artifacts.report.formatting import printable, warning_label


def is_terminal(stream: IO[Any] | None) -> bool:
    return stream is not None and stream.isatty()


def say(text: str, label: str = "", colour: str | None = None, keep: str = "") -> None:
    """One line, wrapped only on a terminal. A run does not fail because no one is listening."""
    text = f"{label}{' ' if label else ''}{printable(text, keep)}"
    if is_terminal(sys.stderr):
        if (width := _width()) and not text.startswith("Traceback"):
            text = "\n".join(wrapped(line, width) for line in text.split("\n"))
        if label and text.startswith(label) and not os.environ.get("NO_COLOR"):
            text = click.style(label, fg=colour, bold=True) + text.removeprefix(label)
    with suppress(OSError, AttributeError):
        sys.stderr.write(f"{text}\n")
        sys.stderr.flush()


def say_error(cause: str, remedy: str = "") -> None:
    say(cause, "error:", "red")
    if remedy:
        say(f"  {remedy}")


def say_warning(code: str, message: str) -> None:
    say(message, warning_label(code), "yellow")


def _width() -> int:
    """The columns of standard error, or 0 if they are not known."""
    with suppress(KeyError, ValueError):
        return max(int(os.environ["COLUMNS"]), 0)
    with suppress(OSError, ValueError):
        return os.get_terminal_size(sys.stderr.fileno()).columns
    return 0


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
