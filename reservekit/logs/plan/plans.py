"""Everything that is decided about a log before its rows are read."""

from collections import Counter
from dataclasses import dataclass, replace
from functools import cached_property

import polars as pl

from reservekit.logs.columns.layout import (
    Layout,
)
from reservekit.logs.columns.preset import BidStanding
from reservekit.logs.columns.where import RowFilter
from reservekit.logs.formats.block import LINE_BITS, line_of
from reservekit.logs.formats.source import Request, Source
from reservekit.logs.options import AUTO, LogOptions, Period
from reservekit.logs.parse.numbers import NumberStyle
from reservekit.logs.parse.times import TimeStyle, decide_time_style
from reservekit.market.policies.policy import Needs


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
        hints = layout.hints
        strict = {s.column for s in hints.statuses if s.if_unknown == BidStanding.UNKNOWN}
        used = Counter(wanted) - Counter(
            [*layout.unit, *(n for n in hints.labels if n not in strict)]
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
        return any(file.layout.hints.paid for file in self.files)

    @cached_property
    def shows_winners(self) -> bool:
        """Whether the log records results, by which to check that the one highest bid won."""
        if self.options.winner != "auto" or self.layout.preset or self.layout.form == "top-two":
            return False
        hints = [file.layout.hints for file in self.files]
        return any(each.won or each.position or each.paid for each in hints)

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
        return all(file.layout.hints.ad_unit for file in self.files)

    @cached_property
    def segments_by_ad_unit(self) -> bool:
        """A change of the ad unit then shows as one of the segment, at no further cost."""
        return all(file.layout.hints.ad_unit in file.layout.by for file in self.files)

    def with_sales_apart(self) -> "LogPlan":
        """For a log whose ad unit changes inside an auction. A named key stays as it is."""

        def changed(file: FilePlan) -> FilePlan:
            layout, unit = file.layout, str(file.layout.hints.ad_unit)
            hints, key = replace(layout.hints, ad_unit=None), (*layout.auction, unit)
            if self.options.auction_col:
                hints, key = replace(hints, other_sale=unit), layout.auction
            elif not layout.unit and (self.needs.served_floors or self.options.unit_col == AUTO):
                layout = replace(layout, unit=layout.auction)
            guessed = (*layout.guessed, *key[len(layout.auction) :])
            return replace(file, layout=replace(layout, auction=key, hints=hints, guessed=guessed))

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
