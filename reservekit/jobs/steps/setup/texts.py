"""The config and the Makefile of a nightly job, from the templates beside this module.

A user's text goes only into the config, as TOML strings. The Makefile holds one path, that of the
program, so nothing in it can be taken for make's or the shell's own syntax.
"""

import json
import shlex
import shutil
import sys
from collections.abc import Mapping
from importlib.resources import files
from pathlib import Path

from jinja2 import Environment, StrictUndefined

from reservekit.core.errors import require


def job_files(values: Mapping[str, object]) -> dict[str, str]:
    """By the name of each file."""
    environment = Environment(
        undefined=StrictUndefined, trim_blocks=True, lstrip_blocks=True, keep_trailing_newline=True
    )
    environment.filters |= {"toml": _toml, "make": _for_make}
    return {
        name: environment.from_string(
            files(__package__).joinpath(f"{name}.jinja").read_text("utf-8")
        ).render(python=sys.executable, **values)
        for name in ("reservekit.toml", "Makefile")
    }


def cron_line(folder: Path) -> str:
    """cron has next to no PATH, and takes an unescaped % for the end of the command."""
    words = [shutil.which("make") or "make", "-s", "-C", str(folder), "nightly"]
    quoted = ("\\%".join(map(shlex.quote, word.split("%"))) for word in words)
    return " ".join(["15 3 * * *", *quoted])


def _toml(value: object) -> str:
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_toml, value))}]"
    if isinstance(value, str):
        is_text = value.isprintable() or not any("\ud800" <= c <= "\udfff" for c in value)
        require(is_text, f"{value!a} is not valid UTF-8, which a config must be", "Rename it.")
        return json.dumps(value, ensure_ascii=False).replace("\x7f", "\\u007f")
    return json.dumps(value)


def _for_make(path: str) -> str:
    return shlex.quote(path).replace("$", "$$").replace("#", "\\#")
