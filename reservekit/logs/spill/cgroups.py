"""The memory limits of the control groups that this process is in."""

from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path, PurePosixPath

from reservekit.core.mounts import mounts

_LIMIT_FILES = {"cgroup2": ("memory.max", "memory.high"), "cgroup": ("memory.limit_in_bytes",)}


def cgroup_limits(process: Path = Path("/proc/self")) -> Iterator[int]:
    """Those of its own group and of each one above, since a slice or a pod limits all below it."""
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
