"""Reads the input of `apply`: any file's rows as written, with their keys and features."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import partial

import polars as pl

from reservekit.core.arrays import Floats, Ints, without_name
from reservekit.core.errors import InputError, MissingColumnError, quoted
from reservekit.core.system import map_in_order
from reservekit.logs.columns.guesses import require_scalar
from reservekit.logs.columns.layout import (
    Layout,
)
from reservekit.logs.columns.lookup import ColumnFinder, find_column, missing_column, require_column
from reservekit.logs.columns.where import RowFilter, plan_filter
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.nested.view import ViewSource
from reservekit.logs.formats.source import Request, Source, Task
from reservekit.logs.look import FileLook, Logs, look_at_log, number_styles
from reservekit.logs.options import AUTO, NONE, LogOptions
from reservekit.logs.parse import column_names as names
from reservekit.logs.parse.keys import encode_rows
from reservekit.logs.parse.numbers import NumberStyle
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
class FloorsWanted:
    """A request to read each input row's own floor, so that reserves can be applied on top."""

    column: str  # A name, or `auto`.
    options: LogOptions  # The scale and the exchange rates of the floors.
    if_missing: str | None  # The remedy if the column is missing. With None, it is optional.
    likeliest: str  # `auto` tries this name before the usual ones.


@dataclass(frozen=True)
class _Floor:
    column: str
    currency_column: str | None
    currency: str | None


@dataclass(frozen=True)
class _File:
    """The plan for reading one input file of `apply`: which columns, and how to parse them."""

    source: Source
    request: Request
    schema: pl.Schema  # The columns that are written out again.
    keys: dict[str, str]  # The file's own name for each key, and below for each feature.
    features: dict[str, str]
    styles: dict[str, NumberStyle]
    filter: RowFilter | None
    floor: _Floor | None


@dataclass(frozen=True)
class RecordReader:
    """Yields the rows of the input files of `apply` block by block, under one common schema."""

    files: tuple[_File, ...]
    schema: pl.Schema
    options: LogOptions
    needs: Needs
    floors: FloorsWanted | None = None

    @staticmethod
    def open(
        logs: Logs, options: LogOptions, needs: Needs, floors: FloorsWanted | None = None
    ) -> "RecordReader":
        """Plan each file from its first rows, and raise an error if one lacks a needed column."""
        named = options.changed(floor_col=floors.column) if floors else options
        if not (found := look_at_log(logs, named, needs).files):
            raise InputError("the input is empty", "Check that the export finished.")
        looks = [FileLook(each.stored.with_late_keys(), options, needs) for each in found]
        looks = [look for look in looks if not look.stored.is_empty()] or looks[:1]
        files = tuple(_plan_either_way(look, floors) for look in looks)
        return RecordReader(
            files, _common_schema([file.schema for file in files]), options, needs, floors
        )

    @property
    def floor_column(self) -> str | None:
        return next((file.floor.column for file in self.files if file.floor), None)

    def __iter__(self) -> Iterator[Records]:
        # Leave half of the cores for writing the output, which is the slower part.
        workers = Budget.of(self.options.memory_limit, None).workers // 2
        return map_in_order(lambda t: t.parse(), self._tasks(), min(workers, _MOST_WORKERS) or 1)

    def _tasks(self) -> Iterator[Task[Records]]:
        sizes = [max(file.source.size, 1) for file in self.files]
        before, whole = 0, sum(sizes)
        for file, size in zip(self.files, sizes, strict=True):
            for task in file.source.tasks(file.request):
                yield task.then(partial(self._records, file, (before + size * task.done) / whole))
            before += size

    def _records(self, file: _File, done: float, block: Block) -> Records:
        cells = CellReader(block, file.styles, self.options.price_scale)
        cells.keep_matching(file.filter)
        features = [cells.feature(file.features[each.name], each) for each in self.needs.features]
        floors = self._floors(file, cells)
        if self.options.on_bad_rows == "error":
            cells.stop_at_fault(file.source, SKIP_REMEDY)
        good, coded = pl.Series(~cells.bad), block.dictionaries
        frame = cells.block.frame.filter(good) if cells.bad.any() else cells.block.frame
        labels = [(frame[own].alias(key), coded.get(own)) for key, own in file.keys.items()]
        key_of, keys = encode_rows(labels, frame.height)
        if self.needs.bidders:
            keys = keys.with_columns(keys["bidder"].replace("", ANY))
        decoded = [_from_dictionary(c, coded[c.name]) if c.name in coded else c for c in frame]
        return Records(
            rows=self._conformed(pl.DataFrame(decoded), file.source),
            keys=keys,
            key_of=key_of,
            features=pl.DataFrame([column.filter(good) for column in features]),
            stats=cells.stats(file.source, 1),
            done=done,
            floors=None if floors is None else floors[~cells.bad],
        )

    def _floors(self, file: _File, cells: CellReader) -> Floats | None:
        if (floor := file.floor) is None or self.floors is None:
            return None
        money = PriceReader(cells, file.source, self.floors.options, floor.currency)
        try:
            return money.prices(cells.column(floor.column), floor.currency_column, "floor")
        except InputError as error:  # The error suggests --rate, which `apply` does not take.
            raise InputError(
                error.cause,
                "Give the floors in the currency of the reserves, or fit with a --rate for theirs.",
            ) from None

    def _conformed(self, frame: pl.DataFrame, source: Source) -> pl.DataFrame:
        """Cast rows to the schema that all input files share, with null for an empty CSV cell."""
        columns = []
        for name, dtype in self.schema.items():
            if name not in frame:
                columns.append(pl.Series(name, dtype=dtype).clear(frame.height))
                continue
            column = without_name(frame[name])
            if source.dialect["format"] in ("csv", "workbook") and column.dtype == pl.String:
                column = column.replace("", None)
            try:
                columns.append(column.cast(dtype).alias(name))
            except pl.exceptions.PolarsError:
                raise InputError(
                    f"column {quoted(name)} is {column.dtype} in {source.name}, and of another "
                    "type in another file",
                    "Apply the reserves to each kind of file by itself.",
                ) from None
        return pl.DataFrame(columns)


