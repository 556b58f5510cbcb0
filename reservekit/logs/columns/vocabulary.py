"""The names that logs give their columns. They match in any case and spacing.

A list of lists is in ranks, the likeliest first.
"""

from reservekit.logs.columns.spelling import folded

AUCTION = [["auction_id"], ["auction_id_64"], ["auction"], ["request_id", "bid_request_id"]]
AD_MANAGER_KEY = ("KeyPart", "TimeUsec2")
SALE = [["adUnitCode"], ["impid"]]
"""These always join a guessed key."""

AD_UNIT = [
    *("ad_unit", "ad_unit_id", "ad_unit_name", "ad_unit_path", "ad_slot", "ad_slot_id", "gpt_slot"),
    *("impression_id", "tag_id", "placement", "placement_id", "gpid"),
]
"""These join it only if they change inside an auction."""

SLOT = ["slot", "slot_id"]
PERIOD = ["day", "date", "dt", "ds", "hour", "week", "month", "year", "partition", "file"]
"""In a key, these tell apart ids that start afresh. They name no request."""

TIME = [
    *("time", "timestamp", "auction_time", "event_time", "event_timestamp", "ts", "datetime"),
    *("log_time", "request_time", "StartTime", "created_at", "date", "event_date", "dt", "ds"),
    "day",
]
ARM = ["arm", "floor_arm", "experiment_arm", "test_arm", "model_version"]
"""These two are looked for only where a column is given as `auto`."""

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
TOP = [["top_bid"], ["highest_bid", "first_bid"]]
SECOND = [["second_bid"], ["second_highest_bid"]]
CURRENCY = [
    *("currency", "cur", "currency_code", "bid_currency", "bid_cur", "bid_currency_code"),
    *("price_currency", "cpm_currency", "ccy", "curr", "currency_iso", "iso_currency"),
]
FLOOR_CURRENCY = ["bidfloorcur", "floor_currency", "floor_cur", "bid_floor_currency"]
FLOOR = [
    *("floor", "bidfloor", "floor_price", "reserve_price", "SellerReservePrice", "reserve"),
    *("floor_value", "floor_cpm", "cpm_floor", "price_floor", "floor_usd", "floor_micros"),
    *("hard_floor", "modified_hard_floor", "applied_floor", "BidSellerReservePrice"),
    *("min_bid", "minimum_bid", "min_price", "minimum_price", "min_cpm", "upset_price"),
    *("starting_price", "start_price", "starting_bid", "opening_price", "opening_bid", "open_bid"),
]
RULE = [
    *("at", "auction_type", "auction_kind", "auction_format", "auction_mechanism"),
    *("price_rule", "pricing_rule", "payment_rule"),
]
RULE_IN_WORDS = [
    *("auction_model", "auction_mechanic", "auction_mode", "auction_rule"),
    *("pricing_model", "pricing_type", "price_type", "pricing"),
]
"""A number in one of these may mean anything, such as a cost per click."""

FIRST_PRICE_FLAG = ["is_first_price", "first_price"]
_PAID = [
    *("price_paid", "paid_price", "paid", "amount_paid", "paid_cpm", "cpm_paid", "charged_price"),
    *("clearing_price", "clear_price", "clearing_cpm", "closing_price", "settlement_price"),
    *("final_price", "sale_price", "hammer_price", "winning_price", "win_price"),
]
PAID = [name + unit for unit in ("", "_usd", "_eur", "_gbp", "_cpm", "_micros") for name in _PAID]
LOSS = ["loss_reason", "loss_code"]
STATUS = [
    *("status", "bid_status", "status_message", "status_code", "bid_state", "bid_result"),
    *("bid_outcome", "rejection_reason", "reject_reason", "bid_reject_reason", "filter_reason"),
    *("BidRejectionReason", *LOSS, "block_reason", "error_code"),
]
MAYBE_STATUS = ["state", "result", "outcome", "reason", "error", "disposition"]
OUT_IF_TRUE = [
    f"{prefix}{word}"
    for word in ("blocked", "timed_out", "timeout", "late", "rejected", "filtered", "invalid")
    for prefix in ("", "is_")
]
OUT_IF_FALSE = ["valid", "is_valid", "eligible", "is_eligible"]
NO_LABEL = [
    *("", "\\N", "null", "NULL", "(null)", "undefined"),
    *("NA", "N/A", "#N/A", "<NA>", "NaN", "nan"),
]
"""Cells, and no names: those that leave an auction with no arm or unit."""


def _names(*ranked: list[list[str]]) -> list[str]:
    return [name for ranks in ranked for rank in ranks for name in rank]


KEY_NAMES = frozenset(map(folded, [*_names(AUCTION), *AD_MANAGER_KEY]))
HEADER_NAMES = frozenset(map(folded, _names(AUCTION, WINNER, BID, TOP, SECOND)))
GUESSED = (
    *_names(AUCTION, SALE, WINNER, BID, TOP, SECOND),
    *(*AD_UNIT, *CURRENCY, *FLOOR_CURRENCY, *FLOOR, *RULE, *FIRST_PRICE_FLAG, *PAID),
    *RULE_IN_WORDS,
    *(*STATUS, *MAYBE_STATUS, *OUT_IF_TRUE, *OUT_IF_FALSE, "bidders", "deal_id", "skipped"),
)
"""Every name that can change how a log is read without being given."""
