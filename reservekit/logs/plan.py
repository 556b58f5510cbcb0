"""Everything that is decided about a log before its rows are read."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from reservekit.core.arrays import without_name
from reservekit.core.errors import InputError, quoted, require
from reservekit.core.workers import map_in_order
from reservekit.logs.columns.choose_preset import PRESETS, with_preset
from reservekit.logs.columns.guesses import FirstRows, resolve_feature_kind
from reservekit.logs.columns.layout import (
    FORMS,
    Layout,
    find_layout,
    given_names,
    require_needs,
    with_guesses,
)
from reservekit.logs.columns.preset import BidStanding, Preset
from reservekit.logs.columns.where import RowFilter, plan_filter
from reservekit.logs.formats.block import LINE_BITS, line_of
from reservekit.logs.formats.nested.view import ViewSource
from reservekit.logs.formats.source import Request, Source, threads_for
from reservekit.logs.options import AUTO, LogOptions
from reservekit.logs.parse.column_names import ARM, FLOOR, GUESSED, TIME
from reservekit.logs.parse.numbers import EXACT_LIMIT, NumberStyle, decide_style, split_lists
from reservekit.logs.parse.times import TimeStyle, decide_time_style
from reservekit.logs.period.bounds import Period
from reservekit.logs.period.date_order import date_order
from reservekit.market.policies.policy import Feature, Needs


@dataclass(frozen=True)
class FilePlan:
    """How to read one source. `number` is its place in the log.

    `totals` has the lines that sum the others, and is None until they have been looked for. A
    file with no column of times may have a `day` for all its auctions. It has `one_time` if its
    first rows show that those of an auction share theirs. A small file may have a `lender`: the
    name of one of its kind, whose first rows stood in for its own.
    """

    number: int
    source: Source
    layout: Layout
    styles: dict[str, NumberStyle]
    time: TimeStyle
    filter: RowFilter | None
    eligible: RowFilter | None
    totals: tuple[int, ...] | None
    one_time: bool = True
    day: float | None = None
    lender: str | None = None
    periods: tuple[str, ...] = ()
    """Columns that may tell apart the auctions of ids that start afresh."""

    def own_time_style(self, cells: pl.Series) -> TimeStyle:
        """For these cells. A lender's numbers may count seconds where they count thousandths."""
        is_certain = self.lender is None or self.time.format or self.time.day
        return self.time if is_certain else decide_time_style(cells, None, self.source.name)

    def request(self, rows: int) -> Request:
        layout = self.layout
        others = [*layout.other_columns]
        others += [name for each in (self.filter, self.eligible) if each for name in each.columns]
        plain = {
            n
            for n in layout.number_columns
            if self.styles[n].decimal == "." and not self.styles[n].long
        }
        wanted = [*layout.number_columns, *layout.label_columns, *others]
        # Stray bytes do no harm in cells that are only told apart, or searched for known words.
        signs = layout.signs
        strict = {s.column for s in signs.statuses if s.if_unknown == BidStanding.UNKNOWN}
        used = Counter(wanted) - Counter(
            [*layout.unit, *(n for n in signs.labels if n not in strict)]
        )
        wanted += self.periods
        if not layout.auction and self.source.dialect["format"] in ("csv", "workbook"):
            wanted.append(self.source.own_columns[0])  # Where a total would have its name.
        in_lists = {*layout.prices, layout.bidder} if layout.form == "list" else set()
        return Request(
            columns=tuple(dict.fromkeys(wanted)),
            numbers=frozenset(plain - {*layout.label_columns, *others} - in_lists),
            labels=frozenset(
                set(layout.label_columns) - {*layout.number_columns, *others} - in_lists
            ),
            rows=max(rows // (8 if in_lists else len(layout.prices)), 256),
            glanced=frozenset(wanted).difference(used),
        )


@dataclass(frozen=True)
class LogPlan:
    """`needs` is what will be read. Auction keys are Int64 if every file types them so."""

    files: tuple[FilePlan, ...]
    options: LogOptions
    needs: Needs
    integer_keys: bool
    period: Period = Period()

    @property
    def layout(self) -> Layout:
        """The first file's. The others have the same form."""
        return self.files[0].layout

    @cached_property
    def has_floors(self) -> bool:
        """Each `has_` but that of times holds if it does for any file, as all rows are alike."""
        return self.floor_column is not None

    @cached_property
    def floor_column(self) -> str | None:
        return next((file.layout.floor for file in self.files if file.layout.floor), None)

    @cached_property
    def time_column(self) -> str | None:
        return next((file.layout.time for file in self.files if file.layout.time), None)

    @cached_property
    def has_times(self) -> bool:
        return all(file.layout.time or file.day is not None for file in self.files)

    @cached_property
    def cuts_rows(self) -> bool:
        """Whether rows outside the period can be dropped as they are read, and no auction split."""
        return not self.period.is_open and all(file.one_time for file in self.files)

    @cached_property
    def has_prices_paid(self) -> bool:
        return any(file.layout.signs.paid for file in self.files)

    @cached_property
    def shows_winners(self) -> bool:
        """Whether the log records results, by which to check that the one highest bid won."""
        if self.options.winner != "auto" or self.layout.preset or self.layout.form == "top-two":
            return False
        signs = [file.layout.signs for file in self.files]
        return any(each.won or each.position or each.paid for each in signs)

    @cached_property
    def has_arms(self) -> bool:
        return any(file.layout.arm for file in self.files)

    @cached_property
    def has_units(self) -> bool:
        return any(file.layout.unit for file in self.files)

    @cached_property
    def has_own_floors(self) -> bool:
        """Whether a preset tells which bids lost to a floor, and which were let in under one."""
        has_preset = self.layout.form == "bids" and any(file.layout.preset for file in self.files)
        return has_preset and not self.needs.served_floors

    @cached_property
    def has_floors_by_bid(self) -> bool:
        """Whether floors that differ inside an auction are each held against their own bid."""
        is_found = any(file.layout.floor in file.layout.guessed for file in self.files)
        is_plain = self.layout.form == "bids" and not self.has_own_floors
        return is_found and is_plain and not self.needs.served_floors

    @cached_property
    def watches_ad_unit(self) -> bool:
        return all(file.layout.signs.ad_unit for file in self.files)

    @cached_property
    def segments_by_ad_unit(self) -> bool:
        """A change of the ad unit then shows as one of the segment, at no further cost."""
        return all(file.layout.signs.ad_unit in file.layout.by for file in self.files)

    def with_sales_apart(self) -> "LogPlan":
        """For a log whose ad unit changes inside an auction. A named key stays as it is."""

        def changed(file: FilePlan) -> FilePlan:
            layout, unit = file.layout, str(file.layout.signs.ad_unit)
            signs, key = replace(layout.signs, ad_unit=None), (*layout.auction, unit)
            if self.options.auction_col:
                signs, key = replace(signs, other_sale=unit), layout.auction
            elif not layout.unit and (self.needs.served_floors or self.options.unit_col == AUTO):
                layout = replace(layout, unit=layout.auction)
            guessed = (*layout.guessed, *key[len(layout.auction) :])
            return replace(file, layout=replace(layout, auction=key, signs=signs, guessed=guessed))

        integer_keys = self.integer_keys and bool(self.options.auction_col)
        return replace(self, files=tuple(map(changed, self.files)), integer_keys=integer_keys)

    def without_guessed_users(self) -> "LogPlan":
        def changed(file: FilePlan) -> FilePlan:
            return (
                replace(file, layout=replace(file.layout, unit=()))
                if file.layout.has_guessed_user
                else file
            )

        return replace(self, files=tuple(map(changed, self.files)))

    @property
    def key_name(self) -> str:
        return " / ".join(self.layout.auction) or f"the auction on {self.files[0].source.unit}"

    def place(self, origin: int) -> str:
        """The file and line of a row's `origin`."""
        return self.files[origin >> LINE_BITS].source.place(line_of(origin))


def plan_log(
    sources: Sequence[Source], options: LogOptions, needs: Needs, wishes: Needs, late: bool = False
) -> LogPlan:
    """Look at the sources' first rows. `wishes` are read only if the log has them.

    With `late`, JSON is first searched throughout for the keys that could matter.
    """
    usual = [*TIME, *FLOOR, *ARM * needs.served_floors]
    wanted = [*GUESSED, *usual, *given_names(options, needs)]
    if needs.served_floors:
        wanted += [name for each in PRESETS.values() for name in (*each.arm, *each.skipped)]
    presets: list[Preset | None] = []
    filled, if_empty = [], "Check that the export finished."
    for stored in sources:
        source, preset = with_preset(stored, options)
        if late and source is stored:
            source, preset = with_preset(stored.with_late_keys(wanted), options)
        elif late:
            source = source.with_late_keys(
                [*usual * options.dates_files, *given_names(options, needs)]
            )
        if not source.is_empty():
            filled.append(source)
            presets.append(preset)
        elif isinstance(source, ViewSource):
            if_empty = source.view.if_empty
    if not filled:
        raise no_auctions(sources, if_empty)
    threads, pairs = threads_for(filled), zip(filled, presets, strict=True)
    layouts = list(map_in_order(lambda p: find_layout(p[0], options, needs, p[1]), pairs, threads))
    heads = list(map_in_order(_head, zip(filled, layouts, strict=True), threads))
    layouts = [
        with_guesses(source, layout, _first_rows(layout, head), options)
        for source, layout, head in zip(filled, layouts, heads, strict=True)
    ]
    if not options.dates_files and not all(layout.time for layout in layouts):
        layouts = [replace(layout, time=None) for layout in layouts]
    may_lack_floors = AUTO in (options.floor_col, options.column_for("arm_col"))
    for source, layout in zip(filled, layouts, strict=True):
        require_needs(source, layout, needs)
        require(
            not needs.served_floors or bool(layout.floor or layout.arm) or may_lack_floors,
            "tune-fpa needs the floor that each auction got, or the name of its arm",
            "Name one of those columns with --floor-col or --arm-col.",
        )
        _require_alike(filled[0], layouts[0], source, layout)
    features = tuple(
        resolve_feature_kind(
            feature, [h.get_column(lay.features[at]) for h, lay in zip(heads, layouts, strict=True)]
        )
        for at, feature in enumerate(needs.features)
    )
    days = date_order(filled, layouts, heads, options)
    files = tuple(
        _plan_file(number, *parts, options, features, days.get(number))
        for number, parts in enumerate(zip(filled, layouts, heads, strict=True))
    )
    integer_keys = all(
        len(layout.auction) == 1 and _fits_int64(head.get_column(layout.auction[0]).dtype)
        for layout, head in zip(layouts, heads, strict=True)
    )
    all_bids = needs.all_bids or (wishes.all_bids and layouts[0].form != "top-two")
    read = replace(needs, features=features, bidders=layouts[0].has_bidders, all_bids=all_bids)
    return LogPlan(files, options, read, integer_keys)


def _head(pair: tuple[Source, Layout]) -> pl.DataFrame:
    source, layout = pair
    wanted = [*layout.number_columns, *layout.other_columns, *layout.signs.columns]
    wanted += layout.candidates.columns
    return source.head(list(dict.fromkeys(wanted)))


def _first_rows(layout: Layout, head: pl.DataFrame) -> FirstRows:
    return FirstRows(head, layout.auction, layout.prices[0], layout.form == "bids")


def no_auctions(sources: Sequence[Source], remedy: str) -> InputError:
    names = ", ".join(source.name for source in sources[:3]) + (", ..." if len(sources) > 3 else "")
    return InputError(f"the log has no auctions ({names or 'it is empty'})", remedy)


def _plan_file(
    number: int,
    source: Source,
    layout: Layout,
    head: pl.DataFrame,
    options: LogOptions,
    features: Sequence[Feature],
    day: str | None,
) -> FilePlan:
    numeric = [n for n, f in zip(layout.features, features, strict=True) if f.kind != "category"]
    cells = {name: head.get_column(name) for name in [*layout.number_columns, *numeric]}
    if layout.form == "list":
        cells[layout.prices[0]] = split_lists(cells[layout.prices[0]], layout.separator)[0]
    others, delimiter = list(cells.values())[:20], source.dialect.get("delimiter")
    styles = {
        name: decide_style(column, others, options.decimal_mark, delimiter, source.name)
        for name, column in cells.items()
    }
    time = TimeStyle()
    if layout.time is not None:
        time = decide_time_style(
            head.get_column(layout.time), day or options.time_format, source.name
        )
    _require_whole_keys(source, layout, head)
    is_table = (
        source.stored is source
        and layout.form != "list"
        and not source.path(layout.prices[0]).lists
    )
    where, eligible = (plan_filter(source, options, name) for name in ("--where", "--eligible"))
    totals = None if is_table else ()
    one_time = layout.time is None or layout.form != "bids" or options.period.is_open
    one_time = one_time or _first_rows(layout, head).is_of_the_auction(str(layout.time))
    return FilePlan(number, source, layout, styles, time, where, eligible, totals, one_time)


def _require_whole_keys(source: Source, layout: Layout, head: pl.DataFrame) -> None:
    """Ids of 64 bits that were stored as floats have run together, and cannot be parted again."""
    for name in layout.auction:
        column = without_name(head.get_column(name))
        if layout.preset and column.dtype.is_float() and (column.abs() >= EXACT_LIMIT).any():
            raise InputError(
                f"{source.name}: column {quoted(name)} holds floats, so its ids have lost digits "
                "and separate auctions would merge",
                "Export the log again with the ids as integers or text.",
            )


def _fits_int64(dtype: pl.DataType) -> bool:
    return dtype.is_integer() and dtype not in (pl.UInt64, pl.Int128, pl.UInt128)


def _require_alike(first: Source, expected: Layout, source: Source, layout: Layout) -> None:
    def shape(each: Layout) -> str:
        key = (
            f"an auction key of {len(each.auction)} column(s)" if each.auction else "no auction key"
        )
        second = ", no second bid" if each.form == "top-two" and len(each.prices) == 1 else ""
        names = "bidder names" if each.has_bidders else "no bidder names"
        return f"{FORMS[each.form]}{second}, {key} and {names}"

    if shape(layout) != shape(expected):
        raise InputError(
            f"{source.name} has {shape(layout)}, but {first.name} has {shape(expected)}",
            "Give every file of a log the same columns.",
        )
