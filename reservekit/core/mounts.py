"""Reads the mount table, to find a container's cgroups and its bind-mounted files."""

import re
from pathlib import Path
from typing import NamedTuple


class Mount(NamedTuple):
    """One mount: the folder `root` of a file system of type `kind` appears at the path `point`."""

    root: str
    point: str
    kind: str
    options: list[str]


def mounts(process: Path = Path("/proc/self")) -> list[Mount]:
    """Return the process's mounts, or an empty list on a system without `/proc`."""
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
