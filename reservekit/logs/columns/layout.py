"""Decides which column of a file holds the auction key, the bids, the bidder and so on."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Literal

import polars as pl

from reservekit.core.errors import InputError
from reservekit.logs.columns import guesses
from reservekit.logs.columns.guesses import CandidateColumns, FirstRows
from reservekit.logs.columns.hints import Hints
from reservekit.logs.columns.lookup import ColumnFinder, find_column, missing_column, require_column
from reservekit.logs.columns.prebid_skips import SKIP_COLUMNS
from reservekit.logs.columns.preset import Modifiers, Preset, StandingRule
from reservekit.logs.columns.where import named_columns
from reservekit.logs.formats.source import Source
from reservekit.logs.options import AUTO, NONE, LogOptions
from reservekit.logs.parse import column_names as names
from reservekit.logs.parse.column_names import currency_in, folded
from reservekit.logs.parse.numbers import list_separator, split_lists
from reservekit.market.policies.generated_keys import looks_generated, never_recur
from reservekit.market.policies.policy import Needs

Form = Literal["bids", "top-two", "wide", "list"]

FORMS: dict[Form, str] = {
    "bids": "one row per bid",
    "top-two": "one row per auction, with its top two bids",
    "wide": "one column per bidder",
    "list": "all of an auction's bids in one cell",
}
_NAME_THE_KEY = (
    "Name the auction key with --auction-col, or the top two bids with --top-col and "
    "--second-col in place of --bid-col."
)
_NAME_THE_BIDS = "Name the bids with --bid-col, or the top two with --top-col and --second-col."


@dataclass(frozen=True)
class Layout:
    """Says which columns of one file hold the auction key, the bids, the floor and so on."""

    form: Form
    auction: tuple[str, ...]
    prices: tuple[str, ...]  # The bid, or the top and second bids, or one column per bidder.
    bidder: str | None
    by: tuple[str, ...]
    features: tuple[str, ...]
    weight: str | None
    floor: str | None
    time: str | None
    currency: str | None
    assumed_currency: str | None  # The currency code of prices that name none.
    separator: str  # What separates the bids in a list cell.
    preset: Preset | None
    standing_columns: dict[str, StandingRule]  # The preset's columns of bid statuses.
    value: str | None = None
    arm: str | None = None
    modifiers: Modifiers = field(default_factory=dict)
    unit: tuple[str, ...] = ()  # The columns that identify a user or a page view.
    hints: Hints = field(default_factory=Hints)
    candidates: CandidateColumns = field(default_factory=CandidateColumns)
    # `with_guesses` fills in the rest.
    guessed: tuple[str, ...] = ()  # The columns that were guessed and not named.
    floor_currency: str | None = None
    floor_scale: float = 1.0  # Converts the floors to the units of the bids.
    no_floor: float | None = None  # The number that the log writes for no floor.
    anonymous_users: tuple[str, ...] = ()  # The ids that the log writes for an unknown user.
    is_grouped: bool = False  # Whether an auction's rows are adjacent, judging by the first rows.

    @property
    def has_bidders(self) -> bool:
        return self.bidder is not None or self.form == "wide"

    @property
    def has_guessed_user(self) -> bool:
        return len(self.unit) == 1 and self.unit[0] in self.guessed

    @property
    def guessed_sale(self) -> str | None:
        """The column, such as an ad unit, that was added to the auction key by a guess."""
        return next((name for name in self.auction[1:] if name in self.guessed), None)

    @property
    def number_columns(self) -> list[str]:
        return [*self.prices, *filter(None, (self.weight, self.floor, self.value))]

    @property
    def label_columns(self) -> list[str]:
        own = filter(None, (self.bidder, self.currency, self.floor_currency, self.arm))
        return [*self.by, *own, *self.standing_columns, *self.hints.labels]

    @property
    def other_columns(self) -> list[str]:
        own = filter(None, (self.time, self.hints.paid))
        return [*self.auction, *self.features, *self.unit, *own, *self.modifiers.values()]


def given_names(options: LogOptions, needs: Needs) -> list[str]:
    """Return the column names that the options, a reserve table or a model ask for."""
    named = [options.bidder_col, options.top_col, options.second_col, options.weight_col]
    named += [options.floor_col, options.time_col, options.currency_col, options.unit_col]
    named += [options.column_for(each) for each in ("value_col", "arm_col")]
    named += [*options.auction_col, *options.bid_col, *needs.by]
    named += [feature.name for feature in needs.features]
    named += [*named_columns(options.where), *named_columns(options.eligible, "--eligible")]
    return [name for name in named if name]


def expected_names(options: LogOptions, needs: Needs) -> set[str]:
    """Return the normalized column names by which a log's header line is recognized."""
    return {*names.HEADER_NAMES, *map(folded, given_names(options, needs))}


