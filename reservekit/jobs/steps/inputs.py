"""The files that a job reads: finding one, and seeing that no output is written over any."""

import os
from collections.abc import Sequence
from pathlib import Path

from reservekit.core.buckets.urls import Url, is_url
from reservekit.core.errors import InputError, require
from reservekit.logs.options import PathLike
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.search import FileSearch, local_files


def input_files(patterns: Sequence[str]) -> list[str]:
    """Those on a disk. Empty if any is missing, which the job itself will report."""
    try:
        return [file for each in patterns if not is_url(each) for file in local_files(each)]
    except InputError:
        return []


def reading_url(patterns: Sequence[str], output: str) -> str | None:
    """The URL among these that would read an object written to `output`. Nothing is listed."""
    from reservekit.logs.stores.prefixes import would_read

    urls = filter(is_url, patterns)
    return next((each for each in urls if would_read(Url.of(each), Url.of(output))), None)


def one_file(path: PathLike, temp_dir: str | None) -> LogFile:
    files = FileSearch(temp_dir).files([path])
    require(len(files) == 1, f"{os.fspath(path)} is {len(files)} files", "Name one table or model.")
    return files[0]


def content_of(path: str) -> bytes:
    """Nothing unless it is one file that can be read again."""
    try:
        if not is_url(path) and not Path(path).is_file():
            return b""
        with one_file(path, None).open() as handle:
            return handle.read()
    except InputError:
        return b""
