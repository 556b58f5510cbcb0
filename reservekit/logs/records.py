"""Reads the input of `apply`: any file's rows as written, with their keys and features."""

from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from reservekit.core.arrays import Floats, Ints, without_name
from reservekit.core.errors import InputError, MissingColumnError, quoted
from reservekit.core.system import map_in_order
from reservekit.logs.columns.guesses import require_scalar
from reservekit.logs.columns.layout import Layout
from reservekit.logs.columns.lookup import ColumnFinder, find_column, missing_column, require_column
from reservekit.logs.columns.where import plan_filter
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.nested.view import ViewSource
from reservekit.logs.formats.source import Request, Source, Task
from reservekit.logs.look import FileLook, Logs, look_at_log, number_styles
from reservekit.logs.options import AUTO, NONE, LogOptions
from reservekit.logs.parse import column_names as names
from reservekit.logs.parse.keys import encode_rows
from reservekit.logs.rows.cell_reader import SKIP_REMEDY, CellReader
from reservekit.logs.rows.prices import PriceReader
from reservekit.logs.rows.stats import ReadStats
from reservekit.logs.spill.memory import Budget
from reservekit.market.auctions import ANY
from reservekit.market.policies.policy import Needs

_CELLS_AT_ONCE = 2**21
_MOST_WORKERS = 4
_LONG_HEAD = 10_000


@dataclass(frozen=True)
class Records:
    """A block of input rows for `apply`, with the keys and features that set their reserves."""

    rows: pl.DataFrame
    keys: pl.DataFrame  # The distinct keys, as text. An unnamed bidder is `*`.
    key_of: Ints  # Each row's index in `keys`.
    features: pl.DataFrame
    stats: ReadStats
    done: float  # The share of the input that has been read.
    floors: Floats | None = None  # Each row's own floor or NaN, if floors were asked for.


@dataclass(frozen=True)
class OwnFloorRequest:
    """How `apply` reads the floor already in each input row, which its reserve may not undercut."""

    column: str  # A name, or `auto`.
    options: LogOptions  # The scale and the exchange rates of the floors.
    if_missing: str | None  # The remedy if the column is missing. With None, it is optional.
    likeliest: str  # `auto` tries this name before the usual ones.


@dataclass(frozen=True)
class RecordReader:
    """Yields the rows of the input files of `apply` block by block, under one common schema."""

    files: list["_FileReader"]
    schema: pl.Schema

    @staticmethod
    def open(
        logs: Logs, options: LogOptions, needs: Needs, floors: OwnFloorRequest | None = None
    ) -> "RecordReader":
        """Return a reader for the input files, or raise an error if one lacks a needed column."""
        named = options.changed(floor_col=floors.column) if floors else options
        if not (found := look_at_log(logs, named, needs).files):
            raise InputError("the input is empty", "Check that the export finished.")
        looks = [FileLook(each.stored.with_late_keys(), options, needs) for each in found]
        looks = [look for look in looks if not look.stored.is_empty()] or looks[:1]
        files = [_reader_for(look, floors) for look in looks]
        shown = dict.fromkeys(name for file in files for name in file.schema)
        types = {name: [f.schema[name] for f in files if name in f.schema] for name in shown}
        return RecordReader(files, pl.Schema({name: _common_type(types[name]) for name in shown}))

    @property
    def floor_column(self) -> str | None:
        return next((file.floor for file in self.files if file.floor), None)

    def __iter__(self) -> Iterator[Records]:
        # Leave half of the cores for writing the output, which is the slower part.
        workers = Budget.of(self.files[0].options.memory_limit, None).workers // 2
        return map_in_order(lambda t: t.parse(), self._tasks(), min(workers, _MOST_WORKERS) or 1)

    def _tasks(self) -> Iterator[Task[Records]]:
        sizes = [max(file.source.size, 1) for file in self.files]
        before, whole = 0, sum(sizes)
        for file, size in zip(self.files, sizes, strict=True):
            for task in file.source.tasks(file.request):
                done = (before + size * task.done) / whole
                yield task.then(partial(file.records, self.schema, done))
            before += size


