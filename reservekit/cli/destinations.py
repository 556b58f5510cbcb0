"""Where a command's outputs go, checked before any work is done."""

import os
from collections.abc import Sequence
from pathlib import Path

from reservekit.artifacts.saved.envelope import require_on_disk
from reservekit.artifacts.saved.tables import table_format
from reservekit.artifacts.write.atomic import (
    STANDARD_OUTPUT,
    check_writable,
    is_standard_output,
    is_stream,
)
from reservekit.core.buckets.urls import Url, is_url
from reservekit.core.errors import UsageError, require
from reservekit.jobs.steps.inputs import input_files, is_floors_file, url_that_reads

FRAMES = ("curve", "trace", "rejects", "arms")
OUTPUTS = ("output", "report", "model", "html", *FRAMES)


def take_paths(options: dict[str, object]) -> dict[str, str]:
    """Take the output paths out of a command's options, and return them by option name.

    The table goes to standard output if it has no path and nothing else goes there.
    """
    paths = {name: str(options.pop(name)) for name in OUTPUTS if name in options}
    for name, path in paths.items():
        require(path != "", f"--{name} needs a file name")
    if not any(map(is_standard_output, paths.values())):
        paths.setdefault("output", STANDARD_OUTPUT)
    return paths


def check_paths(paths: dict[str, str], inputs: Sequence[str], others: dict[str, str]) -> None:
    """Refuse outputs that cannot be written, that share a file, or that would overwrite an input.

    `others` are the files that the command both reads and rewrites, such as a state.
    """
    for name, path in others.items():
        require_on_disk(path, name)
        require(path != "" and not is_stream(path), f"--{name} must name a regular file")
    taken: dict[object, str] = {}
    for name, path in {**paths, **others}.items():
        if name in ("output", *FRAMES):
            table_format(path.removesuffix(".gz"))
        if is_stream(path) and not is_standard_output(path):
            continue
        earlier = taken.setdefault(_identity(path), name)
        require(earlier == name, f"--{earlier} and --{name} both name {path}", "Give each its own.")
    for file in input_files(inputs):
        if file != "-" and (name := taken.get(_identity(file), "")):
            raise UsageError(
                f"--{name} would overwrite {file}, which is an input",
                "Write to another file, outside any folder that is read as the log.",
            )
    for saved in others.values():
        _protect_ledger(saved, paths)
    for name, path in paths.items():
        if is_url(path) and (pattern := url_that_reads(inputs, path)):
            raise UsageError(
                f"--{name} would write {path}, and {pattern} is an input",
                "Write to another key, outside any prefix that is read as the log.",
            )
    for path in (*paths.values(), *others.values()):
        check_writable(path)


def _protect_ledger(saved: str, paths: dict[str, str]) -> None:
    """Refuse an output in the folder where a history or a state keeps its ledger."""
    from reservekit.live.ledger.ledger import ledger_folder

    folder = ledger_folder(saved)
    for name, path in paths.items():
        require(
            not Path(os.path.realpath(path)).is_relative_to(os.path.realpath(folder)),
            f"--{name} would write {path} in {folder}, the ledger of {saved}",
            "Write to a file outside that folder.",
        )


def protect_previous(paths: dict[str, str], previous: str, successor: str | None) -> None:
    """Refuse any output that would overwrite `--previous`. Only the option `successor` may."""
    if same_file(paths.get("output", "-"), previous) and is_floors_file(previous):
        raise UsageError(
            f"--output would put a table in place of {previous}, a Prebid floors file",
            "Write the table to another file, and pass that to export-prebid.",
        )
    for name, path in paths.items():
        if name != successor and same_file(path, previous):
            cause = f"--{name} would overwrite {previous}, which is --previous"
            raise UsageError(cause, "Write to another file.")


def same_file(output: str, other: str) -> bool:
    return output != "-" and _identity(output) == _identity(other)


def _identity(path: str) -> object:
    """A value that is equal for two paths or URLs exactly when they name the same file."""
    if is_standard_output(path):
        return STANDARD_OUTPUT
    if is_url(path):
        return Url.of(path).identity
    try:
        status = Path(path).stat()
    except OSError:
        return os.path.realpath(path)
    return status.st_dev, status.st_ino
