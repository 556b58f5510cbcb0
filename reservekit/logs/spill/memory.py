"""How much memory a run may use, and how the reader divides it."""

import os
import re
import resource
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path, PurePosixPath

from reservekit.core.errors import UsageError, require
from reservekit.core.system import mounts

_DEFAULT_SHARE = 0.6
_LIBRARIES = 200e6
_LEAST_LIMIT = 400e6
_BYTES_PER_WORKER = 250e6


@dataclass(frozen=True)
class Budget:
    """A run's memory limit in bytes, and the share of it that each stage may use."""

    limit: float
    temp_dir: str | None = None
    most_workers: int = 16

    @staticmethod
    def of(memory_limit: str | int | None, temp_dir: str | None) -> "Budget":
        is_folder = temp_dir is None or Path(temp_dir).is_dir()
        require(is_folder, f"--temp-dir {temp_dir} is not a folder")
        if memory_limit is None:
            return Budget(max(_DEFAULT_SHARE * _machine_memory(), _LEAST_LIMIT), temp_dir)
        limit = parse_size(memory_limit)
        require(limit >= _LEAST_LIMIT, "--memory-limit must be at least 400MB")
        return Budget(limit, temp_dir)

    @property
    def _free(self) -> float:
        return self.limit - _LIBRARIES

    @property
    def workers(self) -> int:
        cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
        return max(1, min(cores or 1, self.most_workers, int(0.4 * self._free / _BYTES_PER_WORKER)))

    @property
    def block_rows(self) -> int:
        """The number of rows that one worker thread parses at a time."""
        return int(min(2**19, self._free / 1500))

    @property
    def auctions(self) -> float:
        """How many bytes of finished auctions may stay in memory. Any more go to disk."""
        return 0.15 * self._free

    @property
    def partitions(self) -> float:
        """The bytes of rows to keep in memory while they are grouped by auction."""
        return min(0.15 * self._free, 1e9)

    @property
    def saved_file(self) -> float:
        """The byte limit on a saved table or model, as loading takes several times its size."""
        return min(self.limit / 8, 800e6)

    @property
    def solver(self) -> float:
        """The bytes that are left for a solver once the log is read."""
        return self._free - self.auctions


def parse_size(size: str | int) -> float:
    """Return the number of bytes in a size such as `2GB`, `512MiB` or `1.5g`."""
    match = re.fullmatch(r"\s*(\d+(?:\.\d*)?)\s*(?:([kmgt])(i)?)?b?\s*", str(size).lower())
    if not match:
        raise UsageError(f"--memory-limit {size!r} is not a size", "Write it like 2GB or 512MB.")
    power = "kmgt".index(match[2]) + 1 if match[2] else 0
    return float(match[1]) * (1024 if match[3] else 1000) ** power


def _machine_memory() -> float:
    """Return the least of the physical memory, the container's limit and the process's limit."""
    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), *cgroup_limits()]
    limits += [resource.getrlimit(kind)[0] for kind in (resource.RLIMIT_AS, resource.RLIMIT_DATA)]
    return min(limit for limit in limits if limit > 0)


_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}


def cgroup_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """Yield the memory limits, in bytes, of the process's cgroup and of every cgroup above it."""
    try:
        lines = (process / "cgroup").read_text("utf-8", "surrogateescape").splitlines()
    except OSError:
        return
    groups = {
        "cgroup" if controllers else "cgroup2": PurePosixPath(path)
        for _, controllers, path in (line.split(":", 2) for line in lines)
        if not controllers or "memory" in controllers.split(",")
    }
    for mount in mounts(process):
        if mount.kind not in groups or (mount.kind == "cgroup" and "memory" not in mount.options):
            continue
        # A container may see only its own part of the tree, under the names that the host uses.
        own = groups[mount.kind]
        is_seen = own.is_relative_to(mount.root) and ".." not in own.parts
        below = own.relative_to(mount.root) if is_seen else PurePosixPath()
        for folder in (below, *below.parents):
            for name in _LIMIT_FILES[mount.kind]:
                with suppress(OSError, ValueError):
                    yield int(Path(mount.point, folder, name).read_text())
