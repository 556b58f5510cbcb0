"""Telling a table's folder from a folder of loose files. This needs no extra."""

from collections.abc import Callable, Collection
from importlib.util import find_spec
from typing import Literal, NamedTuple

from reservekit.core.errors import InputError, require
from reservekit.logs.stores.files import LogFile
from reservekit.logs.stores.folders import Child, Folders, last_part

FoldersOf = Callable[[str], Folders]

_LIBRARIES = {"Delta": "deltalake", "Iceberg": "pyiceberg"}
_METADATA = (".metadata.json", ".metadata.json.gz")


class TableRoot(NamedTuple):
    """`metadata` is the file of an Iceberg snapshot, if the user named one."""

    kind: Literal["Delta", "Iceberg", "Hudi"]
    root: str
    metadata: str | None = None

    def files(self, folders_of: FoldersOf, parts: Collection[str] | None) -> list[LogFile]:
        """The live ones, in order. With `parts`, only those in these files and folders."""
        if self.kind == "Hudi":
            raise InputError(
                f"{self.root} is a Hudi table, whose folder also holds rows that were replaced",
                "Read it from Spark's catalog, with --engine spark and table:NAME as the log.",
            )
        require(
            find_spec(_LIBRARIES[self.kind]) is not None,
            f"{self.root} is {'an' if self.kind == 'Iceberg' else 'a'} {self.kind} table, and "
            f"{_LIBRARIES[self.kind]} is not installed",
            f"Install it with pip install 'reservekit[{self.kind.lower()}]'. The folder's own "
            "files are not the table, since they include rows that were replaced or deleted.",
        )
        from reservekit.logs.stores.tables import delta, iceberg

        read = delta.live_files if self.kind == "Delta" else iceberg.live_files
        files = sorted(read(self, folders_of), key=lambda file: file.name)
        if parts is not None:
            files = [file for file in files if _lies_in(file.name, parts, folders_of(file.name))]
        if not files:
            what = "has no rows" if parts is None else f"has no file in {min(parts)}"
            raise InputError(
                f"the current snapshot of the {self.kind} table {self.root} {what}",
                "Check that the table was written."
                if parts is None
                else "Name the table's folder.",
            )
        return files


def table_at(folders: Folders, folder: str) -> TableRoot | None:
    root = folders.full_name(folder)
    if folders.has(folder, "_delta_log"):
        return TableRoot("Delta", root)
    if folders.has(folder, "metadata") and metadata_files(folders, folder):
        return TableRoot("Iceberg", root)
    return TableRoot("Hudi", root) if folders.has(folder, ".hoodie") else None


def named_snapshot(folders: Folders, pattern: str, match: Child) -> TableRoot | None:
    """For an Iceberg metadata file that the user asked for."""
    if not pattern.endswith(_METADATA) or last_part(folders.parent(match.name) or "") != "metadata":
        return None
    root = folders.parent(str(folders.parent(match.name)))
    return TableRoot("Iceberg", str(root), folders.full_name(match.name))


def metadata_files(folders: Folders, root: str) -> list[str]:
    try:
        children = folders.children(f"{root}/metadata")
    except InputError as error:
        if type(error) is not InputError:
            raise
        return []  # It is a file of that name.
    return [child.name for child in children if child.name.endswith(_METADATA)]


def _lies_in(name: str, parts: Collection[str], folders: Folders) -> bool:
    above: str | None = name
    while above is not None and above not in parts:
        above = folders.parent(above)
    return above is not None
