"""What every file format offers the reader: named columns, in blocks."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import polars as pl

from reservekit.core.arrays import Flags, Ints
from reservekit.core.errors import InputError, quoted
from reservekit.core.reports.files import Dialect

COLUMN_LIMIT = 10_000
_HEAD_ROWS = 2**16


@dataclass(frozen=True)
class Fault:
    """Why a row cannot be used."""

    line: int
    cause: str
    remedy: str


@dataclass(frozen=True)
class Block:
    """Some rows, the line that each begins on, and the rows that could not be split in cells.

    `padded` is false if no cell has a space in it. A column that is in `dictionaries` holds
    places in its dictionary, and not the values.
    """

    frame: pl.DataFrame
    lines: Ints
    faults: Sequence[Fault] = ()
    padded: bool = True
    dictionaries: Mapping[str, pl.Series] = field(default_factory=dict)

    def filter(self, keep: Flags) -> "Block":
        if keep.all():
            return self
        return replace(self, frame=self.frame.filter(pl.Series(keep)), lines=self.lines[keep])


@dataclass(frozen=True)
class Request:
    """The columns to read. The hints let a format hand some over in a faster type.

    `numbers` may come as Float64 where they are plainly written, and `labels`, which repeat a
    few values, as places in a dictionary.
    """

    columns: tuple[str, ...]
    numbers: frozenset[str] = frozenset()
    labels: frozenset[str] = frozenset()
    rows: int = 2**19


@dataclass(frozen=True)
class Task:
    """A block that has yet to be parsed, and how far through its source it ends."""

    parse: Callable[[], Block]
    done: float


@dataclass(kw_only=True)
class Source(ABC):
    """One file or frame. `dialect` says how it is written, under the names of the options."""

    name: str
    own_columns: list[str]
    size: int
    partition: dict[str, str] = field(default_factory=dict)
    dialect: Dialect = field(default_factory=dict)
    unit: str = "line"

    def __post_init__(self) -> None:
        check_width(len(self.own_columns), self.name)
        if repeated := [name for name, count in Counter(self.own_columns).items() if count > 1]:
            raise InputError(
                f"{self.name} has two columns named {quoted(repeated[0])}", "Rename one of them."
            )

    @property
    def columns(self) -> list[str]:
        return [*self.own_columns, *(key for key in self.partition if key not in self.own_columns)]

    def place(self, line: int) -> str:
        return f"{self.name}, {self.unit} {line}"

    def head(self, columns: Sequence[str]) -> pl.DataFrame:
        """The first rows, from which the reader decides how each column is written."""
        block = self._first_block(Request(tuple(columns), rows=_HEAD_ROWS))
        return block.frame if block else pl.DataFrame(schema=dict.fromkeys(columns, pl.String))

    def is_empty(self) -> bool:
        return self._first_block(Request((self.own_columns[0],), rows=256)) is None

    def _first_block(self, request: Request) -> Block | None:
        blocks = (task.parse() for task in self.tasks(request))
        return next((block for block in blocks if block.frame.height or block.faults), None)

    def tasks(self, request: Request) -> Iterator[Task]:
        """The whole source. Each block has the requested columns, hive keys included."""
        own = tuple(name for name in request.columns if name in self.own_columns)
        keys = {name: self.partition[name] for name in request.columns if name not in own}
        for task in self._tasks(replace(request, columns=own or (self.own_columns[0],))):
            yield _with_keys(task, keys) if keys else task

    @abstractmethod
    def _tasks(self, request: Request) -> Iterator[Task]: ...


def _with_keys(task: Task, keys: dict[str, str]) -> Task:
    def parse() -> Block:
        block = task.parse()
        columns = [pl.lit(value, pl.String).alias(name) for name, value in keys.items()]
        return replace(block, frame=block.frame.with_columns(columns))

    return Task(parse, task.done)


def check_width(columns: int, name: str) -> None:
    if columns > COLUMN_LIMIT:
        raise InputError(
            f"{name} has {columns:,} columns, over the limit of {COLUMN_LIMIT:,} columns",
            "Write the log with one row a bid.",
        )


def numbered(frame: pl.DataFrame, first: int) -> Block:
    """A block whose rows follow one another from this line."""
    return Block(frame, np.arange(first, first + frame.height))


def columns_of(frame: pl.DataFrame, names: Sequence[str]) -> pl.DataFrame:
    """Like `select`, but a name such as `*` or `^a$` is only a name."""
    return pl.DataFrame([frame.get_column(name) for name in names])
