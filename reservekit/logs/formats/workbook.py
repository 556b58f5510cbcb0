"""Reads an Excel workbook, by turning its sheets into CSV and choosing the one with the log."""

import io
import json
import os
import subprocess
import sys
from collections.abc import Collection, Iterator

from reservekit.core.errors import InputError, first_few, quoted, suggestion
from reservekit.logs.formats import sheets_to_csv
from reservekit.logs.formats.delimited import DelimitedSource
from reservekit.logs.formats.text import TextFile
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.column_names import KEY_NAMES, folded
from reservekit.logs.stores.compression import damaged, decompressed
from reservekit.logs.stores.files import LogFile, MemoryFile

_FILE_LIMIT = 100_000_000


def open_workbook(
    file: LogFile, compression: str | None, options: LogOptions, expected: Collection[str]
) -> DelimitedSource | None:
    """Return the source for the sheet that holds the log, or None if every sheet is blank."""
    wanted, as_saved = options.sheet, options.changed(delimiter=",")
    names, sheets, refusal = [], {}, None
    for name, visible, data in _sheets(file, compression, wanted):
        names.append(name)
        held = MemoryFile(f"{file.name}, sheet {quoted(name)}", file.partition, data=data)
        try:
            source = DelimitedSource.of(TextFile(held, None, "utf-8"), as_saved, expected)
        except InputError as error:  # A sheet of notes need not look like a table.
            refusal = refusal or error
            continue
        if source is not None and (visible or wanted):
            source.unit, source.dialect = "row", {"format": "workbook", "sheet": name}
            sheets[name] = source
    if wanted is not None and wanted.casefold() not in map(str.casefold, names):
        raise InputError(
            f"{file.name} has no sheet {quoted(wanted)}; it has {_listed(names)}",
            f"{suggestion(wanted, names)}Check --sheet.",
        )
    ranks = {name: _likeness(source, expected) for name, source in sheets.items()}
    best = [name for name, rank in ranks.items() if rank == max(ranks.values())]
    if refusal and not any(ranks.values()):
        raise refusal
    if len(best) > 1:
        raise InputError(
            f"{file.name} has {len(best)} sheets that could be the log: {_listed(best)}",
            "Name one with --sheet. To read several, save each as a file.",
        )
    return sheets[best[0]] if best else None


def _likeness(source: DelimitedSource, expected: Collection[str]) -> int:
    """Score from 0 to 3 how much a sheet's header is like a log's. A 3 needs an auction id."""
    known = set(map(folded, source.own_columns)) & set(expected)
    return min(len(known), 2) + (len(known) > 1 and not known.isdisjoint(KEY_NAMES))


def _sheets(
    file: LogFile, compression: str | None, wanted: str | None
) -> Iterator[tuple[str, bool, bytes]]:
    """Yield (name, is visible, CSV) per sheet. If one is `wanted`, the others' CSV is empty."""
    with decompressed(file, compression) as (content, _):
        book = content.read(_FILE_LIMIT + 1)
    if len(book) > _FILE_LIMIT:
        raise _too_large(file.name)
    program = [sys.executable, "-P", sheets_to_csv.__file__]
    lean = {"OPENBLAS_NUM_THREADS": "1", "ARROW_DEFAULT_MEMORY_POOL": "system"}
    done = subprocess.run(
        [*program, *([] if wanted is None else [wanted])],
        input=book,
        capture_output=True,
        env={**os.environ, **lean, "PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
        check=False,
    )
    if done.returncode:
        raise _too_large(file.name)
    written = io.BytesIO(done.stdout)
    for head in map(json.loads, iter(written.readline, b"")):
        if "error" in head:
            raise damaged(file.name, f"Excel workbook: {head['error']}")
        yield head["name"], head["visible"], written.read(head["size"])


def _too_large(name: str) -> InputError:
    return InputError(
        f"{name} is past the limit for a workbook: {_FILE_LIMIT // 10**6} MB on disk, and "
        f"{sheets_to_csv.CELL_LIMIT:,} cells or {sheets_to_csv.TEXT_LIMIT // 10**6} MB of text",
        "Name one sheet with --sheet, or save it as CSV. Empty cells count up to the last one "
        "that is filled.",
    )


def _listed(names: list[str]) -> str:
    return first_few(list(map(quoted, names)), 10)
