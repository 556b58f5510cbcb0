"""Preparing a job's inputs, and finding the files that they name."""

import math
import os
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import TypeVar, cast

from reservekit.artifacts.prebid.floors import may_be_floors
from reservekit.core.buckets.urls import Url, is_url
from reservekit.core.errors import InputError, require
from reservekit.core.options import Options
from reservekit.logs.formats.frames import FrameLog, is_frame, read_if_stream
from reservekit.logs.look import Logs
from reservekit.logs.options import LogOptions, PathLike
from reservekit.logs.parse.column_names import split_names
from reservekit.logs.reader import peek_columns
from reservekit.logs.reserve_tables import too_large
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.search import FileSearch, local_files

Declared = TypeVar("Declared", bound=Options)


@contextmanager
def ready(options: Declared) -> Iterator[Declared]:
    """Prepare options for a job: make frames safe to read twice, and split `a,b` into two columns.

    This comes before the job starts, so that its checks, tables and report use the same names.
    """
    given, changes = options.given, dict[str, object]()
    for name, value in given.items():
        if name == "logs" and isinstance(value, list | tuple) and not value:
            changes |= {name: None} if options.declared[name].default is None else {}
        elif name == "logs":
            changes |= {name: frames} if (frames := FrameLog.of(value)) else {}
        elif is_frame(value):
            changes[name] = read_if_stream(value, "the table")
    lists = {n: getattr(options, n) for n in given if options.declared[n].names_columns}
    if joined := [name for names in lists.values() for name in names if "," in name]:
        columns: Sequence[str] = ()
        if (logs := changes.get("logs", given.get("logs"))) is not None:
            look = peek_columns(cast(Logs, logs), LogOptions.within(options), joined)
            changes["logs"], columns = look.logs, look.columns
        changes |= {option: split_names(names, columns) for option, names in lists.items()}
    # The look is kept until the job ends, and with it any Spark session that it started.
    yield options.changed(**changes) if changes else options


def input_files(patterns: Sequence[str]) -> list[str]:
    """The local files that these paths name. If one is missing, the job will report it."""
    try:
        return [file for each in patterns if not is_url(each) for file in local_files(each)]
    except InputError:
        return []


def reading_url(patterns: Sequence[str], output: str) -> str | None:
    """The first of these URLs that would read an object written to `output`. Nothing is listed."""
    from reservekit.logs.stores.buckets import would_read

    urls = filter(is_url, patterns)
    return next((each for each in urls if would_read(Url.of(each), Url.of(output))), None)


def one_file(path: PathLike, temp_dir: str | None = None, limit: float = math.inf) -> LogFile:
    """Return the one file or object that a path names, unless it has over `limit` bytes."""
    files = FileSearch(temp_dir).files([path])
    require(len(files) == 1, f"{os.fspath(path)} is {len(files)} files", "Name one table or model.")
    if files[0].size > limit:
        raise too_large(files[0].name, limit)
    return files[0]


def is_floors_file(path: str) -> bool:
    """Whether a path names a regular file or an object that looks like a Prebid floors file."""
    try:
        if not is_url(path) and not Path(path).is_file():
            return False
        with one_file(path).open() as handle:
            return may_be_floors(handle.read())
    except InputError:
        return False
