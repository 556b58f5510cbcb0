"""Timing whole processes, and printing the results as Markdown."""

import compileall
import os
import platform
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import chain
from pathlib import Path

WORK = Path(__file__).parents[1] / "build" / "bench"

# A child's peak memory starts from its parent's, so a small process does the starting.
_LAUNCHER = """
import os, sys, time
start = time.perf_counter()
_, status, usage = os.wait4(os.posix_spawnp(sys.argv[2], sys.argv[2:], os.environ), 0)
open(sys.argv[1], "w").write(f"{time.perf_counter() - start} {usage.ru_maxrss}")
sys.exit(os.waitstatus_to_exitcode(status))
"""


@dataclass(frozen=True)
class Cost:
    seconds: float
    megabytes: float


@cache
def _compile() -> None:
    """As pip does on installing. Under PYTHONDONTWRITEBYTECODE, each run would compile anew."""
    compileall.compile_dir(WORK.parents[1] / "reservekit", quiet=1)


def reservekit(*arguments: object) -> list[str]:
    _compile()
    return [str(Path(sys.executable).with_name("reservekit")), *map(str, arguments)]


def measure(command: Sequence[str]) -> Cost:
    """Wall time and peak resident memory. A failed command stops the benchmark."""
    with tempfile.NamedTemporaryFile("r") as figures:
        launcher = [sys.executable, "-S", "-c", _LAUNCHER, figures.name]
        done = subprocess.run([*launcher, *command], capture_output=True, text=True, check=False)
        if done.returncode:
            raise SystemExit(f"{' '.join(command)} failed:\n{done.stderr}")
        seconds, peak = map(float, figures.read().split())
    return Cost(seconds, peak / 1e6 if sys.platform == "darwin" else peak * 1024 / 1e6)


def in_turn(commands: Mapping[str, Sequence[str]], rounds: int = 3) -> dict[str, Cost]:
    """Each command's median time and greatest memory, over rounds that run them all in turn."""
    costs: dict[str, list[Cost]] = {name: [] for name in commands}
    for _ in range(rounds):
        for name, command in commands.items():
            costs[name].append(measure(command))
    return {
        name: Cost(statistics.median(c.seconds for c in runs), max(c.megabytes for c in runs))
        for name, runs in costs.items()
    }


def print_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    for row in chain([header, ["---"] * len(header)], rows):
        print("| " + " | ".join(map(str, row)) + " |", flush=True)
    print()


def print_machine() -> None:
    memory = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES") / 2**30
    python = platform.python_version()
    print(f"{platform.machine()}, {os.cpu_count()} cores, {memory:.0f} GiB, Python {python}\n")
