"""The mounts that this process sees, which tell a container's limits and its bind-mounted files."""

import re
from pathlib import Path
from typing import NamedTuple


class Mount(NamedTuple):
    """The folder `root` of a file system of some `kind` is seen at `point`."""

    root: str
    point: str
    kind: str
    options: list[str]


def mounts(process: Path = Path("/proc/self")) -> list[Mount]:
    """None where the system does not say."""
    try:
        lines = (process / "mountinfo").read_text("utf-8", "surrogateescape").split("\n")
    except OSError:
        return []
    halves = ([half.split(" ") for half in line.split(" - ", 1)] for line in lines if " - " in line)
    return [
        Mount(_unescaped(own[3]), _unescaped(own[4]), system[0], system[-1].split(","))
        for own, system in halves
    ]


def _unescaped(path: str) -> str:
    return re.sub(r"\\([0-7]{3})", lambda code: chr(int(code[1], 8)), path)
