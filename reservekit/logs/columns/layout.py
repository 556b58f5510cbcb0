"""Decides which column of a file holds the auction key, the bids, the bidder and so on."""

from dataclasses import dataclass, field, replace
from typing import Literal

import polars as pl

from reservekit.core.errors import InputError
from reservekit.logs.columns import guesses
from reservekit.logs.columns.guesses import FirstRows
from reservekit.logs.columns.hints import Hints
from reservekit.logs.columns.lookup import (
    ColumnFinder,
    find_column,
    missing_auction,
    missing_column,
    require_column,
)
from reservekit.logs.columns.prebid_skips import SKIP_COLUMNS
from reservekit.logs.columns.preset import Modifiers, Preset, StandingColumn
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
    "bids": "one row a bid",
    "top-two": "one row an auction, with its top two bids",
    "wide": "one column a bidder",
    "list": "all of an auction's bids in one cell",
}


@dataclass(frozen=True)
class Layout:
    """The role of each column of one file."""

    form: Form
    auction: tuple[str, ...]
    prices: tuple[str, ...]
    bidder: str | None
    by: tuple[str, ...]
    features: tuple[str, ...]
    weight: str | None
    floor: str | None
    time: str | None
    currency: str | None
    floor_currency: str | None
    assumed_currency: str | None
    separator: str
    preset: Preset | None
    standing_columns: dict[str, StandingColumn]
    value: str | None = None
    arm: str | None = None
    modifiers: Modifiers = field(default_factory=dict)
    unit: tuple[str, ...] = ()
    anonymous_users: tuple[str, ...] = ()
    is_grouped: bool = False
    floor_scale: float = 1.0
    no_floor: float | None = None
    hints: Hints = field(default_factory=Hints)
    candidates: guesses.CandidateColumns = field(default_factory=guesses.CandidateColumns)
    guessed: tuple[str, ...] = ()

    signs = property(lambda self: self.hints)
    clues = property(lambda self: self.modifiers)
    judges = property(lambda self: self.standing_columns)
    nobody = property(lambda self: self.anonymous_users)
    in_runs = property(lambda self: self.is_grouped)

    @property
    def has_bidders(self) -> bool:
        return self.bidder is not None or self.form == "wide"

    @property
    def has_guessed_user(self) -> bool:
        return len(self.unit) == 1 and self.unit[0] in self.guessed

    @property
    def guessed_sale(self) -> str | None:
        """The ad unit or lot that joined the key because it changes under one id."""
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


_init = Layout.__init__
Layout.__init__ = lambda self, signs=None, **k: _init(
    self, **(k | {"hints": signs} if signs else k)
)  # type: ignore


def given_names(options: LogOptions, needs: Needs) -> list[str]:
    """The columns that the user, a table or a model asks for."""
    named = [options.bidder_col, options.top_col, options.second_col, options.weight_col]
    named += [options.floor_col, options.time_col, options.currency_col, options.unit_col]
    named += [options.column_for(each) for each in ("value_col", "arm_col")]
    named += [*options.auction_col, *options.bid_col, *needs.by]
    named += [feature.name for feature in needs.features]
    named += [*named_columns(options.where), *named_columns(options.eligible, "--eligible")]
    return [name for name in named if name]


def expected_names(options: LogOptions, needs: Needs) -> set[str]:
    """The folded names that mark a line as a log's header."""
    return {*names.HEADER_NAMES, *map(folded, given_names(options, needs))}


