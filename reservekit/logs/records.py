"""Any file's rows as they were written, each with its keys and features. No bids are needed."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial

import polars as pl

from reservekit.core.arrays import Floats, Ints, without_name
from reservekit.core.errors import InputError, MissingColumnError, quoted
from reservekit.core.workers import map_in_order
from reservekit.logs.columns.guesses import require_scalar
from reservekit.logs.columns.layout import (
    Layout,
    expected_names,
    find_layout,
)
from reservekit.logs.columns.lookup import ColumnFinder, find_column, missing_column, require_column
from reservekit.logs.columns.preset import with_preset
from reservekit.logs.columns.where import RowFilter, plan_filter
from reservekit.logs.formats.block import Block
from reservekit.logs.formats.nested.view import ViewSource
from reservekit.logs.formats.source import Request, Source, Task
from reservekit.logs.look import Logs, open_sources
from reservekit.logs.options import AUTO, LogOptions
from reservekit.logs.parse.column_names import (
    BIDDER,
    CURRENCY,
    FLOOR,
    FLOOR_CURRENCY,
    WINNER,
    currency_in,
)
from reservekit.logs.parse.keys import encode_rows
from reservekit.logs.parse.numbers import NumberStyle, decide_style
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
    """Some rows, their distinct text `keys` and their `features`, under the names in `Needs`.

    `key_of` has each row's place among the keys. An unnamed bidder is `*`. `done` is the share of
    the input that has been read. `floors` has each row's own, if those are read, and NaN for none.
    """

    rows: pl.DataFrame
    keys: pl.DataFrame
    key_of: Ints
    features: pl.DataFrame
    census: ReadStats
    done: float
    floors: Floats | None = None


@dataclass(frozen=True)
class FloorsWanted:
    """`column` may be `auto`. `options` has the scale and the rates that its prices are read with.

    `if_missing` is the remedy for an input that lacks it. With none, it is read without floors.
    `auto` takes the `likeliest` column if the input has it, and else one with a usual name.
    """

    column: str
    options: LogOptions
    if_missing: str | None
    likeliest: str


@dataclass(frozen=True)
class _Floor:
    """A file's column of floors, and the column or the code of their currency."""

    column: str
    currency_column: str | None
    currency: str | None


