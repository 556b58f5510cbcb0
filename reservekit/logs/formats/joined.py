"""Delimited files that were joined end to end, each with its header and any title above that."""

import csv
from collections.abc import Callable, Collection, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from reservekit.core.arrays import nameless
from reservekit.core.errors import InputError
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.chunks import Chunk
from reservekit.logs.parse.column_names import folded
from reservekit.logs.parse.keys import PADDING


def without_headers(
    block: Block,
    chunk: Chunk,
    names: Sequence[str],
    delimiter: str,
    titles: Collection[str],
    place: Callable[[int], str],
) -> Block:
    """Without repeats of the header. One with other columns is refused, even among bad rows."""
    suspects = [fault.line for fault in block.faults]
    # A column that was read as numbers has no name in it.
    if all(column.dtype == pl.String for column in block.frame):
        spellings = [case(n) for n in names for case in (str, str.lower, str.upper, str.title)]
        cells = nameless(block.frame.to_series())
        cells = cells.str.strip_chars(PADDING + '"') if block.padded else cells
        found = cells.is_in(spellings).fill_null(False)
        if titles:
            found |= cells.is_null() | (cells == "")
        suspects += block.lines[found.to_numpy()].tolist()
    if not suspects:
        return block
    lines, wanted, repeats = chunk.data.split(b"\n"), list(map(folded, names)), []
    for line in suspects:
        if (at := line - chunk.first_line) >= len(lines):
            continue
        text = lines[at].decode().replace("\r", "")
        found_names = [folded(cell) for cell in next(csv.reader([text], delimiter=delimiter), [])]
        named = [name or folded(f"column {at}") for at, name in enumerate(found_names, 1)]
        if named == wanted or (folded(text) in titles and text):
            repeats.append(line)
        elif len(set(named) & set(wanted)) > max(len(named) / 2, 1):
            raise InputError(
                f"{place(line)}: a second header has other columns, or another order",
                "Name the files one by one in place of joining them.",
            )
    gone = set(repeats)
    faults = [fault for fault in block.faults if fault.line not in gone]
    return replace(block, faults=faults).filter(~np.isin(block.lines, repeats))
