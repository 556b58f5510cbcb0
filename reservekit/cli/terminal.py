"""Messages on standard error. Users' text never reaches a terminal as control characters."""

import os
import sys
from contextlib import suppress
from typing import IO, Any

import click

from reservekit.artifacts.words import printable


def is_terminal(stream: IO[Any] | None) -> bool:
    return stream is not None and stream.isatty()


def say(text: str, label: str = "", colour: str | None = None, keep: str = "") -> None:
    """One line. A run does not fail because no one is listening."""
    if label and is_terminal(sys.stderr) and not os.environ.get("NO_COLOR"):
        label = click.style(label, fg=colour, bold=True)
    with suppress(OSError, AttributeError):
        sys.stderr.write(f"{label}{' ' if label else ''}{printable(text, keep)}\n")
        sys.stderr.flush()


def say_error(cause: str, remedy: str = "") -> None:
    say(cause, "error:", "red")
    if remedy:
        say(f"  {remedy}")


def say_warning(code: str, message: str) -> None:
    say(message, f"warning [{code}]:", "yellow")