def find_layout(
    source: Source, options: LogOptions, needs: Needs, preset: Preset | None = None
) -> Layout:
    def named(name: str | None, option: str) -> str | None:
        return None if name is None else require_column(source, name, option)

    def named_or_not(name: str | None, option: str) -> str | None:
        is_word = _is_word(name, AUTO, source) or _is_word(name, NONE, source)
        return None if is_word else named(name, option)

    form, prices, separator = _price_columns(source, options, preset)
    guess = ColumnFinder(source, prices[0])
    auction, sale = _auction_columns(guess, options, preset)
    if form == "bids" and not auction:
        raise missing_auction(source, prices[0])
    bidder = named(options.bidder_col, "--bidder-col")
    if form == "wide":
        bidder = None
    elif bidder is None:
        bidder = guess.column(names.WINNER if form == "top-two" else names.BIDDER, "--bidder-col")
        if form == "list":
            bidder = _list_of_bidders(source, prices[0], bidder, separator)
    floor = named_or_not(options.floor_col, "--floor-col")
    if preset and _is_word(options.floor_col, AUTO, source):
        floor = guess.any_of(preset.floor)
    currency = named(options.currency_col, "--currency-col") or guess.any_of(names.CURRENCY)
    # Beside `bid_usd`, a column of currencies says what the bids were converted from.
    if stated := None if options.currency_col or form == "wide" else currency_in(prices[0]):
        currency = None
    arm = _arm_column(guess, options, needs, preset)
    unit = tuple(filter(None, [named_or_not(options.unit_col, "--unit-col")]))
    finds_unit = _is_word(options.unit_col, AUTO, source)
    if not unit and (needs.served_floors or (finds_unit and not (preset and preset.first_price))):
        unit = _page_columns(guess, auction, sale, preset)
    layout = Layout(
        form=form,
        auction=auction,
        prices=prices,
        bidder=bidder,
        by=tuple(require_column(source, name, "--by") for name in needs.by),
        features=tuple(require_column(source, each.name, "--feature") for each in needs.features),
        weight=named(options.weight_col, "--weight-col"),
        floor=floor,
        time=named_or_not(options.time_col, "--time-col"),
        currency=currency,
        floor_currency=None,
        assumed_currency=stated or (preset.currency if preset else None),
        separator=separator,
        preset=preset,
        standing_columns=_standing_columns(guess, preset),
        value=named(options.column_for("value_col"), "--value-col"),
        arm=arm,
        modifiers=_find_modifiers(guess, preset, arm),
        unit=unit,
    )
    hints = Hints.of(
        guess, options, preset, {*layout.number_columns, *layout.standing_columns, *auction}
    )
    if needs.paid and source.stored is source:
        paid = [name for name in guess.all_of(names.PAID, anywhere=True) if name not in prices]
        hints = replace(hints, paid=next(iter(paid), None))
    if form == "bids" and sale not in auction and not _has_own_key(source, preset):
        units = [*names.AD_UNIT, *names.SLOT, *names.LOT, *names.POSITION]
        found = tuple(name for name in guess.all_of(units, anywhere=True) if name not in auction)
        hints = replace(hints, other_sale=sale, may_be_ad_units=() if sale else found)
    taken = {*layout.number_columns, *layout.label_columns, *auction[: len(auction) == 1]}
    finds_floor = floor is None and source.stored is source
    candidates = guesses.CandidateColumns(
        floors=guesses.floor_candidates(guess, set(layout.number_columns))
        if finds_floor and _is_word(options.floor_col, AUTO, source)
        else (),
        times=guesses.time_candidates(guess) if _is_word(options.time_col, AUTO, source) else (),
        users=guesses.user_candidates(guess, taken) if finds_unit else (),
    )
    return replace(layout, hints=hints, candidates=candidates)


def with_guesses(source: Source, layout: Layout, rows: FirstRows, options: LogOptions) -> Layout:
    """With the candidates and the hints that the first rows bear out."""
    floor = guesses.likely_floor(rows, layout.candidates.floors, source.name)
    time = guesses.likely_time(rows, layout.candidates.times, options)
    user = guesses.likely_user(rows, layout.candidates.users)
    if user is None and (when := time or layout.time):  # Ids may start afresh.
        user = guesses.likely_user(replace(rows, key=(*rows.key, when)), layout.candidates.users)
    anonymous_users = guesses.unknown_users(rows, user) if user else ()
    if user and layout.unit and rows.text(user).is_in([*names.NO_LABEL, *anonymous_users]).any():
        user = None  # Every auction has a page.
    layout = replace(
        layout,
        floor=floor or layout.floor,
        floor_scale=guesses.floor_scale(rows, floor) if floor else 1.0,
        time=time or layout.time,
        unit=(user,) if user else layout.unit,
        anonymous_users=anonymous_users,
        is_grouped=rows.is_grouped,
        no_floor=-1.0 if floor and (rows.numbers(floor) == -1).any() else None,
        hints=layout.hints.borne_out(rows, options.winner == "auto" and layout.preset is None),
        candidates=guesses.CandidateColumns(),
        guessed=tuple(filter(None, (floor, time, user))),
    )
    return replace(layout, floor_currency=_floor_currency(source, layout))


