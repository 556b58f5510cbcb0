"""Preset for Google Ad Manager's Data Transfer bid files."""

from reservekit.logs.columns.preset import BidStanding, Preset
from reservekit.logs.parse.column_names import AD_MANAGER_KEY, folded

_BLOCKED = ("noconsent", "unidentifiedvendor", "publisherblocked", "other")
_REASONS = dict.fromkeys(_BLOCKED, BidStanding.OUT) | {
    "": BidStanding.OPEN,
    "winner": BidStanding.ACCEPTED,
    "outbid": BidStanding.OUTRANKED,
    "floor": BidStanding.UNDER_FLOOR,
    "optimizedpricing": BidStanding.UNDER_FLOOR,
}


def _by_reason(reason: str) -> BidStanding:
    return _REASONS.get(folded(reason), BidStanding.UNKNOWN)


def _by_deal_type(kind: str) -> BidStanding:
    """Mark a bid as exempt from floors if it is for a preferred or guaranteed deal."""
    is_direct = "preferred" in kind or "guaranteed" in kind
    return BidStanding.EXEMPT if is_direct else BidStanding.OPEN


PRESET = Preset(
    title="Google Ad Manager",
    priority=10,
    first_price=True,
    signatures=((*AD_MANAGER_KEY, "BidPrice"),),
    key=AD_MANAGER_KEY,
    bid=("BidPrice",),
    floor=("BidSellerReservePrice", "SellerReservePrice"),
    standing_columns={("BidRejectionReason",): _by_reason, ("BidDealType",): _by_deal_type},
    eligible_bids="bids whose reason is Winner, Outbid, Floor or Optimized pricing",
    logs_unsold=False,
    segments=("AdUnitId", "AdUnit", "Country", "DeviceCategory"),
    notes=(
        "BidPrice is net, in the network's currency, and is taken to be a CPM. Name the currency "
        "with --to-currency, and another scale with --price-scale.",
        "Only a Winner is revenue. A sale whose bids were all Outbid went to a line item.",
        "AuctionType tells Open Bidding from Ad Exchange, and says nothing of what is paid.",
    ),
)
