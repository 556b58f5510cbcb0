"""Small files of one kind read as one source, since a block costs much the same at any size."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints
from reservekit.logs.formats.block import LINE_BITS, Block, line_of
from reservekit.logs.formats.source import Request, Source, Task


@dataclass(kw_only=True)
class Bundle(Source):
    """A line has the number of its member above its own `LINE_BITS`."""

    members: Sequence[Source]

    @staticmethod
    def of(members: Sequence[Source]) -> "Bundle":
        first = members[0]
        return Bundle(
            name=first.name,
            own_columns=first.own_columns,
            size=sum(member.size for member in members),
            paths=first.paths,
            partition=first.partition,
            dialect=first.dialect,
            unit=first.unit,
            members=members,
        )

    def locate(self, line: int) -> tuple[str, int]:
        return self.members[line >> LINE_BITS].locate(line_of(line))

    def _keyed_tasks(self, request: Request) -> Iterator[Task[Block]]:
        """The members may differ in their hive keys."""
        hive = [key for key in self.partition if key not in self.own_columns]
        keys = {
            key: pl.Series(key, [member.partition[key] for member in self.members], pl.String)
            for key in hive
            if key in request.columns
        }
        own = tuple(name for name in request.columns if name not in hive)
        tasks = self._tasks(replace(request, columns=own or (self.own_columns[0],)))
        return (task.then(partial(_with_keys, list(keys.values()))) for task in tasks)

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        joined, spans = self.members[0].joined(self.members)
        first_lines, sizes = np.array(spans, np.int64).T
        starts = np.cumsum(sizes) - sizes + 1
        shifts = (np.arange(len(spans)) << LINE_BITS) + first_lines - starts
        tasks = joined.tasks(replace(request, glanced=frozenset(request.columns)))
        return (task.then(partial(_renumbered, starts, shifts)) for task in tasks)


def _renumbered(starts: Ints, shifts: Ints, block: Block) -> Block:
    def own(lines: Ints) -> Ints:
        return lines + shifts[np.searchsorted(starts, lines, side="right") - 1]

    at_fault = own(np.array([fault.line for fault in block.faults], np.int64)).tolist()
    faults = [replace(each, line=line) for each, line in zip(block.faults, at_fault, strict=True)]
    return replace(block, lines=own(block.lines), faults=faults)


def _with_keys(keys: Sequence[pl.Series], block: Block) -> Block:
    if not keys:
        return block
    columns = [key.gather(block.lines >> LINE_BITS) for key in keys]
    return replace(block, frame=block.frame.hstack(columns), padded=True)
