"""The files that a job would read, so that no output is written over one."""

from collections.abc import Sequence

from reservekit.core.errors import InputError
from reservekit.logs.stores.files import expand


def input_files(patterns: Sequence[str]) -> list[str]:
    """Empty if any is missing, which the job itself will report."""
    try:
        return [file for pattern in patterns for file in expand(pattern)]
    except InputError:
        return []
