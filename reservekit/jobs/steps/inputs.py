"""Finding and opening the files that a job's options name."""

import math
import os
from collections.abc import Sequence
from pathlib import Path

from reservekit.artifacts.prebid.floors import may_be_floors
from reservekit.core.buckets.urls import Url, is_url
from reservekit.core.errors import InputError, require
from reservekit.logs.options import PathLike
from reservekit.logs.reserve_tables import too_large
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.search import FileSearch, local_files


def input_files(patterns: Sequence[str]) -> list[str]:
    """List the local files that these paths or globs name. If any is missing, return []."""
    try:
        return [file for each in patterns if not is_url(each) for file in local_files(each)]
    except InputError:
        return []


def url_that_reads(patterns: Sequence[str], output: str) -> str | None:
    """Return the first URL pattern that would match the URL `output`. No bucket is contacted."""
    from reservekit.logs.stores.buckets import would_read

    urls = filter(is_url, patterns)
    return next((each for each in urls if would_read(Url.of(each), Url.of(output))), None)


def one_file(path: PathLike, temp_dir: str | None = None, limit: float = math.inf) -> LogFile:
    """Find the one file, local or in a bucket, at a path. Refuse it if over `limit` bytes."""
    files = FileSearch(temp_dir).files([path])
    require(len(files) == 1, f"{os.fspath(path)} is {len(files)} files", "Name one table or model.")
    if files[0].size > limit:
        raise too_large(files[0].name, limit)
    return files[0]


def is_floors_file(path: str) -> bool:
    """Whether a local file or a file in a bucket looks like a Prebid floors file."""
    try:
        if not is_url(path) and not Path(path).is_file():
            return False
        with one_file(path).open() as handle:
            return may_be_floors(handle.read())
    except InputError:
        return False