class _FileReader:
    """Reads one input file of `apply`. Its first rows decide which columns to parse, and how."""

    def __init__(self, look: FileLook, floors: OwnFloorRequest | None) -> None:
        source, options, needs, layout = look.source, look.options, look.needs, None
        self.source, self.options, self._needs, self._wanted = source, options, needs, floors
        with suppress(InputError):  # The input need not be a log of bids.
            layout = look.layout()
        self._keys = {name: _needed(source, name) for name in needs.by}
        self._features = [(_needed(source, each.name), each) for each in needs.features]
        if needs.bidders:
            self._keys["bidder"] = _bidder_column(source, options, layout)
        self._where = plan_filter(source, options)
        self.floor, self._currency = _floor_columns(source, floors) if floors else (None, None)

        keys = self._keys.values()
        priced = [name for name, _ in self._features] + [
            *filter(None, (self.floor, self._currency))
        ]
        parsed = [*priced, *(self._where.columns if self._where else ())]
        # A key inside a list gives one row per element, so the output shows that key too.
        paths = [name for name in (*keys, *priced) if source.path(name).lists]
        paths.sort(key=lambda name: -len(source.path(name).lists))
        own = source.view.columns if isinstance(source, ViewSource) else source.flat_columns
        shown = list(dict.fromkeys([*own, *paths]))
        columns = tuple(dict.fromkeys([*paths, *shown, *keys, *parsed]))
        head = source.head(columns)
        for name in (*keys, *priced):
            require_scalar(head.get_column(name))

        numeric = [name for name, feature in self._features if feature.kind != "category"]
        numeric += [self.floor] if self.floor else []
        # As in a replay, the bids help to tell which mark is the decimal one.
        prices = layout.number_columns if layout and layout.form != "list" else []
        beside = [head[name] for name in dict.fromkeys([*prices, *numeric]) if name in head]
        self._styles = number_styles(source, options, [head[name] for name in numeric], beside)
        self.schema = {name: head[name].dtype for name in shown}  # These are written out again.
        labels = frozenset(name for name in shown if name not in parsed and _repeats(head[name]))
        rows = min(max(_CELLS_AT_ONCE // len(columns), 256), Request.rows)
        self.request = Request(columns, labels=labels, rows=rows)

    def records(self, schema: pl.Schema, done: float, block: Block) -> Records:
        cells = CellReader(block, self._styles, self.options.price_scale)
        cells.keep_matching(self._where)
        features = [cells.feature(name, feature) for name, feature in self._features]
        floors = self._floors(cells)
        if self.options.on_bad_rows == "error":
            cells.stop_at_fault(self.source, SKIP_REMEDY)
        good, coded = pl.Series(~cells.bad), block.dictionaries
        frame = cells.block.filter(~cells.bad).frame
        labels = [(frame[own].alias(key), coded.get(own)) for key, own in self._keys.items()]
        key_of, keys = encode_rows(labels, frame.height)
        if self._needs.bidders:
            keys = keys.with_columns(keys["bidder"].replace("", ANY))
        decoded = [coded[c.name].gather(c) if c.name in coded else c for c in frame]
        return Records(
            rows=_conformed(pl.DataFrame(decoded), schema, self.source),
            keys=keys,
            key_of=key_of,
            features=pl.DataFrame([column.filter(good) for column in features]),
            stats=cells.stats(self.source, 1),
            done=done,
            floors=None if floors is None else floors[~cells.bad],
        )

    def _floors(self, cells: CellReader) -> Floats | None:
        if self.floor is None or self._wanted is None:
            return None
        money = PriceReader(cells, self.source, self._wanted.options, names.currency_in(self.floor))
        try:
            return money.prices(cells.column(self.floor), self._currency, "floor")
        except InputError as error:  # The error suggests --rate, which `apply` does not take.
            raise InputError(
                error.cause,
                "Give the floors in the currency of the reserves, or fit with a --rate for theirs.",
            ) from None


def _reader_for(look: FileLook, floors: OwnFloorRequest | None) -> _FileReader:
    """Return a file's reader. Nested records are flattened only if they lack a needed column."""
    if look.source is not look.stored:
        with suppress(MissingColumnError):
            return _FileReader(replace(look, options=look.options.changed(preset=NONE)), floors)
    return _FileReader(look, floors)


def _needed(source: Source, name: str) -> str:
    if (column := find_column(source, [[name]], "the same spelling as the reserves")) is None:
        raise missing_column(source, name, "The reserves depend on that column.")
    return column


def _floor_columns(source: Source, wanted: OwnFloorRequest) -> tuple[str | None, str | None]:
    """Return the input column that holds existing floors, and the one with their currency."""
    usual = ColumnFinder(source).any_of(names.FLOOR, anywhere=True)
    name = wanted.likeliest if wanted.column == AUTO else wanted.column
    column = find_column(source, [[name]], "--floor-col")
    column = column or (usual if wanted.column == AUTO else None)
    if column is None and wanted.if_missing is not None:
        example = f" This input seems to have them in {quoted(usual)}." if usual else ""
        raise missing_column(source, name, wanted.if_missing + example)
    if column is None or names.currency_in(column):
        return column, None
    finder = ColumnFinder(source, column)
    return column, finder.any_of(names.FLOOR_CURRENCY) or finder.any_of(names.CURRENCY)


def _repeats(cells: pl.Series) -> bool:
    """Whether a long text column has few distinct values, and so is faster to read as codes."""
    is_long_text = cells.dtype == pl.String and len(cells) >= _LONG_HEAD
    return is_long_text and without_name(cells).n_unique() <= len(cells) // 8


def _bidder_column(source: Source, options: LogOptions, layout: Layout | None) -> str:
    """Return the bidder column: the one a replay would use, or else one with a usual name."""
    if layout is not None and layout.form == "list":
        raise InputError(
            f"{source.name} has several bids in a row, and the table has a reserve for each bidder",
            "Use a file with one row per bidder.",
        )
    if options.bidder_col is not None:
        return require_column(source, options.bidder_col, "--bidder-col")
    usual = names.BIDDER + names.WINNER
    column = layout.bidder if layout else find_column(source, usual, "--bidder-col")
    if column is None:
        raise missing_column(source, "bidder", "Name the column of bidders with --bidder-col.")
    return column


def _conformed(frame: pl.DataFrame, schema: pl.Schema, source: Source) -> pl.DataFrame:
    """Cast rows to the schema that all input files share, with null for an empty CSV cell."""
    columns = []
    for name, dtype in schema.items():
        column = without_name(frame[name]) if name in frame else pl.Series().clear(frame.height)
        if source.dialect["format"] in ("csv", "workbook") and column.dtype == pl.String:
            column = column.replace("", None)
        try:
            columns.append(column.cast(dtype).alias(name))
        except pl.exceptions.PolarsError:
            raise InputError(
                f"column {quoted(name)} is {column.dtype} in {source.name}, and of another type in "
                "another file",
                "Apply the reserves to each kind of file by itself.",
            ) from None
    return pl.DataFrame(columns)


def _common_type(types: list[pl.DataType]) -> pl.DataType:
    """Return a type that holds all these types exactly: the widest integer or float, or text."""
    distinct = list(dict.fromkeys(each for each in types if each != pl.Null)) or types[:1]
    if len(distinct) == 1:
        return distinct[0]
    if all(each.is_integer() for each in distinct) and pl.UInt64 not in distinct:
        return pl.Int64()
    return pl.Float64() if all(each.is_float() for each in distinct) else pl.String()
