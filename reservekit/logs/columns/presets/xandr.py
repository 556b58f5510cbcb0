"""Preset for Xandr's Bid Landscape feed."""

from reservekit.logs.columns.preset import BidStanding, Preset, parse_code

_FLOOR_CODES = (310, 347, 400, 401, 606)
_LISTED_CODES = ", ".join(map(str, _FLOOR_CODES))
_FLOOR_OR_BLOCK = 306


def _by_reason(reason: str) -> BidStanding:
    code = parse_code(reason or "0")
    if code in (None, _FLOOR_OR_BLOCK):
        return BidStanding.UNKNOWN
    if code == 0:
        return BidStanding.OPEN
    return BidStanding.UNDER_FLOOR if code in _FLOOR_CODES else BidStanding.OUT


def _by_win(flag: str) -> BidStanding:
    """Read Xandr's winner flag as a bid status. Priority can let a lower bid win."""
    return BidStanding.OUTRANKED if flag in ("0", "0.0", "false") else BidStanding.from_flag(flag)


PRESET = Preset(
    title="Xandr",
    priority=10,
    first_price=True,
    signatures=(("auction_id_64", "actual_bid_price"),),
    key=("auction_id_64",),
    bid=("actual_bid_price",),
    floor=("modified_hard_floor",),
    currency="USD",
    standing_columns={("bid_reject_reason",): _by_reason, ("is_winning_bid",): _by_win},
    eligible_bids=f"bids whose bid_reject_reason is 0, or one of the floor codes {_LISTED_CODES}",
    logs_unsold=False,
    # The feed has only seller_member_id. The others come from a join with the standard feed.
    segments=("tag_id", "publisher_id", "geo_country", "seller_member_id"),
    notes=(
        "Xandr's pages disagree on what the winner pays. First price is assumed, as its overview "
        "for bidders says. If your auctions are not, pass --auction-type second-price.",
        "The bid marked is_winning_bid wins, even where another is higher.",
        "The feed samples 1% of users and keeps the top 15 bids, so revenue is that of the sample.",
    ),
)
