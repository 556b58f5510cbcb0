"""`Source`, the interface of every format: named columns, read in blocks of rows."""

from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Callable, Collection, Hashable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from functools import partial
from typing import ClassVar, Generic, Self, TypeVar

import numpy as np
import polars as pl

from reservekit.core.arrays import Ints
from reservekit.core.errors import InputError, quoted
from reservekit.core.reports.files import Dialect
from reservekit.logs.formats.block import LINE_BITS, Block, line_of
from reservekit.logs.formats.decoding import require_utf8_cells, require_utf8_names
from reservekit.logs.formats.nested.paths import ColumnPath, RecordBatch, block_of, unnested
from reservekit.logs.stores.files import REQUESTS_AT_ONCE, LogFile

COLUMN_LIMIT = 10_000
_HEAD_ROWS = 2**16
SMALL_ROWS = 2**15
_NESTED_ROW_COST = 8  # A row with nested columns may take the memory of this many flat rows.
ROWS_IN_A_RECORD = 256  # A record of Python objects may take the memory of this many flat rows.

T = TypeVar("T")
R = TypeVar("R")


@dataclass(frozen=True)
class Request:
    """Says which columns to read from a file, in batches of about `rows` rows.

    For speed, the columns in `numbers` may come as Float64, and those in `labels`
    dictionary-encoded. If the first column is inside nested lists, each list element becomes a row.
    Invalid UTF-8 is an error, except in the columns in `unchecked`.
    """

    columns: tuple[str, ...]
    numbers: frozenset[str] = frozenset()
    labels: frozenset[str] = frozenset()
    rows: int = 2**19
    unchecked: frozenset[str] = frozenset()


@dataclass(frozen=True)
class Task(Generic[T]):
    """The work of parsing one batch of a file's rows. Any thread may do it, by calling `parse`.

    `done` is the share of the file read by the end of this batch. `text` is its raw text, if any.
    """

    parse: Callable[[], T]
    done: float
    text: bytes | None = None

    def then(self, work: Callable[[T], R]) -> "Task[R]":
        return Task(lambda: work(self.parse()), self.done, self.text)


RecordTasks = Iterator[Task[Iterable[RecordBatch]]]  # A task may decode its batches lazily.


@dataclass(frozen=True)
class SmallFile:
    """Marks a file as small enough to be joined to others of the same `kind` and read as one.

    `rows` estimates its memory, as a number of ordinary table rows.
    """

    kind: Hashable
    rows: int


