"""Messages on standard error, wrapped to the terminal and with control characters escaped."""

import os
import re
import sys
from contextlib import suppress
from typing import IO, Any

import click

from reservekit.artifacts.report.formatting import printable, warning_label

# A piece that is never broken. A command that follows a colon runs to the end of its line.
_UNBROKEN = re.compile(
    r"""(\s*)(
        (?<=:\ )reservekit\ .*
        | (?:`[^`]*` | pip\ install\ \S+ | '[^']*'(?!\w) | "[^"]*")\S*
        | --[a-z-]+\ (?:\d|auto\b|[A-Z]+\b|'[^']*')\S*
        | \S+
    )""",
    re.VERBOSE,
)


def is_terminal(stream: IO[Any] | None) -> bool:
    return stream is not None and stream.isatty()


def say(text: str, label: str = "", colour: str | None = None, keep: str = "") -> None:
    """Write a message to standard error, wrapped on a terminal. Write errors are ignored."""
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
    """Return the width of the terminal on standard error, or 0 if it is not known."""
    with suppress(KeyError, ValueError):
        return max(int(os.environ["COLUMNS"]), 0)
    with suppress(OSError, ValueError):
        return os.get_terminal_size(sys.stderr.fileno()).columns
    return 0


def wrapped(line: str, width: int) -> str:
    """Wrap a line at spaces. Commands, options and quotations stay whole, so they can be copied."""
    from rich.cells import cell_len

    lines = [""]
    for space, word in _UNBROKEN.findall(line):
        if lines[-1] and cell_len(lines[-1] + space + word) > width:
            lines.append(f"  {word}")
        else:
            lines[-1] += space + word
    return "\n".join(lines)
