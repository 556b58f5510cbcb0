"""Dotted paths into nested records, and the rows that a path through a list gives."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints
from reservekit.core.errors import InputError, quoted
from reservekit.logs.formats.block import Block, Fault

DEPTH_LIMIT = 100
_MOST_PATHS = 2_000

Record = dict[str, Any]
Steps = tuple[str, ...]


@dataclass(frozen=True)
class ColumnPath:
    """The keys that lead to a value. `lists` has each run of them that ends at a list."""

    steps: Steps
    lists: tuple[Steps, ...] = ()

    def level_on(self, spine: Sequence[Steps]) -> int:
        """How many of the spine's lists this path goes through."""
        return sum(len(at) < len(self.steps) and self.steps[: len(at)] == at for at in spine)


@dataclass(frozen=True)
class Extracted:
    """A column with a cell for each element of the spine's list at `level`, or at 0 each record.

    `misshapen` marks where the path met a plain value, or another list with several elements.
    """

    cells: pl.Series
    level: int
    misshapen: Flags | None = None


def paths_in(records: Iterable[Record], most: float = _MOST_PATHS) -> dict[str, ColumnPath]:
    """The paths to what is nested in these records, the shallowest first."""
    found: dict[str, ColumnPath] = {}
    level: list[tuple[ColumnPath, list[Record]]] = [(ColumnPath(()), list(records))]
    for _ in range(DEPTH_LIMIT):
        deeper = []
        for path, objects in level:
            for key, values in _by_key(objects).items():
                steps = (*path.steps, key)
                inner = [value for value in values if type(value) is dict]
                listed = [x for each in values if type(each) is list for x in each]
                listed = [each for each in listed if type(each) is dict]
                if inner or listed:
                    lists = (*path.lists, steps) if listed else path.lists
                    deeper.append((ColumnPath(steps, lists), inner + listed))
                elif path.steps and len(found) < most:
                    found.setdefault(".".join(steps), ColumnPath(steps, path.lists))
        level = deeper
    return found


def _by_key(objects: list[Record]) -> dict[str, list[Any]]:
    values: dict[str, list[Any]] = {}
    for each in objects:
        for key, value in each.items():
            values.setdefault(str(key), []).append(value)
    return values


def assembled(columns: Mapping[str, Extracted], sizes: Sequence[Ints], of: Block) -> Block:
    """One row for each element of the spine's last list. `of` has the records' lines and faults.

    `sizes` has the lengths of the lists at each level. An empty list counts as one empty element,
    so that an auction with no bid keeps a row.
    """
    owner: list[Ints | None] = [None]
    for size in reversed(sizes):
        parent = np.repeat(np.arange(len(size)), size)
        owner.insert(0, parent if owner[0] is None else parent[owner[0]])
    lines = of.lines if owner[0] is None else of.lines[owner[0]]
    series, faults, sound = [], list(of.faults), np.ones(len(lines), bool)
    for name, column in columns.items():
        rows = owner[column.level]
        series.append((column.cells if rows is None else column.cells.gather(rows)).alias(name))
        if (wrong := column.misshapen) is not None:
            wrong = (wrong if rows is None else wrong[rows]) & sound
            faults += [_misshapen(line, name) for line in lines[wrong].tolist()]
            sound &= ~wrong
    return Block(pl.DataFrame(series), lines, faults, dictionaries=of.dictionaries).filter(sound)


def _misshapen(line: int, name: str) -> Fault:
    return Fault(
        line,
        f"{quoted(name)} has no one value: its path meets text or a number where an object should "
        "be, or a list of several elements that the bids are not in",
        "Mend the record, or name a path that lies beside the bids or above them.",
    )


def too_deep(place: str) -> InputError:
    return InputError(
        f"{place} is nested deeper than the limit of {DEPTH_LIMIT} levels", "Flatten it."
    )
