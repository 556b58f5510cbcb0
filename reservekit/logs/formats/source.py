"""What every file format offers the reader: named columns, in blocks."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Generic, Self, TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints
from reservekit.core.errors import InputError, quoted
from reservekit.core.reports.files import Dialect
from reservekit.logs.formats.block import LINE_BITS, Block, line_of
from reservekit.logs.formats.decoding import may_have_marks, require_utf8_cells, require_utf8_names
from reservekit.logs.formats.nested.paths import ColumnPath, RecordBatch, block_of, unnested
from reservekit.logs.stores.files import REQUESTS_AT_ONCE, LogFile

COLUMN_LIMIT = 10_000
_HEAD_ROWS = 2**16
SMALL_ROWS = 2**15
_ROWS_IN_A_NESTED_ONE = 8
ROWS_IN_A_RECORD = 256
"""A record held as Python objects may take as much memory as this many flat rows."""

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Request:
    """The columns to read. The hints let a format hand some over in a faster type.

    `numbers` may come as Float64 where they are plainly written, and `labels`, which repeat a
    few values, as places in a dictionary. Where the first column is a path through lists, there
    is a row for each of their elements. Bytes that are not UTF-8 refuse the file, except in the
    columns that are only `glanced` at.
    """

    columns: tuple[str, ...]
    numbers: frozenset[str] = frozenset()
    labels: frozenset[str] = frozenset()
    rows: int = 2**19
    glanced: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Task(Generic[T]):
    """A part of a source that has yet to be parsed, and how far through the source it ends.

    `text` is the part as it is written, if it is text.
    """

    parse: Callable[[], T]
    done: float
    text: bytes | None = None

    def then(self, work: Callable[[T], R]) -> "Task[R]":
        return Task(lambda: work(self.parse()), self.done, self.text)


@dataclass(frozen=True)
class SmallFile:
    """A small file that has rows. It can be `joined` with others of its `kind`.

    `rows` is how many flat rows take as much memory as it does.
    """

    kind: Hashable
    rows: int


@dataclass(kw_only=True)
class Source(ABC):
    """One file or frame. `dialect` says how it is written, under the names of the options.

    `paths` has the dotted names of what is nested in its own columns. `no_header` is the remedy
    to give for a missing column, if the file's first line looks like data. It is `complete`
    if no column can be left to find.
    """

    name: str
    own_columns: list[str]
    size: int
    paths: Mapping[str, ColumnPath] = field(default_factory=dict)
    partition: dict[str, str] = field(default_factory=dict)
    dialect: Dialect = field(default_factory=dict)
    unit: str = "line"
    no_header: str | None = None
    complete: bool = True
    small: SmallFile | None = None

    def __post_init__(self) -> None:
        check_names(self.own_columns, self.name, self.no_header)
        taken = set(self.flat_columns)
        self.paths = {name: path for name, path in self.paths.items() if name not in taken}

    @property
    def flat_columns(self) -> list[str]:
        return [*self.own_columns, *(key for key in self.partition if key not in self.own_columns)]

    @property
    def columns(self) -> list[str]:
        return [*self.flat_columns, *self.paths]

    @property
    def waits(self) -> bool:
        """Whether a look at its first rows may wait for a server."""
        return False

    def path(self, column: str) -> ColumnPath:
        return self.paths.get(column) or ColumnPath((column,))

    def locate(self, line: int) -> tuple[str, int]:
        """The file that a line of its blocks is in, and the line there."""
        return self.name, line

    def place(self, line: int) -> str:
        name, line = self.locate(line)
        return f"{name}, {self.unit} {line}"

    def joined(self, members: Sequence[Self]) -> "tuple[Source, list[tuple[int, int]]]":
        """The rows of these `small` files from line 1, and each one's first line and its count."""
        raise TypeError(f"{self.name} is of a format that is never small")

    @property
    def stored(self) -> "Source":
        """The source whose bytes this one reads. Only a view of another source differs from it."""
        return self

    def over(self, stored: "Source") -> "Source":
        """This source, reading another's bytes: a part of its own, or a shared copy."""
        return stored

    def with_file(self, change: Callable[[LogFile], LogFile]) -> "Source":
        """With its file reached another way. A source that is held in memory has none."""
        return self

    def with_late_keys(self, wanted: Collection[str] | None = None) -> "Source":
        """With the columns that only a pass over the file shows: those `wanted`, or else all."""
        return self

    def head(self, columns: Sequence[str]) -> pl.DataFrame:
        """The first rows, from which the reader decides how each column is written."""
        block = self._first_block(Request(tuple(columns), rows=_HEAD_ROWS))
        return block.frame if block else pl.DataFrame(schema=dict.fromkeys(columns, pl.String))

    def extremes(self, column: str) -> pl.Series | None:
        """Values among which are the column's least and greatest, if they cost no reading."""
        return None

    def each_block(
        self, source: "Source", request: Request, work: Callable[[Block], T]
    ) -> Iterable[T]:
        """Work on all of this source, or of a view over it, done wherever its rows are."""
        return (work(task.parse()) for task in source.tasks(request))

    def is_empty(self) -> bool:
        return self._first_block(Request((self.own_columns[0],), rows=256)) is None

    def _first_block(self, request: Request) -> Block | None:
        tasks = self.tasks(replace(request, glanced=frozenset(request.columns)))
        blocks = (task.parse() for task in tasks)
        return next((block for block in blocks if block.frame.height or block.faults), None)

    def tasks(self, request: Request) -> Iterator[Task[Block]]:
        """The whole source. Each block has the requested columns, hive keys included."""
        used = [name for name in request.columns if name not in request.glanced]
        require_utf8_names(used, self.name)
        for task in self._keyed_tasks(request):
            is_doubtful = used and may_have_marks(task.text)
            check = partial(require_utf8_cells, columns=used, place=self.place)
            yield task.then(check) if is_doubtful else task

    def _keyed_tasks(self, request: Request) -> Iterator[Task[Block]]:
        hive = self.partition.keys() - self.own_columns
        keys = {name: self.partition[name] for name in request.columns if name in hive}
        own = tuple(name for name in request.columns if name not in hive)
        for task in self._nested_tasks(replace(request, columns=own or (self.own_columns[0],))):
            yield task.then(partial(_with_keys, keys)) if keys else task

    def _nested_tasks(self, request: Request) -> Iterator[Task[Block]]:
        if self.paths.keys().isdisjoint(request.columns):
            return self._tasks(request)
        wanted = self._wanted(request)
        outer = tuple(dict.fromkeys(path.steps[0] for path in wanted.values()))
        rows = max(request.rows // _ROWS_IN_A_NESTED_ONE, 256)
        tasks = self._tasks(Request(outer, labels=request.labels, rows=rows))
        return (task.then(partial(unnested, wanted=wanted)) for task in tasks)

    def _wanted(self, request: Request) -> dict[str, ColumnPath]:
        return {name: self.path(name) for name in request.columns}

    @abstractmethod
    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        """The blocks of some of its own columns."""

    def records(self, rows: int) -> Iterator[Task[RecordBatch]]:
        """Each row as an object, in parts that take about as much memory as so many flat rows."""
        request = Request(tuple(self.own_columns), rows=max(rows // ROWS_IN_A_RECORD, 256))
        return (task.then(_as_records) for task in self._tasks(request))

    def pieces(
        self, rows: int, deferred: Collection[str] = ()
    ) -> Iterator[Task[Iterable[RecordBatch]]]:
        """The parts of `records`, which a format may make lazily, a few records at a time.

        The values of the `deferred` keys may be left undecoded.
        """
        return (task.then(lambda batch: [batch]) for task in self.records(rows))


@dataclass(kw_only=True)
class RecordSource(Source):
    """A source that is read as objects, from which any column or path is then taken."""

    def _nested_tasks(self, request: Request) -> Iterator[Task[Block]]:
        return self._tasks(request)

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        flatten = partial(block_of, wanted=self._wanted(request))
        return (task.then(flatten) for task in self.pieces(request.rows))

    @abstractmethod
    def records(self, rows: int) -> Iterator[Task[RecordBatch]]: ...


def threads_for(sources: Iterable[Source]) -> int:
    """For light work on each, which gains from threads only while it waits."""
    return REQUESTS_AT_ONCE if any(source.stored.waits for source in sources) else 1


def _with_keys(keys: dict[str, str], block: Block) -> Block:
    columns = [pl.lit(value, pl.String).alias(name) for name, value in keys.items()]
    return replace(block, frame=block.frame.with_columns(columns))


def _as_records(block: Block) -> RecordBatch:
    return RecordBatch(block.frame.to_dicts(), block.lines.tolist(), block.faults)


@contextmanager
def panics_explained() -> Iterator[None]:
    """For a file that gets past every check, and then makes polars give up."""
    try:
        yield
    except pl.exceptions.PanicException as error:
        detail = str(error).partition("\n")[0][:200]
        raise InputError(
            f"the log holds something that cannot be read ({detail})",
            "Write its columns as plain numbers and text.",
        ) from None


def check_names(columns: Sequence[str], name: str, remedy: str | None = None) -> None:
    check_width(len(columns), name)
    if repeated := [column for column, count in Counter(columns).items() if count > 1]:
        raise InputError(
            f"{name} has two columns named {quoted(repeated[0])}", remedy or "Rename one of them."
        )


def check_width(columns: int, name: str) -> None:
    if columns > COLUMN_LIMIT:
        raise InputError(
            f"{name} has {columns:,} columns, over the limit of {COLUMN_LIMIT:,} columns",
            "Write the log with one row a bid.",
        )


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
        return (task.then(partial(_with_member_keys, list(keys.values()))) for task in tasks)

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


def _with_member_keys(keys: Sequence[pl.Series], block: Block) -> Block:
    if not keys:
        return block
    columns = [key.gather(block.lines >> LINE_BITS) for key in keys]
    return replace(block, frame=block.frame.hstack(columns), padded=True)
