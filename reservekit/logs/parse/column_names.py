"""The usual names of the columns of bid logs, and how column names are compared.

Names match whatever their case, spacing and punctuation. In a list of lists, the names of an
earlier list are preferred.
"""

import re
from collections.abc import Collection, Iterable, Sequence
from functools import lru_cache

CURRENCY_CODES = (
    "USD|EUR|GBP|JPY|CAD|AUD|NZD|CHF|SEK|NOK|DKK|PLN|CZK|HUF|BRL|MXN|INR|CNY|KRW|SGD|HKD|ZAR"
)
_CURRENCY = re.compile(
    rf"(?:[\W_]|(?<=[a-z])(?=[A-Z]))(?i:({CURRENCY_CODES})(?:[\W_]*micros)?)\W*$"
)


@lru_cache(maxsize=2**12)
def folded(name: str) -> str:
    """Return a name without case, spaces or punctuation: `Auction ID` becomes `auctionid`."""
    return re.sub(r"[\W_]+", "", name.casefold()) or name


def currency_in(name: str) -> str | None:
    """Return the currency code that ends a name such as `bid_eur`, `cpmUsd` or `Bid (EUR)`."""
    return found[1].upper() if (found := _CURRENCY.search(name[-40:])) else None


def is_one_of(column: str, names: Iterable[str]) -> bool:
    """Whether a column's name, or the last part of its dotted path, is among `names`."""
    return not {folded(column), folded(column.rpartition(".")[2])}.isdisjoint(map(folded, names))


def flatten(*ranked: Iterable[Iterable[str]]) -> list[str]:
    return [name for ranks in ranked for rank in ranks for name in rank]


def split_names(names: Iterable[str], columns: Iterable[str] = ()) -> tuple[str, ...]:
    """Split each name such as `a,b` at its commas, unless a column is really called that."""
    whole = {folded(column) for column in columns if "," in column}
    return tuple(
        part for name in names for part in ([name] if folded(name) in whole else _comma_parts(name))
    )


def rejoin_names(names: Sequence[str], keys: Collection[str]) -> tuple[str, ...]:
    """Join consecutive names `a` and `b` back into `a,b`, if `keys` has that name."""
    joined = list(names)
    for key in keys:
        parts = _comma_parts(key)
        for at in range(len(joined)):
            if joined[at : at + len(parts)] == parts:
                joined[at : at + len(parts)] = [key]
    return tuple(joined)


def _comma_parts(name: str) -> list[str]:
    parts = [part.strip() for part in name.split(",") if part.strip()] if "," in name else []
    return parts or [name]