def _floor_currency(source: Source, layout: Layout) -> str | None:
    """Beside bids that were converted, the floors may still be in the currency of the request."""
    if layout.floor is None:
        return None
    own, stated = (
        ColumnFinder(source, layout.floor).any_of(names.FLOOR_CURRENCY),
        currency_in(layout.prices[0]),
    )
    if (
        own
        or layout.currency
        or layout.form == "wide"
        or stated in (None, currency_in(layout.floor))
    ):
        return own
    return ColumnFinder(source, layout.prices[0]).any_of(names.CURRENCY)


def require_needs(source: Source, layout: Layout, needs: Needs) -> None:
    """Refuse a log that lacks what the command or policy needs."""
    if needs.all_bids and layout.form == "top-two":
        raise InputError(
            f"{source.name} has only the top two bids of each auction, and this needs them all",
            "Use a log of every bid. Single and lazy reserves work on the top two.",
        )
    if needs.bidders and not layout.has_bidders:
        remedy = "Name the column of bidders with --bidder-col."
        raise missing_column(source, "bidder", remedy, taken=layout.prices)


def _is_word(name: str | None, word: str, source: Source) -> bool:
    """Whether an option says `auto` or `none`, and no column has that very name."""
    return name == word and name not in source.columns


def _arm_column(
    guess: ColumnFinder, options: LogOptions, needs: Needs, preset: Preset | None
) -> str | None:
    """Where Prebid's floors have no name, its flag for a skip still tells the control."""
    own = guess.all_of(preset.arm) if preset else []
    is_auto = _is_word(name := options.column_for("arm_col"), AUTO, guess.source)
    if _is_word(name, NONE, guess.source):
        return None
    if name is not None and not is_auto:
        return require_column(guess.source, name, "--arm-col")
    if needs.served_floors and own:
        return own[0]
    if is_auto and (usual := guess.any_of(names.ARM, anywhere=True)):
        return usual
    return _skip_flag(guess, preset) if is_auto and needs.served_floors else None


def _page_columns(
    guess: ColumnFinder, key: tuple[str, ...], sale: str | None, preset: Preset | None
) -> tuple[str, ...]:
    """What the sales of one page view or request share, where the key shows it."""
    records = preset.records if preset and guess.source.stored is not guess.source else None
    if records is not None and key == records.key:
        return records.page
    of_a_sale = [*(name for rank in names.SALE for name in rank), *names.AD_UNIT, *names.SLOT]
    sales = {sale, *guess.all_of(of_a_sale, anywhere=True)}
    request = tuple(name for name in key if name not in sales)
    is_period = set(request) <= set(guess.all_of(names.PERIOD, anywhere=True))
    return () if request == key or is_period else request


def _standing_columns(guess: ColumnFinder, preset: Preset | None) -> dict[str, StandingColumn]:
    if preset is None:
        return {}
    found = {guess.any_of(judge.names): judge for judge in preset.standing_columns}
    return {column: judge for column, judge in found.items() if column is not None}


def _has_own_key(source: Source, preset: Preset | None) -> bool:
    return source.stored is not source or bool(preset and preset.key)


def _auction_columns(
    guess: ColumnFinder, options: LogOptions, preset: Preset | None
) -> tuple[tuple[str, ...], str | None]:
    """The key, and the column that tells the sales of one request apart."""
    source = guess.source
    sale = guess.column(names.SALE, "--auction-col") or _id_of_nested_sale(guess)
    if options.auction_col:
        key = tuple(require_column(source, name, "--auction-col") for name in options.auction_col)
        return key, sale
    if preset and preset.records and source.stored is not source:
        return preset.records.key, sale
    own = [guess.any_of([name]) for name in (preset.key if preset else ())]
    if own and all(own):
        return tuple(filter(None, own)), sale
    # A nested bid's own id is no key, and the record's is.
    has_ids = sale or (guess.bids and source.path(guess.bids).lists)
    request = guess.column(names.AUCTION, "--auction-col")
    if request is None and has_ids:
        request = find_column(source, [["id"]], "--auction-col")
    if request is not None:
        return ((request, sale) if sale else (request,)), sale
    own = [guess.any_of([name]) for name in names.AD_MANAGER_KEY]
    return (tuple(filter(None, own)) if all(own) else ()), sale


