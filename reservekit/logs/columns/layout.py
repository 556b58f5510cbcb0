"""Which column of a file plays which part."""

from dataclasses import dataclass
from typing import Literal

from reservekit.core.errors import InputError
from reservekit.logs.columns.names import find_column, folded, missing_column, require_column
from reservekit.logs.formats.source import Source
from reservekit.logs.options import LogOptions
from reservekit.logs.parse.lists import list_separator, split_lists
from reservekit.logs.parse.where import named_columns
from reservekit.market.policies.policy import Needs

Form = Literal["bids", "top-two", "wide", "list"]

FORMS: dict[Form, str] = {
    "bids": "one row a bid",
    "top-two": "one row an auction, with its top two bids",
    "wide": "one column a bidder",
    "list": "all of an auction's bids in one cell",
}

# Ranks of names, the likeliest first.
_AUCTION = [["auction_id"], ["auction_id_64"], ["auction"], ["request_id", "bid_request_id"]]
_SALE = [["adUnitCode"], ["impid"]]
BIDDER_NAMES = [
    ["bidder"],
    ["bidderCode", "buyer_member_id", "BidBidder"],
    ["bidder_id", "bidder_name"],
    ["buyer", "buyer_id", "dsp", "seat"],
]
WINNER_NAMES = [["bidder"], ["winner", "winning_bidder", "top_bidder"], *BIDDER_NAMES[1:]]
_BID = [
    ["bid"],
    ["cpm", "actual_bid_price", "BidPrice"],
    ["bids", "bid_amount", "bid_value", "bid_cpm"],
]
_TOP = [["top_bid"], ["highest_bid", "first_bid"]]
_SECOND = [["second_bid"], ["second_highest_bid"]]
_CURRENCY = ["currency", "cur", "currency_code", "bid_currency"]
_FLOOR = ["floor", "bidfloor", "floor_price", "reserve_price", "SellerReservePrice"]


@dataclass(frozen=True)
class Layout:
    """Column names as the file spells them.

    `prices` is the bid column, the top and perhaps the second, or one column a bidder.
    `unused_sale` and `unused_floor` are columns that the user may have meant to name.
    """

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
    separator: str = ","
    unused_sale: str | None = None
    unused_floor: str | None = None

    @property
    def has_bidders(self) -> bool:
        return self.bidder is not None or self.form == "wide"

    @property
    def number_columns(self) -> list[str]:
        return [*self.prices, *filter(None, (self.weight, self.floor))]

    @property
    def label_columns(self) -> list[str]:
        return [*self.by, *filter(None, (self.bidder, self.currency))]

    @property
    def other_columns(self) -> list[str]:
        return [*self.auction, *self.features, *filter(None, (self.time,))]


def expected_names(options: LogOptions, needs: Needs) -> set[str]:
    """The folded names that mark a line as a log's header."""
    usual = [
        name for ranks in (_AUCTION, WINNER_NAMES, _BID, _TOP, _SECOND) for r in ranks for name in r
    ]
    named = [options.bidder_col, options.top_col, options.second_col, options.weight_col]
    named += [options.floor_col, options.time_col, *options.auction_col, *options.bid_col]
    named += [*needs.by, *(feature.name for feature in needs.features)]
    return {folded(name) for name in [*usual, *named, *named_columns(options.where)] if name}


def find_layout(source: Source, options: LogOptions, needs: Needs) -> Layout:
    def named(name: str | None, option: str) -> str | None:
        return None if name is None else require_column(source, name, option)

    sale = find_column(source, _SALE, "--auction-col")
    auction = _auction_columns(source, options, sale)
    form, prices, separator = _price_columns(source, options, bool(auction), sale)
    if form == "bids" and not auction:
        raise missing_column(
            source,
            "auction_id",
            f"Name the auction key with --auction-col, or pass --top-col {prices[0]} if each row "
            "is a whole auction.",
        )
    bidder = named(options.bidder_col, "--bidder-col")
    if form == "wide":
        bidder = None
    elif bidder is None:
        bidder = find_column(
            source, WINNER_NAMES if form == "top-two" else BIDDER_NAMES, "--bidder-col"
        )
        if form == "list":
            bidder = _list_of_bidders(source, prices[0], bidder, separator)
    return Layout(
        form=form,
        auction=auction,
        prices=prices,
        bidder=bidder,
        by=tuple(require_column(source, name, "--by") for name in needs.by),
        features=tuple(require_column(source, each.name, "--feature") for each in needs.features),
        weight=named(options.weight_col, "--weight-col"),
        floor=named(options.floor_col, "--floor-col"),
        time=named(options.time_col, "--time-col"),
        currency=_any_of(source, _CURRENCY),
        separator=separator,
        unused_sale=sale if form == "bids" and sale not in auction else None,
        unused_floor=None if options.floor_col else _any_of(source, _FLOOR),
    )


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


def _any_of(source: Source, names: list[str]) -> str | None:
    wanted = {folded(name) for name in names}
    return next((column for column in source.columns if folded(column) in wanted), None)


def _auction_columns(source: Source, options: LogOptions, sale: str | None) -> tuple[str, ...]:
    if options.auction_col:
        return tuple(require_column(source, name, "--auction-col") for name in options.auction_col)
    key = find_column(source, [*_AUCTION, ["id"]] if sale else _AUCTION, "--auction-col")
    if key is not None:
        return (key, sale) if sale else (key,)
    ad_manager = (_any_of(source, ["KeyPart"]), _any_of(source, ["TimeUsec2"]))
    return tuple(filter(None, ad_manager)) if all(ad_manager) else ()


def _price_columns(
    source: Source, options: LogOptions, has_key: bool, sale: str | None
) -> tuple[Form, tuple[str, ...], str]:
    bids = tuple(require_column(source, name, "--bid-col") for name in options.bid_col)
    if len(bids) > 1:
        return "wide", bids, ","
    wants_top_two = bool(options.top_col or options.second_col)
    if not bids and not wants_top_two and (has_key or not find_column(source, _TOP, "--top-col")):
        # In OpenRTB a bid is called a price. Elsewhere that is usually what was paid.
        ranks = [*_BID, ["price"]] if sale and folded(sale) == "impid" else _BID
        bids = tuple(filter(None, [find_column(source, ranks, "--bid-col")]))
    if bids:
        separator = list_separator(source.head(bids).to_series())
        return ("list", bids, separator) if separator else ("bids", bids, ",")
    if options.top_col:
        top: str | None = require_column(source, options.top_col, "--top-col")
    else:
        top = find_column(source, _TOP, "--top-col")
    if top is None:
        raise missing_column(
            source,
            "top_bid" if wants_top_two else "bid",
            "Name the bids with --bid-col, or the top two with --top-col and --second-col.",
        )
    if options.second_col:
        return "top-two", (top, require_column(source, options.second_col, "--second-col")), ","
    return "top-two", (top, *filter(None, [find_column(source, _SECOND, "--second-col")])), ","


def _list_of_bidders(source: Source, bids: str, bidder: str | None, separator: str) -> str | None:
    """The column that has a name for each bid of the list, if there is one."""
    bidder = find_column(source, [["bidders"]], "--bidder-col") or bidder
    if bidder is None:
        return None
    head = source.head([bids, bidder])
    sizes = [split_lists(head.get_column(name), separator)[1] for name in (bids, bidder)]
    return bidder if (sizes[1] > 1).any() or not (sizes[0] > 1).any() else None