@dataclass(frozen=True)
class _File:
    """`columns` are read, and those of `schema` are handed on.

    `keys` and `features` give the file's own spelling of each column that is needed.
    """

    source: Source
    columns: tuple[str, ...]
    schema: pl.Schema
    keys: dict[str, str]
    features: dict[str, str]
    styles: dict[str, NumberStyle]
    filter: RowFilter | None
    labels: frozenset[str]
    floor: _Floor | None

    @property
    def request(self) -> Request:
        rows = min(max(_CELLS_AT_ONCE // len(self.columns), 256), Request.rows)
        return Request(self.columns, labels=self.labels, rows=rows)


@dataclass(frozen=True)
class RecordReader:
    """`schema` has every column of every file, in the order in which they first appear."""

    files: tuple[_File, ...]
    schema: pl.Schema
    options: LogOptions
    needs: Needs
    floors: FloorsWanted | None = None

    @staticmethod
    def open(
        logs: Logs, options: LogOptions, needs: Needs, floors: FloorsWanted | None = None
    ) -> "RecordReader":
        """Look at each file's first rows, and refuse one that lacks a needed column."""
        named = options.changed(floor_col=floors.column) if floors else options
        sources = open_sources(logs, options, expected_names(named, needs))
        if not sources:
            raise InputError("the input is empty", "Check that the export finished.")
        sources = [source.with_late_keys() for source in sources]
        filled = [source for source in sources if not source.is_empty()] or sources[:1]
        files = tuple(_plan_either_way(source, options, needs, floors) for source in filled)
        return RecordReader(files, _common([file.schema for file in files]), options, needs, floors)

    @property
    def floor_column(self) -> str | None:
        return next((file.floor.column for file in self.files if file.floor), None)

    def __iter__(self) -> Iterator[Records]:
        # Writing the rows takes more of the cores than reading them does.
        workers = min(
            max(Budget.of(self.options.memory_limit, None).workers // 2, 1), _MOST_WORKERS
        )
        return map_in_order(lambda task: task.parse(), self._tasks(), workers)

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
        labels = [
            (frame.get_column(own).alias(key), coded.get(own)) for key, own in file.keys.items()
        ]
        key_of, keys = encode_rows(labels, frame.height)
        if self.needs.bidders:
            keys = keys.with_columns(keys["bidder"].replace("", ANY))
        spelt = [
            _looked_up(each, coded[each.name]) if each.name in coded else each for each in frame
        ]
        return Records(
            rows=self._conformed(pl.DataFrame(spelt), file.source),
            keys=keys,
            key_of=key_of,
            features=pl.DataFrame([column.filter(good) for column in features]),
            census=cells.census(file.source, 1),
            done=done,
            floors=None if floors is None else floors[~cells.bad],
        )

    def _floors(self, file: _File, cells: CellReader) -> Floats | None:
        if file.floor is None or self.floors is None:
            return None
        money = PriceReader(cells, file.source, self.floors.options, file.floor.currency)
        try:
            return money.prices(
                cells.column(file.floor.column), file.floor.currency_column, "floor"
            )
        except InputError as error:  # Its remedy is --rate, which only a fit takes.
            raise InputError(
                error.cause,
                "Give the floors in the currency of the reserves, or fit with a --rate for theirs.",
            ) from None

    def _conformed(self, frame: pl.DataFrame, source: Source) -> pl.DataFrame:
        """The rows under the common schema. An empty CSV cell is null, however it was parsed."""
        columns = []
        for name, dtype in self.schema.items():
            column = (
                without_name(frame[name])
                if name in frame
                else pl.Series(dtype=dtype).clear(frame.height)
            )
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


def _looked_up(places: pl.Series, dictionary: pl.Series) -> pl.Series:
    values = pl.Series([*dictionary.to_list(), None], dtype=dictionary.dtype)
    return values[places.cast(pl.UInt32)].alias(places.name)


def _plan_either_way(
    source: Source, options: LogOptions, needs: Needs, floors: FloorsWanted | None
) -> _File:
    """An ad server's records stay as they are, unless only its preset has the needed columns."""
    try:
        return _plan(source, options, needs, floors)
    except MissingColumnError:
        if (flat := with_preset(source, options)[0]) is source:
            raise
    return _plan(flat, options, needs, floors)


def _plan(source: Source, options: LogOptions, needs: Needs, floors: FloorsWanted | None) -> _File:
    def needed(name: str) -> str:
        if (column := find_column(source, [[name]], "the same spelling as the reserves")) is None:
            raise missing_column(source, name, "The reserves depend on that column.")
        return column

    keys = {name: needed(name) for name in needs.by}
    features = {feature.name: needed(feature.name) for feature in needs.features}
    layout = _layout_if_log(source, options, needs)
    if needs.bidders:
        keys["bidder"] = _bidder_column(source, options, layout)
    where = plan_filter(source, options)
    floor = _floor_of(source, floors) if floors else None
    priced = [
        *features.values(),
        *filter(None, (floor.column, floor.currency_column) if floor else ()),
    ]
    # A key that lies in a list gives a row for each element, which then shows that key too.
    paths = [name for name in (*keys.values(), *priced) if source.path(name).lists]
    paths.sort(key=lambda name: -len(source.path(name).lists))
    own = source.view.columns if isinstance(source, ViewSource) else source.flat_columns
    shown = list(dict.fromkeys([*own, *paths]))
    wanted = [*paths, *shown, *keys.values(), *priced, *(where.columns if where else ())]
    columns = tuple(dict.fromkeys(wanted))
    head = source.head(columns)
    for name in (*keys.values(), *priced):
        require_scalar(head.get_column(name))
    numeric = [features[each.name] for each in needs.features if each.kind != "category"]
    numeric += [floor.column] if floor else []
    # As in a replay, the bids help to tell which mark is the decimal one.
    prices = layout.number_columns if layout and layout.form != "list" else []
    others = [head.get_column(name) for name in dict.fromkeys([*prices, *numeric]) if name in head][
        :20
    ]
    delimiter = source.dialect.get("delimiter")
    styles = {
        name: decide_style(
            head.get_column(name), others, options.decimal_mark, delimiter, source.name
        )
        for name in numeric
    }
    schema = pl.Schema({name: head.schema[name] for name in shown})
    parsed = {*priced, *(where.columns if where else ())}
    labels = frozenset(name for name in shown if name not in parsed and _repeats(head[name]))
    return _File(source, columns, schema, keys, features, styles, where, labels, floor)


def _floor_of(source: Source, wanted: FloorsWanted) -> _Floor | None:
    usual = ColumnFinder(source).any_of(FLOOR, anywhere=True)
    name = wanted.likeliest if wanted.column == AUTO else wanted.column
    column = find_column(source, [[name]], "--floor-col")
    if (column := column or (usual if wanted.column == AUTO else None)) is None:
        if wanted.if_missing is None:
            return None
        example = f" This input seems to have them in {quoted(usual)}." if usual else ""
        raise missing_column(source, name, wanted.if_missing + example)
    guess, stated = ColumnFinder(source, column), currency_in(column)
    own = None if stated else guess.any_of(FLOOR_CURRENCY) or guess.any_of(CURRENCY)
    return _Floor(column, own, stated)


def _repeats(cells: pl.Series) -> bool:
    """Whether a long column of text has few values, and so is read quicker as a dictionary."""
    is_long_text = cells.dtype == pl.String and len(cells) >= _LONG_HEAD
    return is_long_text and without_name(cells).n_unique() <= len(cells) // 8


def _layout_if_log(source: Source, options: LogOptions, needs: Needs) -> Layout | None:
    try:
        return find_layout(source, options, needs)
    except InputError:
        return None


def _bidder_column(source: Source, options: LogOptions, layout: Layout | None) -> str:
    """The column that a replay would take, or for a file with no bids, one of the usual names."""
    if layout is not None and layout.form == "list":
        raise InputError(
            f"{source.name} has several bids in a row, and the table has a reserve for each bidder",
            "Use a file with one row a bidder.",
        )
    if options.bidder_col is not None:
        return require_column(source, options.bidder_col, "--bidder-col")
    column = layout.bidder if layout else find_column(source, BIDDER + WINNER, "--bidder-col")
    if column is None:
        raise missing_column(source, "bidder", "Name the column of bidders with --bidder-col.")
    return column


def _common(schemas: Sequence[pl.Schema]) -> pl.Schema:
    types: dict[str, list[pl.DataType]] = {}
    for schema in schemas:
        for name, dtype in schema.items():
            types.setdefault(name, []).append(dtype)
    return pl.Schema({name: _holding_all(found) for name, found in types.items()})


def _holding_all(types: list[pl.DataType]) -> pl.DataType:
    """A type that changes no value: the widest of integers or of floats, and otherwise text."""
    distinct = list(dict.fromkeys(each for each in types if each != pl.Null)) or types[:1]
    if len(distinct) == 1:
        return distinct[0]
    if all(each.is_integer() for each in distinct) and pl.UInt64 not in distinct:
        return pl.Int64()
    return pl.Float64() if all(each.is_float() for each in distinct) else pl.String()
