"""The plan for reading one file, and the plan for reading a whole log."""

from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

from reservekit.core.errors import shell_line
from reservekit.logs.columns.layout import Layout
from reservekit.logs.columns.preset import BidStanding
from reservekit.logs.columns.where import RowFilter
from reservekit.logs.formats.block import LINE_BITS, line_of
from reservekit.logs.formats.source import Request, Source
from reservekit.logs.options import AUTO, LogOptions, Period
from reservekit.logs.parse.column_names import TIME, folded
from reservekit.logs.parse.numbers import NumberStyle
from reservekit.logs.parse.times import TimeStyle
from reservekit.market.policies.policy import Needs

DAYS = (
    *("day", "date", "dt", "ds", "event_date", "log_date", "auction_date", "sale_date"),
    *("partition_date", "week", "month", "year"),
)
HOURS = ("hour", "hr")
PERIODS = (*DAYS, *HOURS, "period", "batch", "run", "partition", "file", "filename", *TIME)
"""Names of columns that may tell apart auctions with the same id."""
_MOST_PERIODS = 3


@dataclass(frozen=True)
class FilePlan:
    """How to read one file: which column is which, and how its numbers and times are written."""

    source: Source
    layout: Layout
    styles: dict[str, NumberStyle]
    filter: RowFilter | None
    eligible: RowFilter | None
    time: TimeStyle = TimeStyle()
    number: int = 0  # Its place among the log's files.
    rows_share_time: bool = True  # All rows of an auction have the same time.
    day: float | None = None  # The day of every auction, in a file with no time column.
    template: str | None = None  # For a small file, the similar file whose plan it reuses.
    periods: tuple[str, ...] = ()  # The `PERIODS` columns to read.

    def request(self, rows: int) -> Request:
        """Describe which columns the file's parser must read, in blocks of about `rows` bids."""
        layout = self.layout
        others = [*layout.other_columns]
        others += [name for each in (self.filter, self.eligible) if each for name in each.columns]
        styles = {name: self.styles[name] for name in layout.number_columns}
        plain = {name for name, style in styles.items() if style.decimal == "." and not style.long}
        wanted = [*layout.number_columns, *layout.label_columns, *others]
        # Invalid UTF-8 does no harm in cells that are only compared, or searched for known words.
        strict = {s.column for s in layout.hints.statuses if s.if_unknown == BidStanding.UNKNOWN}
        lenient = [*layout.unit, *(name for name in layout.hints.labels if name not in strict)]
        used = Counter(wanted) - Counter(lenient)
        wanted += self.periods
        if not layout.auction and self.source.dialect["format"] in ("csv", "workbook"):
            wanted.append(self.source.own_columns[0])  # Where a total row would say "Total".
        in_lists = {*layout.prices, layout.bidder} if layout.form == "list" else set()
        labels = set(layout.label_columns) - {*layout.number_columns, *others} - in_lists
        return Request(
            columns=tuple(dict.fromkeys(wanted)),
            numbers=frozenset(plain - {*layout.label_columns, *others} - in_lists),
            labels=frozenset(labels),
            rows=max(rows // (8 if in_lists else len(layout.prices)), 256),
            unchecked=frozenset(wanted).difference(used),
        )


@dataclass(frozen=True)
class LogPlan:
    """How to read a whole log: a plan for each file, and the decisions that they share.

    The rows of all files must have the same columns, so most `has_` properties hold if they hold
    for any file.
    """

    files: tuple[FilePlan, ...]
    options: LogOptions
    needs: Needs  # The bids, features and segments to keep.
    integer_keys: bool
    period: Period
    filters_rows_by_time: bool  # Otherwise whole auctions are filtered, after they are built.
    bid_operands: frozenset[str]  # The names in --where that describe a bid, and not its auction.
    keeps_ad_unit_names: bool = False
    keeps_rows: bool = False  # The rows are wanted for a store, which will group them itself.

    @property
    def layout(self) -> Layout:
        """The roles of the first file's columns. Every file arranges its bids the same way."""
        return self.files[0].layout

    @cached_property
    def floor_column(self) -> str | None:
        return next((file.layout.floor for file in self.files if file.layout.floor), None)

    @cached_property
    def time_column(self) -> str | None:
        return next((file.layout.time for file in self.files if file.layout.time), None)

    @property
    def has_floors(self) -> bool:
        return self.floor_column is not None

    @cached_property
    def has_times(self) -> bool:
        return all(file.layout.time or file.day is not None for file in self.files)

    @cached_property
    def has_row_times(self) -> bool:
        """Whether every file has its times in its rows, and not only in its path."""
        return all(
            (time := f.layout.time)
            and (time in f.source.own_columns or time not in f.source.partition)
            for f in self.files
        )

    @cached_property
    def has_prices_paid(self) -> bool:
        return any(file.layout.hints.paid for file in self.files)

    @cached_property
    def shows_winners(self) -> bool:
        """Whether the log records who won, so that we can check that the highest bid did."""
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
    def has_floor_outcomes(self) -> bool:
        """Whether a replay must heed an ad server's marks of bids under or exempt from floors."""
        has_preset = self.layout.form == "bids" and any(file.layout.preset for file in self.files)
        return has_preset and not self.needs.served_floors

    @cached_property
    def has_floors_by_bid(self) -> bool:
        """Whether floors apply bid by bid when the rows of one auction have different floors."""
        is_found = any(file.layout.floor in file.layout.guessed for file in self.files)
        is_plain = self.layout.form == "bids" and not self.has_floor_outcomes
        return is_found and is_plain and not self.needs.served_floors

    @cached_property
    def has_unkeyed_ad_unit(self) -> bool:
        """Whether the log has an ad unit column that is not part of the auction key."""
        return all(file.layout.hints.ad_unit for file in self.files)

    @cached_property
    def segments_by_ad_unit(self) -> bool:
        return all(file.layout.hints.ad_unit in file.layout.by for file in self.files)

    @cached_property
    def total_row_lines(self) -> dict[int, list[int]]:
        """A cache of the line numbers of spreadsheet total rows, by file number."""
        return {}

    @property
    def key_name(self) -> str:
        return " / ".join(self.layout.auction) or f"the auction on {self.files[0].source.unit}"

    def place(self, origin: int) -> str:
        """Turn a row's packed file and line number into text for a message."""
        return self.files[origin >> LINE_BITS].source.place(line_of(origin))

    def with_files(self, files: Iterable[FilePlan]) -> "LogPlan":
        """Return a copy of the plan that reads only these files, renumbered from 0."""
        return replace(self, files=tuple(replace(f, number=at) for at, f in enumerate(files)))

    def _with_layouts(self, change: Callable[[Layout], Layout]) -> "LogPlan":
        return self.with_files(replace(file, layout=change(file.layout)) for file in self.files)

    def with_ad_unit_in_key(self) -> "LogPlan":
        """Return a copy of the plan that treats each ad unit under one id as a separate auction.

        If the user named the auction key, it is kept, and the ad unit is only noted for a warning.
        """

        def changed(layout: Layout) -> Layout:
            ad_unit, hints = str(layout.hints.ad_unit), replace(layout.hints, ad_unit=None)
            if self.options.auction_col:
                return replace(layout, hints=replace(hints, other_sale=ad_unit))
            if not layout.unit and (self.needs.served_floors or self.options.unit_col == AUTO):
                layout = replace(layout, unit=layout.auction)
            key, guessed = (*layout.auction, ad_unit), (*layout.guessed, ad_unit)
            return replace(layout, auction=key, hints=hints, guessed=guessed)

        integer_keys = self.integer_keys and bool(self.options.auction_col)
        return replace(self._with_layouts(changed), integer_keys=integer_keys)

    def without_units(self) -> "LogPlan":
        """Return a copy of the plan that ignores the column of user or page ids."""
        return self._with_layouts(lambda layout: replace(layout, unit=()))

    def with_grouping_columns(self) -> "LogPlan":
        """Return a plan that also reads the columns that may separate auctions with the same id.

        These are the ad unit and, unless rows have timestamps, any day or batch columns.
        """
        first, plan = self.files[0], replace(self, keeps_ad_unit_names=True)
        wanted: Iterable[str] = PERIODS
        if self.has_row_times:
            wanted = HOURS if folded(str(first.layout.time)) in map(folded, DAYS) else ()
        if not (wanted and first.layout.auction) or first.source.stored is not first.source:
            return plan
        headers = {tuple(file.source.own_columns) for file in self.files}
        spelt = {header: {folded(name): name for name in header} for header in headers}
        taken = set(map(folded, first.layout.auction))
        common = [
            name
            for name in dict.fromkeys(map(folded, wanted))
            if name not in taken and all(name in own for own in spelt.values())
        ][:_MOST_PERIODS]
        periods = {header: tuple(own[name] for name in common) for header, own in spelt.items()}
        files = (replace(f, periods=periods[tuple(f.source.own_columns)]) for f in self.files)
        return replace(plan, files=tuple(files)) if common else plan


def key_options(columns: Iterable[str]) -> str:
    """Return the command-line options that make these columns the auction key, for a message."""
    return shell_line(word for name in dict.fromkeys(columns) for word in ("--auction-col", name))