def find_layout(
    source: Source, options: LogOptions, needs: Needs, preset: Preset | None = None
) -> Layout:
    """Decide which columns hold the bids, the auction key and so on, by options and names."""
    named, chosen = partial(_named, source), partial(_column_or_auto, source)
    form, prices, separator = _price_columns(source, options, preset)
    finder = ColumnFinder(source, prices[0])
    auction, sale = _auction_columns(finder, options, preset)
    if form == "bids" and not auction:
        raise missing_column(source, "auction_id", _NAME_THE_KEY, taken=prices)
    bidder = named(options.bidder_col, "--bidder-col")
    if form == "wide":
        bidder = None
    elif bidder is None:
        usual = names.WINNER if form == "top-two" else names.BIDDER
        own = [[name] for name in (preset.bidder if preset else ())]
        bidder = finder.column(own + usual, "--bidder-col")
        if form == "list":
            bidder = _list_of_bidders(source, prices[0], bidder, separator)
    floor, finds_floor = chosen(options.floor_col, "--floor-col")
    if finds_floor and preset:
        floor = finder.any_of(preset.floor)
    currency = named(options.currency_col, "--currency-col") or finder.any_of(names.CURRENCY)
    # If the bid column is `bid_usd`, a currency column only says what it was converted from.
    if stated := None if options.currency_col or form == "wide" else currency_in(prices[0]):
        currency = None
    arm = _arm_column(finder, options, needs, preset)
    user, finds_unit = chosen(options.unit_col, "--unit-col")
    unit: tuple[str, ...] = (user,) if user else ()
    if not unit and (needs.served_floors or (finds_unit and not (preset and preset.first_price))):
        unit = _page_columns(finder, auction, sale, preset)
    rules = preset.standing_columns.items() if preset else ()
    time, finds_time = chosen(options.time_col, "--time-col")
    layout = Layout(
        form=form,
        auction=auction,
        prices=prices,
        bidder=bidder,
        by=tuple(require_column(source, name, "--by") for name in needs.by),
        features=tuple(require_column(source, each.name, "--feature") for each in needs.features),
        weight=named(options.weight_col, "--weight-col"),
        floor=floor,
        time=time,
        currency=currency,
        assumed_currency=stated or (preset.currency if preset else None),
        separator=separator,
        preset=preset,
        standing_columns={name: rule for own, rule in rules if (name := finder.any_of(own))},
        value=named(options.column_for("value_col"), "--value-col"),
        arm=arm,
        modifiers=_find_modifiers(finder, preset, arm),
        unit=unit,
    )
    taken = {*layout.number_columns, *layout.standing_columns, *auction}
    hints = Hints.of(finder, options, preset, taken)
    if needs.paid and source.stored is source:
        paid = [name for name in finder.all_of(names.PAID, anywhere=True) if name not in prices]
        hints = replace(hints, paid=next(iter(paid), None))
    has_own_key = source.stored is not source or (preset and preset.key)
    may_be_shared = form == "bids" or (needs.ad_units and bool(auction))
    if may_be_shared and sale not in auction and not has_own_key:
        units = [*names.AD_UNIT, *names.SLOT, *names.LOT, *names.POSITION]
        found = tuple(name for name in finder.all_of(units, anywhere=True) if name not in auction)
        hints = replace(hints, other_sale=sale, may_be_ad_units=() if sale else found)
    finds_floor = finds_floor and floor is None and source.stored is source
    taken = {*layout.number_columns, *layout.label_columns, *auction[: len(auction) == 1]}
    candidates = CandidateColumns(
        floors=guesses.floor_candidates(finder, layout.number_columns) if finds_floor else (),
        times=guesses.time_candidates(finder) if finds_time else (),
        users=guesses.user_candidates(finder, taken) if finds_unit else (),
    )
    return replace(layout, hints=hints, candidates=candidates)