def _from_dictionary(places: pl.Series, dictionary: pl.Series) -> pl.Series:
    values = pl.Series([*dictionary.to_list(), None], dtype=dictionary.dtype)
    return values[places.cast(pl.UInt32)].alias(places.name)


def _plan_either_way(look: FileLook, floors: FloorsWanted | None) -> _File:
    """Plan a file, flattening an ad server's records only if they lack a needed column."""
    if look.source is not look.stored:
        with suppress(MissingColumnError):
            return _plan(replace(look, options=look.options.changed(preset=NONE)), floors)
    return _plan(look, floors)


def _plan(look: FileLook, floors: FloorsWanted | None) -> _File:
    source, options, needs, layout = look.source, look.options, look.needs, None
    with suppress(InputError):  # The input need not be a log of bids.
        layout = look.layout()

    def needed(name: str) -> str:
        if (column := find_column(source, [[name]], "the same spelling as the reserves")) is None:
            raise missing_column(source, name, "The reserves depend on that column.")
        return column

    keys = {name: needed(name) for name in needs.by}
    features = {feature.name: needed(feature.name) for feature in needs.features}
    if needs.bidders:
        keys["bidder"] = _bidder_column(source, options, layout)
    where = plan_filter(source, options)
    floor = _floor_of(source, floors) if floors else None
    floor_columns = filter(None, (floor.column, floor.currency_column) if floor else ())
    priced = [*features.values(), *floor_columns]
    parsed = [*priced, *(where.columns if where else ())]
    # A key inside a list gives one row per element, so the output shows that key too.
    paths = [name for name in (*keys.values(), *priced) if source.path(name).lists]
    paths.sort(key=lambda name: -len(source.path(name).lists))
    own = source.view.columns if isinstance(source, ViewSource) else source.flat_columns
    shown = list(dict.fromkeys([*own, *paths]))
    columns = tuple(dict.fromkeys([*paths, *shown, *keys.values(), *parsed]))
    head = source.head(columns)
    for name in (*keys.values(), *priced):
        require_scalar(head.get_column(name))
    numeric = [features[each.name] for each in needs.features if each.kind != "category"]
    numeric += [floor.column] if floor else []
    # As in a replay, the bids help to tell which mark is the decimal one.
    prices = layout.number_columns if layout and layout.form != "list" else []
    beside = [head[name] for name in dict.fromkeys([*prices, *numeric]) if name in head]
    styles = number_styles(source, options, [head[name] for name in numeric], beside)
    schema = pl.Schema({name: head.schema[name] for name in shown})
    labels = frozenset(name for name in shown if name not in parsed and _repeats(head[name]))
    rows = min(max(_CELLS_AT_ONCE // len(columns), 256), Request.rows)
    request = Request(columns, labels=labels, rows=rows)
    return _File(source, request, schema, keys, features, styles, where, floor)


def _floor_of(source: Source, wanted: FloorsWanted) -> _Floor | None:
    usual = ColumnFinder(source).any_of(names.FLOOR, anywhere=True)
    name = wanted.likeliest if wanted.column == AUTO else wanted.column
    column = find_column(source, [[name]], "--floor-col")
    if (column := column or (usual if wanted.column == AUTO else None)) is None:
        if wanted.if_missing is None:
            return None
        example = f" This input seems to have them in {quoted(usual)}." if usual else ""
        raise missing_column(source, name, wanted.if_missing + example)
    finder, stated = ColumnFinder(source, column), names.currency_in(column)
    own = None if stated else finder.any_of(names.FLOOR_CURRENCY) or finder.any_of(names.CURRENCY)
    return _Floor(column, own, stated)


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


def _common_schema(schemas: Sequence[pl.Schema]) -> pl.Schema:
    types: dict[str, list[pl.DataType]] = {}
    for schema in schemas:
        for name, dtype in schema.items():
            types.setdefault(name, []).append(dtype)
    return pl.Schema({name: _common_type(found) for name, found in types.items()})


def _common_type(types: list[pl.DataType]) -> pl.DataType:
    """Return a type that holds all these types exactly: the widest integer or float, or text."""
    distinct = list(dict.fromkeys(each for each in types if each != pl.Null)) or types[:1]
    if len(distinct) == 1:
        return distinct[0]
    if all(each.is_integer() for each in distinct) and pl.UInt64 not in distinct:
        return pl.Int64()
    return pl.Float64() if all(each.is_float() for each in distinct) else pl.String()
