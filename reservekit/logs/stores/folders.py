"""`Folders`, which lists and searches a disk. Its subclass does the same for a bucket."""

import glob
import os
from collections.abc import Hashable
from pathlib import Path
from typing import NamedTuple

from reservekit.core.errors import InputError, suggestion
from reservekit.logs.stores.files import LogFile, copy_to_scratch, hive_keys, unreadable


class Child(NamedTuple):
    """A file or folder in a listing. `name` is its whole path, and `last` the final part."""

    name: str
    is_folder: bool

    @property
    def last(self) -> str:
        return last_part(self.name)


def last_part(name: str) -> str:
    return name.rstrip("/").rpartition("/")[2]


class Folders:
    """The folders of the local disk, which can be searched for a log's files."""

    def __init__(self, temp_dir: str | None = None) -> None:
        self._temp_dir = temp_dir

    def matches(self, pattern: str) -> list[Child]:
        """Return what a path or a glob matches, sorted. A path that exists is never a glob."""
        is_name = os.path.lexists(pattern)
        names = [pattern] if is_name else sorted(glob.glob(pattern, recursive=True))  # noqa: PTH207
        return [Child(name, os.path.isdir(name)) for name in names]  # noqa: PTH112

    def children(self, folder: str) -> list[Child]:
        try:
            return sorted(Child(str(each), each.is_dir()) for each in Path(folder).iterdir())
        except OSError as error:
            raise unreadable(folder, error) from None

    def has(self, folder: str, name: str) -> bool:
        """Return whether the folder holds this name, or False if looking is not permitted."""
        return os.path.lexists(f"{folder}/{name}")

    def full_name(self, name: str) -> str:
        return os.path.abspath(name)  # noqa: PTH100 (a table's files are named from its own path)

    def identity(self, name: str) -> Hashable:
        """Return a value that is equal for all paths that lead to the same file or folder."""
        try:
            status = Path(name).stat()
        except OSError as error:
            raise unreadable(name, error) from None
        return status.st_dev, status.st_ino or os.path.realpath(name)

    def file(self, name: str, size: int | None = None, changed: float = 0.0) -> LogFile:
        """Return the file at a path. In a bucket, passing its size and time saves a request."""
        if Path(name).is_file():
            return LogFile(name, hive_keys(name))
        with LogFile(name).open() as pipe:  # A pipe can be read only once, so it is copied.
            return LogFile(name, spool=copy_to_scratch(pipe, self._temp_dir))

    def list_tree(self, folder: str) -> None:
        """List a folder's whole tree in advance, if that is quicker. On a disk it is not."""

    def parent(self, name: str) -> str | None:
        above, _, last = self.full_name(name).rpartition("/")
        return (above or "/") if last and not above.endswith(":/") else None

    def neighbours(self, name: str) -> list[Child]:
        try:
            return self.children(folder) if (folder := self.parent(name)) else []
        except InputError:
            return []

    def not_found(self, pattern: str) -> InputError:
        neighbours = [each.last for each in self.neighbours(pattern)[:1000]]
        remedy = f"{suggestion(last_part(pattern), neighbours)}Check the path."
        return InputError(f"no file matches {pattern}", remedy)