def with_guesses(source: Source, layout: Layout, rows: FirstRows, options: LogOptions) -> Layout:
    """Add to a layout the columns, such as the floor or time, guessed from the first rows."""
    floor = guesses.likely_floor(rows, layout.candidates.floors, source.name)
    time = next((n for n in layout.candidates.times if guesses.holds_times(rows, n, options)), None)
    user = guesses.likely_user(rows, layout.candidates.users)
    if user is None and (when := time or layout.time):  # Auction ids may restart, so add the time.
        user = guesses.likely_user(replace(rows, key=(*rows.key, when)), layout.candidates.users)
    anonymous_users = guesses.unknown_users(rows, user) if user else ()
    if user and layout.unit and rows.text(user).is_in([*names.NO_LABEL, *anonymous_users]).any():
        user = None  # Keep the page as the unit, since every auction has one.
    layout = replace(
        layout,
        floor=floor or layout.floor,
        floor_scale=guesses.floor_scale(rows, floor) if floor else 1.0,
        time=time or layout.time,
        unit=(user,) if user else layout.unit,
        anonymous_users=anonymous_users,
        is_grouped=rows.is_grouped,
        no_floor=-1.0 if floor and (rows.numbers(floor) == -1).any() else None,
        hints=layout.hints.confirmed(rows, options.winner == "auto" and layout.preset is None),
        candidates=CandidateColumns(),
        guessed=tuple(filter(None, (floor, time, user))),
    )
    return replace(layout, floor_currency=_floor_currency(source, layout))


def _floor_currency(source: Source, layout: Layout) -> str | None:
    """Return the column that gives each floor's currency, if floors and bids may differ in it."""
    if layout.floor is None:
        return None
    own = ColumnFinder(source, layout.floor).any_of(names.FLOOR_CURRENCY)
    is_converted = currency_in(layout.prices[0]) not in (None, currency_in(layout.floor))
    if own or layout.currency or layout.form == "wide" or not is_converted:
        return own
    # The bids were converted, as in `bid_usd`, but the floors may be in the request's currency.
    return ColumnFinder(source, layout.prices[0]).any_of(names.CURRENCY)


def require_needs(source: Source, layout: Layout, needs: Needs) -> None:
    """Raise an error if the log lacks the bids or the bidders that the command needs."""
    if needs.all_bids and layout.form == "top-two":
        raise InputError(
            f"{source.name} has only the top two bids of each auction, and this needs them all",
            "Use a log of every bid. Single and lazy reserves work on the top two.",
        )
    if needs.bidders and not layout.has_bidders:
        remedy = "Name the column of bidders with --bidder-col."
        raise missing_column(source, "bidder", remedy, taken=layout.prices)


def _named(source: Source, name: str | None, option: str) -> str | None:
    return None if name is None else require_column(source, name, option)


def _column_or_auto(source: Source, name: str | None, option: str) -> tuple[str | None, bool]:
    """Return the column that an option names, if any, and whether the option is `auto`.

    If the file has a column called `auto` or `none`, that word means the column.
    """
    if name in (AUTO, NONE) and name not in source.columns:
        return None, name == AUTO
    return _named(source, name, option), False


def _arm_column(
    finder: ColumnFinder, options: LogOptions, needs: Needs, preset: Preset | None
) -> str | None:
    """Return the column of experiment arms, falling back on Prebid's `skipped` column."""
    own = finder.all_of(preset.arm) if preset else []
    name = options.column_for("arm_col")
    column, is_auto = _column_or_auto(finder.source, name, "--arm-col")
    if name is not None and not is_auto:
        return column
    if needs.served_floors and own:
        return own[0]
    if is_auto and (usual := finder.any_of(names.ARM, anywhere=True)):
        return usual
    return _skip_flag(finder, preset) if is_auto and needs.served_floors else None


def _page_columns(
    finder: ColumnFinder, key: tuple[str, ...], sale: str | None, preset: Preset | None
) -> tuple[str, ...]:
    """Return the part of the auction key that identifies the page view or request, if any."""
    records = preset.records if preset and finder.source.stored is not finder.source else None
    if records is not None and key == records.key:
        return records.page
    of_a_sale = [*names.flatten(names.SALE), *names.AD_UNIT, *names.SLOT]
    sales = {sale, *finder.all_of(of_a_sale, anywhere=True)}
    request = tuple(name for name in key if name not in sales)
    is_period = set(request) <= set(finder.all_of(names.PERIOD, anywhere=True))
    return () if request == key or is_period else request


def _auction_columns(
    finder: ColumnFinder, options: LogOptions, preset: Preset | None
) -> tuple[tuple[str, ...], str | None]:
    """Return the columns that identify an auction, and the ad slot column if there is one."""
    source = finder.source
    sale = finder.column(names.SALE, "--auction-col") or _nested_slot_id(finder)
    if options.auction_col:
        key = tuple(require_column(source, name, "--auction-col") for name in options.auction_col)
        return key, sale
    if preset and preset.records and source.stored is not source:
        return preset.records.key, sale
    if own := finder.each_of(preset.key if preset else ()):
        return own, sale
    # A plain `id` is the key only if the record holds several sales or a list of bids.
    has_ids = sale or (finder.bids and source.path(finder.bids).lists)
    request = finder.column(names.AUCTION, "--auction-col")
    if request is None and has_ids:
        request = find_column(source, [["id"]], "--auction-col")
    if request is not None:
        return ((request, sale) if sale else (request,)), sale
    return finder.each_of(names.AD_MANAGER_KEY), sale