def _id_of_nested_sale(guess: ColumnFinder) -> str | None:
    """Where bids lie in a list of impressions or slots, the id of each."""
    outer = guess.source.path(guess.bids).lists[:-1] if guess.bids else ()
    kinds = ("imp", "slot", "adunit", "unit", "placement", "lot", "item", "sale", "auction")
    for steps in reversed(outer):
        if folded(steps[-1]).startswith(kinds):
            ids = [".".join([*steps, last]) for last in ("id", "code", "tagid", "slot", "name")]
            return guess.any_of(ids)
    return None


def _price_columns(
    source: Source, options: LogOptions, preset: Preset | None
) -> tuple[Form, tuple[str, ...], str]:
    bids = tuple(require_column(source, name, "--bid-col") for name in options.bid_col)
    if len(bids) > 1:
        return "wide", bids, ","
    guess, wants_top_two = ColumnFinder(source), bool(options.top_col or options.second_col)
    has_second = options.second_col or guess.any_of(n for rank in names.SECOND for n in rank)
    tops = names.TOP_OF_TWO if has_second else names.TOP
    if not bids and not wants_top_two:
        key, sale = _auction_columns(ColumnFinder(source, source.own_columns[0]), options, preset)
        if key or not guess.column(tops, "--top-col"):
            # In OpenRTB a bid is called a price. Elsewhere that is usually what was paid.
            ranks = [*names.NESTED_BID, *([["price"]] if sale and folded(sale) == "impid" else [])]
            own = guess.any_of(preset.bid) if preset else None
            bids = tuple(filter(None, [own or guess.column(ranks, "--bid-col")]))
    if bids:
        separator = list_separator(source.head(bids).to_series())
        return ("list", bids, separator) if separator else ("bids", bids, ",")
    if options.top_col:
        top: str | None = require_column(source, options.top_col, "--top-col")
    else:
        top = guess.column(tops, "--top-col")
    if top is None:
        raise missing_column(
            source,
            "top_bid" if wants_top_two else "bid",
            "Name the bids with --bid-col, or the top two with --top-col and --second-col.",
        )
    if options.second_col:
        return "top-two", (top, require_column(source, options.second_col, "--second-col")), ","
    second = ColumnFinder(source, top).column(names.SECOND, "--second-col")
    return "top-two", (top, *filter(None, [second])), ","


def _list_of_bidders(source: Source, bids: str, bidder: str | None, separator: str) -> str | None:
    """The column that has a name for each bid of the list, if there is one."""
    bidder = find_column(source, [["bidders"]], "--bidder-col") or bidder
    if bidder is None:
        return None
    head = source.head([bids, bidder])
    sizes = [split_lists(head.get_column(name), separator)[1] for name in (bids, bidder)]
    return bidder if (sizes[1] > 1).any() or not (sizes[0] > 1).any() else None


def _skip_flag(guess: ColumnFinder, preset: Preset | None) -> str | None:
    """Prebid's flag for an auction with no floors. In any other log, its reason must be there."""
    is_prebid = bool(preset and preset.skipped) or guess.any_of(SKIP_COLUMNS["skipped reason"])
    return guess.any_of(SKIP_COLUMNS["skipped"]) if is_prebid else None


def _find_modifiers(guess: ColumnFinder, preset: Preset | None, arm: str | None) -> Modifiers:
    """An arm that the publisher drew itself holds whatever became of Prebid's floors."""
    wanted, flag = dict(preset.modifiers) if preset else {}, _skip_flag(guess, preset)
    own = preset.arm if preset and preset.skipped else ["modelVersion"] * (flag is not None)
    if arm is not None and arm in (flag, *guess.all_of(own)):
        wanted |= SKIP_COLUMNS
    return {
        modifier: column for modifier, names in wanted.items() if (column := guess.any_of(names))
    }


def has_one_off_values(source: Source, layout: Layout, column: str) -> bool:
    """Whether the file's first rows show a new value for each page view or request."""
    if not looks_generated(source.head([column]).get_column(column).unique()).any():
        return False
    head = source.head(list(dict.fromkeys([column, *layout.auction[:1]])))
    pages = head.get_column(layout.auction[0]) if layout.auction else pl.Series(range(head.height))
    return never_recur(head.get_column(column), pages)