@dataclass(kw_only=True)
class Source(ABC):
    """One file or data frame of a log, with named columns that can be read in batches of rows.

    `paths` has the dotted names of nested fields. `dialect` has the format, delimiter and the like.
    If the header looks like data, `no_header` is advice to show when a column is missing.
    `complete` is False if later records may bring more columns.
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
    is_remote: bool = False  # Whether reading the first rows needs a request to a server.
    reads_paths: ClassVar[bool] = False  # Whether `_tasks` itself can read dotted paths.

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

    def path(self, column: str) -> ColumnPath:
        return self.paths.get(column) or ColumnPath((column,))

    def locate(self, line: int) -> tuple[str, int]:
        """Turn the line number kept with a row into a file name and a line in that file."""
        return self.name, line

    def place(self, line: int) -> str:
        name, line = self.locate(line)
        return f"{name}, {self.unit} {line}"

    def joined(self, members: Sequence[Self]) -> "tuple[Source, list[tuple[int, int]]]":
        """Join small files into one. Also return each file's first data line and line count."""
        raise TypeError(f"{self.name} is of a format that is never small")

    @property
    def stored(self) -> "Source":
        """The file as it is stored, before any flattening of its nested records into rows."""
        return self

    def over(self, stored: "Source") -> "Source":
        """Return a source that reads `stored`, flattening its records if this one does so."""
        return stored

    def with_file(self, change: Callable[[LogFile], LogFile]) -> "Source":
        """Return this source with `change` applied to its file, if it has a file."""
        return self

    def with_late_keys(self, wanted: Collection[str] | None = None) -> "Source":
        """Add columns for the JSON keys, or only the `wanted` ones, seen late in a file."""
        return self

    def head(self, columns: Sequence[str]) -> pl.DataFrame:
        """Return the first rows of these columns, as a sample for inferring their formats."""
        block = self._first_block(Request(tuple(columns), rows=_HEAD_ROWS))
        return block.frame if block else pl.DataFrame(schema=dict.fromkeys(columns, pl.String))

    def extremes(self, column: str) -> pl.Series | None:
        """Return a few values that span a column's range, from file metadata, or else None."""
        return None

    def each_block(
        self, source: "Source", request: Request, work: Callable[[Block], T]
    ) -> Iterable[T]:
        """Apply `work` to each batch of rows of `source`: this file, perhaps flattened."""
        return (work(task.parse()) for task in source.tasks(request))

    def is_empty(self) -> bool:
        return self._first_block(Request((self.own_columns[0],), rows=256)) is None

    def _first_block(self, request: Request) -> Block | None:
        tasks = self.tasks(replace(request, unchecked=frozenset(request.columns)))
        blocks = (task.parse() for task in tasks)
        return next((block for block in blocks if block.frame.height or block.faults), None)

    def tasks(self, request: Request) -> Iterator[Task[Block]]:
        """Yield a deferred call per batch of rows, which parses the requested columns."""
        used = [name for name in request.columns if name not in request.unchecked]
        require_utf8_names(used, self.name)
        in_path = self.partition.keys() - self.own_columns
        keys = [name for name in request.columns if name in in_path]
        own = tuple(name for name in request.columns if name not in in_path)
        check = partial(require_utf8_cells, columns=used, place=self.place)
        for task in self._nested_tasks(replace(request, columns=own or (self.own_columns[0],))):
            keyed = task.then(partial(self._with_partition, keys)) if keys else task
            # In UTF-8, the escape of every invalid byte starts with F4.
            yield keyed.then(check) if used and b"\xf4" in (task.text or b"") else keyed

    def _with_partition(self, keys: Sequence[str], block: Block) -> Block:
        columns = [pl.lit(self.partition[key], pl.String).alias(key) for key in keys]
        return replace(block, frame=block.frame.with_columns(columns))

    def _nested_tasks(self, request: Request) -> Iterator[Task[Block]]:
        if self.reads_paths or self.paths.keys().isdisjoint(request.columns):
            return self._tasks(request)
        wanted = self._wanted(request)
        outer = tuple(dict.fromkeys(path.steps[0] for path in wanted.values()))
        rows = max(request.rows // _NESTED_ROW_COST, 256)
        tasks = self._tasks(Request(outer, labels=request.labels, rows=rows))
        return (task.then(partial(unnested, wanted=wanted)) for task in tasks)

    def _wanted(self, request: Request) -> dict[str, ColumnPath]:
        return {name: self.path(name) for name in request.columns}

    @abstractmethod
    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        """Yield a deferred call per batch of rows, to parse columns that the file stores."""

    def records(self, rows: int, deferred: Collection[str] = ()) -> RecordTasks:
        """Yield deferred calls that each return a batch of the file's records as dictionaries.

        A batch takes as much memory as `rows` table rows. Keys in `deferred` may stay raw JSON.
        """
        request = Request(tuple(self.own_columns), rows=max(rows // ROWS_IN_A_RECORD, 256))
        return (task.then(_as_records) for task in self._tasks(request))


@dataclass(kw_only=True)
class RecordSource(Source):
    """A source such as JSON or Avro, whose columns are picked out of whole decoded records."""

    reads_paths: ClassVar[bool] = True

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        flatten = partial(block_of, wanted=self._wanted(request))
        return (task.then(flatten) for task in self.records(request.rows))

    @abstractmethod
    def records(self, rows: int, deferred: Collection[str] = ()) -> RecordTasks: ...


def threads_for(sources: Iterable[Source]) -> int:
    """Return how many threads should open these files: several if any is remote, else one."""
    return REQUESTS_AT_ONCE if any(source.stored.is_remote for source in sources) else 1


def _as_records(block: Block) -> list[RecordBatch]:
    return [RecordBatch(block.frame.to_dicts(), block.lines.tolist(), list(block.faults))]


@contextmanager
def panics_explained() -> Iterator[None]:
    """Turn a Rust panic inside polars, caused by odd input, into an `InputError`."""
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
            "Write the log with one row per bid.",
        )


@dataclass(kw_only=True)
class Bundle(Source):
    """Many small files of one format, read as one because each separate read has a fixed cost.

    A row's line number also holds the index of its file, in the bits above `LINE_BITS`.
    """

    members: Sequence[Source]
    reads_paths: ClassVar[bool] = True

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

    def _with_partition(self, keys: Sequence[str], block: Block) -> Block:
        values = [pl.Series(k, [each.partition[k] for each in self.members]) for k in keys]
        columns = [each.gather(block.lines >> LINE_BITS) for each in values]
        return replace(block, frame=block.frame.hstack(columns), padded=True)

    def _tasks(self, request: Request) -> Iterator[Task[Block]]:
        joined, spans = self.members[0].joined(self.members)
        first_lines, sizes = np.array(spans, np.int64).T
        starts = np.cumsum(sizes) - sizes + 1
        shifts = (np.arange(len(spans)) << LINE_BITS) + first_lines - starts
        tasks = joined.tasks(replace(request, unchecked=frozenset(request.columns)))
        return (task.then(partial(_renumbered, starts, shifts)) for task in tasks)


def _renumbered(starts: Ints, shifts: Ints, block: Block) -> Block:
    def own(lines: Ints) -> Ints:
        return lines + shifts[np.searchsorted(starts, lines, side="right") - 1]

    at_fault = own(np.array([fault.line for fault in block.faults], np.int64)).tolist()
    faults = [replace(each, line=line) for each, line in zip(block.faults, at_fault, strict=True)]
    return replace(block, lines=own(block.lines), faults=faults)