def _nested_slot_id(finder: ColumnFinder) -> str | None:
    """Return the dotted path of the ad slot's id, if the bids are nested in a list of slots."""
    outer = finder.source.path(finder.bids).lists[:-1] if finder.bids else ()
    kinds = ("imp", "slot", "adunit", "unit", "placement", "lot", "item", "sale", "auction")
    for steps in reversed(outer):
        if folded(steps[-1]).startswith(kinds):
            ids = [".".join([*steps, last]) for last in ("id", "code", "tagid", "slot", "name")]
            return finder.any_of(ids)
    return None


def _price_columns(
    source: Source, options: LogOptions, preset: Preset | None
) -> tuple[Form, tuple[str, ...], str]:
    """Return how bids are laid out (see `FORMS`), their columns, and the separator in lists."""
    bids = tuple(require_column(source, name, "--bid-col") for name in options.bid_col)
    if len(bids) > 1:
        return "wide", bids, ","
    finder, wants_top_two = ColumnFinder(source), bool(options.top_col or options.second_col)
    has_second = options.second_col or finder.any_of(names.flatten(names.SECOND))
    tops = names.TOP_OF_TWO if has_second else names.TOP
    if not bids and not wants_top_two:
        key, sale = _auction_columns(ColumnFinder(source, source.own_columns[0]), options, preset)
        if key or not finder.column(tops, "--top-col"):
            # In OpenRTB a bid is called a price. Elsewhere that is usually what was paid.
            ranks = [*names.NESTED_BID, *([["price"]] if sale and folded(sale) == "impid" else [])]
            own = finder.any_of(preset.bid) if preset else None
            bids = tuple(filter(None, [own or finder.column(ranks, "--bid-col")]))
    if bids:
        separator = list_separator(source.head(bids).to_series())
        return ("list", bids, separator) if separator else ("bids", bids, ",")
    top = _named(source, options.top_col, "--top-col") or finder.column(tops, "--top-col")
    if top is None:
        raise missing_column(source, "top_bid" if wants_top_two else "bid", _NAME_THE_BIDS)
    second = _named(source, options.second_col, "--second-col")
    second = second or ColumnFinder(source, top).column(names.SECOND, "--second-col")
    return "top-two", (top, *filter(None, [second])), ","


def _list_of_bidders(source: Source, bids: str, bidder: str | None, separator: str) -> str | None:
    """For a log with a list of bids in each cell, return the column that lists their bidders."""
    bidder = find_column(source, [["bidders"]], "--bidder-col") or bidder
    if bidder is None:
        return None
    head = source.head([bids, bidder])
    sizes = [split_lists(head.get_column(name), separator)[1] for name in (bids, bidder)]
    return bidder if (sizes[1] > 1).any() or not (sizes[0] > 1).any() else None


def _skip_flag(finder: ColumnFinder, preset: Preset | None) -> str | None:
    """Return Prebid's `skipped` column, which marks auctions run without floors, or None."""
    is_prebid = bool(preset and preset.skipped) or finder.any_of(SKIP_COLUMNS["skipped reason"])
    return finder.any_of(SKIP_COLUMNS["skipped"]) if is_prebid else None


def _find_modifiers(finder: ColumnFinder, preset: Preset | None, arm: str | None) -> Modifiers:
    """Find the columns that change the meaning of others, such as a deal id beside a bid."""
    wanted, flag = dict(preset.modifiers) if preset else {}, _skip_flag(finder, preset)
    own = preset.arm if preset and preset.skipped else ["modelVersion"] * (flag is not None)
    if arm is not None and arm in (flag, *finder.all_of(own)):
        wanted |= SKIP_COLUMNS
    return {role: column for role, own in wanted.items() if (column := finder.any_of(own))}


def has_one_off_values(source: Source, layout: Layout, column: str) -> bool:
    """Whether a column has a new value on each page view, so that floors cannot be set by it."""
    if not looks_generated(source.head([column]).get_column(column).unique()).any():
        return False
    head = source.head(list(dict.fromkeys([column, *layout.auction[:1]])))
    pages = head.get_column(layout.auction[0]) if layout.auction else pl.Series(range(head.height))
    return never_recur(head.get_column(column), pages)