AUCTION = [["auction_id"], ["auction_id_64"], ["auction"], ["request_id", "bid_request_id"]]
AD_MANAGER_KEY = ("KeyPart", "TimeUsec2")
SALE = [["adUnitCode"], ["impid"]]  # Always added to a guessed auction key.
# An ad unit, lot or slot is added to a guessed key only if it changes within an auction.
AD_UNIT = [
    *("ad_unit", "ad_unit_id", "ad_unit_name", "ad_unit_path", "ad_slot", "ad_slot_id", "gpt_slot"),
    *("impression_id", "tag_id", "placement", "placement_id", "gpid"),
]
LOT = ["lot", "lot_id", "lot_no", "lot_number"]
SLOT = ["slot", "slot_id", "slot_name"]
POSITION = ["position", "slot_position", "ad_position", "pos", "won_position", "slot_rank"]
# In a key, these separate auctions whose ids restart. They do not identify a request.
PERIOD = ["day", "date", "dt", "ds", "hour", "week", "month", "year", "partition", "file"]
TIME = [
    *("time", "timestamp", "auction_time", "event_time", "event_timestamp", "ts", "datetime"),
    *("log_time", "request_time", "StartTime", "created_at", "date", "event_date", "dt", "ds"),
    "day",
]
MAYBE_TIME = [  # Used only if the column holds dates.
    *("auction_timestamp", "auction_date", "auction_datetime", "auction_ts", "auction_start"),
    *("bid_time", "bid_timestamp", "bid_date", "request_timestamp", "log_date", "sale_date"),
    *("time_utc", "timestamp_utc", "timestamp_ms", "time_ms", "ts_ms", "epoch", "epoch_ms"),
    *("auction_end", "end_time", "ended_at", "end_date", "close_time", "closed_at", "created"),
]
ARM = ["arm", "floor_arm", "experiment_arm", "test_arm", "model_version"]
OF_THE_BID = [
    *("size", "ad_size", "creative_size", "width", "height", "w", "h", "media_type", "deal_id"),
    *("creative_id", "crid", "adomain", "advertiser", "advertiser_id", "brand_id"),
]
BIDDER = [
    ["bidder"],
    ["bidderCode", "buyer_member_id", "BidBidder"],
    ["bidder_id", "bidder_name"],
    ["buyer", "buyer_id", "dsp", "seat"],
]
WINNER = [["bidder"], ["winner", "winning_bidder", "top_bidder"], *BIDDER[1:]]
BID = [
    ["bid"],
    ["cpm", "actual_bid_price", "BidPrice"],
    ["bids", "bid_amount", "bid_value", "bid_cpm"],
]
NESTED_BID = [*BID, ["bids.price", "bids.amount", "bids.value", "seatbid.bid.price"]]
TOP = [["top_bid"], ["highest_bid"]]
TOP_OF_TWO = [*TOP, ["first_bid"]]  # Without a second bid, `first_bid` may be the opening price.
SECOND = [["second_bid"], ["second_highest_bid"]]
CURRENCY = [
    *("currency", "cur", "currency_code", "bid_currency", "bid_cur", "bid_currency_code"),
    *("price_currency", "cpm_currency", "ccy", "curr", "currency_iso", "iso_currency"),
]
FLOOR_CURRENCY = [
    *("bidfloorcur", "floor_currency", "floor_cur", "bid_floor_currency"),
    "floorData.floorCurrency",
]
LOWEST_BID = ["min_bid", "minimum_bid", "min_price", "minimum_price", "min_cpm"]
HIGHEST_BID = ["max_bid", "maximum_bid", "max_cpm"]
FLOOR = [
    *("floor", "bidfloor", "floor_price", "reserve_price", "SellerReservePrice", "reserve"),
    *("floor_value", "floor_cpm", "cpm_floor", "price_floor", "floor_usd", "floor_micros"),
    *("hard_floor", "modified_hard_floor", "applied_floor", "BidSellerReservePrice"),
    *(*LOWEST_BID, "upset_price", "slot_price"),
    *("starting_price", "start_price", "starting_bid", "opening_price", "opening_bid", "open_bid"),
]
RULE = [
    *("at", "auction_type", "auction_kind", "auction_format", "auction_mechanism"),
    *("price_rule", "pricing_rule", "payment_rule"),
]
RULE_IN_WORDS = [  # Numbers in these columns are ignored, since they may be a cost per click.
    *("auction_model", "auction_mechanic", "auction_mode", "auction_rule"),
    *("pricing_model", "pricing_type", "price_type", "pricing"),
    *("mechanism", "price_mechanism", "pricing_mechanism", "mechanism_type", "clearing_rule"),
    *("auction_method", "auction_design", "auction_pricing", "sale_type", "rule", "format"),
]
FIRST_PRICE_FLAG = ["is_first_price", "first_price"]
_PAID = [
    *("price_paid", "paid_price", "paid", "amount_paid", "paid_cpm", "cpm_paid", "charged_price"),
    *("clearing_price", "clear_price", "clearing_cpm", "closing_price", "settlement_price"),
    *("final_price", "sale_price", "hammer_price", "winning_price", "win_price"),
    *("pay_price", "payment", "award_price", "award_amount", "awarded_price", "contract_price"),
]
PAID = [name + unit for unit in ("", "_usd", "_eur", "_gbp", "_cpm", "_micros") for name in _PAID]
WON = [
    f"{prefix}{word}"
    for word in ("won", "win", "winner", "winning", "awarded", "selected", "shown", "served")
    for prefix in ("", "is_", "has_", "was_")
]
WON += ["winning_bidder", "win_flag", "winner_flag", "award", "awarded_to"]
WINNING_BID = ["winning_bid", "winning_amount", "awarded_bid"]
RANK = ["rank", "bid_rank"]
CEILING = ["ceiling", "ceiling_price", "price_ceiling", "bid_ceiling"]
# These are taken for a ceiling only if the log also has a SUPPLIER column.
CAP = ["max_price", "maximum_price", "price_cap", "max_budget", "not_to_exceed"]
SUPPLIER = [
    f"{who}{end}"
    for who in ("supplier", "vendor", "contractor", "carrier")
    for end in ("", "_id", "_name")
]
MAYBE_PAID = ["price", "revenue", "cost", "spend"]  # Used only if equal to the winner's own bid.
LOSS = ["loss_reason", "loss_code"]
STATUS = [
    *("status", "bid_status", "status_message", "status_code", "bid_state", "bid_result"),
    *("bid_outcome", "rejection_reason", "reject_reason", "bid_reject_reason", "filter_reason"),
    *("BidRejectionReason", *LOSS, "block_reason", "error_code"),
]
MAYBE_STATUS = ["state", "result", "outcome", "reason", "error", "disposition"]
OUT_IF_TRUE = [
    f"{prefix}{word}"
    for word in (
        *("blocked", "timed_out", "timeout", "late", "rejected", "filtered", "invalid", "fraud"),
        *("retracted", "withdrawn", "cancelled", "canceled", "disqualified"),
    )
    for prefix in ("", "is_")
]
OUT_IF_FALSE = ["valid", "is_valid", "eligible", "is_eligible"]

KEY_NAMES = frozenset(map(folded, [*flatten(AUCTION), *AD_MANAGER_KEY]))
HEADER_NAMES = frozenset(map(folded, flatten(AUCTION, WINNER, BID, TOP_OF_TWO, SECOND)))
GUESSED = (  # Every column that can change how a log is read without being named in an option.
    *flatten(AUCTION, SALE, WINNER, BID, TOP_OF_TWO, SECOND),
    *(*AD_UNIT, *CURRENCY, *FLOOR_CURRENCY, *FLOOR, *RULE, *FIRST_PRICE_FLAG, *PAID),
    *(*RULE_IN_WORDS, *SLOT, *LOT, *WON, *POSITION),
    *(*STATUS, *MAYBE_STATUS, *OUT_IF_TRUE, *OUT_IF_FALSE, "bidders", "deal_id", "skipped"),
    *("skippedReason", "floorDeals", "originalBidder", "private_auction"),
)

# Cell values, not column names, that stand for no position, no arm or unit, and an unknown user.
NO_SLOT = ["", "0", "-1", "-"]
NO_LABEL = [
    *("", "\\N", "null", "NULL", "(null)", "undefined"),
    *("NA", "N/A", "#N/A", "<NA>", "NaN", "nan"),
]
NO_USER = ["0", "-1", "-", "none", "None", "unknown", "anonymous", "guest", "0" * 32]
NO_USER += ["00000000-0000-0000-0000-000000000000"]


def is_named_as_a_winning_bid(column: str) -> bool:
    return is_one_of(column, PAID) or bool(re.search("win|won|sold|awarded", folded(column)))
