"""Preset for Prebid.js logs: `auctionEnd` events, `getEvents()` dumps and flat exports of bids."""

from collections.abc import Iterator, Mapping
from typing import Any

from reservekit.logs.columns.prebid_skips import SKIP_COLUMNS, SKIP_FIELDS, skip_label
from reservekit.logs.columns.preset import BidStanding, NativeRecords, Preset
from reservekit.logs.columns.presets.openrtb import device_type, only_value, rows_of, size_of
from reservekit.logs.formats.nested.json_values import as_objects, decoded, dig, elements
from reservekit.logs.formats.nested.paths import Record, text_of
from reservekit.logs.formats.nested.view import Links, NotARecordError
from reservekit.logs.formats.source import Source
from reservekit.market.arm_labels import NO_FLOORS

_UNDER_FLOOR = "Bid does not meet price floor"
_SEGMENTS = ("adUnitCode", "domain", "gptSlot", "mediaType", "deviceType", "country")
_COLUMNS = (
    *("auctionId", "run", "timestamp", *_SEGMENTS, "size", "arm", "modelVersion", "skipped"),
    *("bidderCode", "cpm", "currency", "floorValue", "floorCurrency", "dealId"),
    *("skippedReason", "floorDeals", "cpmAfterAdjustments", "accepted", "rejectionReason"),
)
_EVENT_KEYS = frozenset({"adUnitCodes", "bidsReceived", "eventType"})
_LISTS = frozenset(
    {"adUnits", "adUnitCodes", "bidderRequests", "noBids", "bidsReceived", "bidsRejected"}
    | {"winningBids", "seatNonBids", "metrics", "args", "events"}
)
_NOT_MOVED = _LISTS | {"ad", "vastXml", "native"}


def _events(record: Record, *kinds: str) -> Iterator[tuple[Record, Record]]:
    """Yield each Prebid.js event of these `kinds` in a record, as (fields around it, event)."""
    own = {key: value for key, value in record.items() if key not in _LISTS}
    # A getEvents() dump, wrapped in the publisher's own keys.
    if (events := decoded(record.get("events"))) is not None:
        for each in as_objects(events):
            yield from _events({**own, **each}, *kinds)
        return
    if record.get("eventType") not in (None, *kinds):
        return
    event = decoded(record.get("args"), _LISTS) or record
    # auctionInit and auctionTimeout events have the same keys, and must be skipped.
    if event.get("auctionStatus") not in (None, "completed"):
        return
    if all(elements(event.get(key)) is None for key in ("adUnitCodes", "bidsReceived")):
        for key, value in own.items():  # The event may be wrapped in a collector's record.
            held = value if type(value) is list else [value]
            if held and type(held[0]) is dict and not _EVENT_KEYS.isdisjoint(held[0]):
                around = {name: own[name] for name in own if name != key}
                yield from _events(around | {"events": held}, *kinds)
                return
    yield own, event


def _flatten(record: Record, links: Links) -> list[Record]:
    return [row for each in _events(record, "auctionEnd") for row in _rows(*each, links)]


def _rows(own: Record, event: Record, links: Links) -> list[Record]:
    received, listed = decoded(event.get("bidsReceived")), decoded(event.get("adUnitCodes"))
    if received is None and listed is None:
        raise NotARecordError(
            "not an auctionEnd event: it has no adUnitCodes and no bidsReceived",
            "Log each event whole, or with its eventType.",
        )
    own = own | {key: value for key, value in event.items() if key not in _LISTS}
    units = {unit.get("code"): unit for unit in as_objects(event.get("adUnits"))}
    codes: list[Any] = list(units if listed is None else listed)
    accepted = as_objects(received)
    if links:
        auction = text_of(event.get("auctionId"))
        accepted = [bid for bid in accepted if ("made", auction, bid.get("adId")) not in links]
        accepted += filter(None, (links.get(("won", auction, code)) for code in codes))
    rejected = as_objects(event.get("bidsRejected"))
    rates = _floor_rates(accepted) if rejected else {}
    bids = [_bid(bid, False, rates) for bid in accepted]
    bids += [_bid(bid, True, rates) for bid in rejected]
    page, codes = {**own, **_page(event, units)}, [*codes, *(code for code, _ in bids)]
    sales = {code: _sale(page, code, units.get(code, {})) for code in dict.fromkeys(codes)}
    return rows_of(sales, bids)


def _cached_wins(record: Record) -> Links | None:
    """Find the bids in a record that were made in one auction, cached, and won a later one.

    Their floors are dropped, as they belong to the earlier auction. None means that no bid won.
    """
    won: list[Record] = []
    for own, event in _events(record, "auctionEnd", "bidWon"):
        won += [event] if own.get("eventType") == "bidWon" else as_objects(event.get("winningBids"))
        received = as_objects(event.get("bidsReceived"))
        won += [bid for bid in received if bid.get("status") == "rendered"]
    won = [bid for bid in won if bid.get("latestTargetedAuctionId")]
    links: dict[object, Record] = {}
    for bid in won:
        made, later = text_of(bid.get("auctionId")), text_of(bid["latestTargetedAuctionId"])
        if made not in (None, later):
            kept = {key: value for key, value in bid.items() if key not in _NOT_MOVED}
            kept["floorData"] = {"enforcements": dig(bid, "floorData", "enforcements")}
            links["won", later, bid.get("adUnitCode")] = kept
            if bid.get("adId") is not None:
                links["made", made, bid["adId"]] = kept
    return links if won else None


def _page(event: Record, units: dict[Any, Record]) -> Record:
    """Return the columns shared by all auctions of a Prebid.js event, such as site and device."""
    requests = elements(event.get("bidderRequests"))
    first = as_objects(requests[:1] if type(requests) is list else requests) or as_objects(requests)
    request = first[0] if first else {}
    asked = (bid for holder in (request, *units.values()) for bid in as_objects(holder.get("bids")))
    floors: Record = next(filter(None, (bid.get("floorData") for bid in asked)), {})
    ortb2, referer = request.get("ortb2"), request.get("refererInfo")
    said = {modifier: floors.get(name) for modifier, name in SKIP_FIELDS.items()}
    arm = skip_label(said, text_of(floors.get("modelVersion"))) if floors else None
    found = {
        "ortb2": ortb2,
        "refererInfo": referer,
        "site": dig(ortb2, "site"),
        "device": dig(ortb2, "device"),
        "domain": dig(referer, "domain") or dig(ortb2, "site", "domain"),
        "deviceType": device_type(dig(ortb2, "device")),
        "country": dig(ortb2, "device", "geo", "country"),
        "modelVersion": floors.get("modelVersion"),
        "skipped": floors.get("skipped"),
        "skippedReason": "not_found" if arm == NO_FLOORS else floors.get("skippedReason"),
        "arm": arm,
    }
    return {key: value for key, value in found.items() if value is not None}


def _sale(page: Record, code: Any, unit: Record) -> Record:
    media = {kind: shape for kind, shape in (unit.get("mediaTypes") or {}).items() if shape}
    sizes = unit.get("sizes") or dig(media, "banner", "sizes") or []
    sizes = [sizes] if sizes and isinstance(sizes[0], int | float) else sizes
    data = dig(unit, "ortb2Imp", "ext", "data")
    # A page may reuse its own auctionId, so the time and the transaction join the key.
    run = (page.get("timestamp"), unit.get("transactionId") or unit.get("adUnitId"))
    return {
        **page,
        "run": " ".join(map(str, filter(None, run))) or "-",
        "adUnit": unit,
        "adUnitCode": code,
        "gptSlot": dig(data, "adserver", "adslot") or dig(data, "pbadslot"),
        "mediaType": only_value(media),
        "size": only_value(filter(None, (size_of(*each) for each in sizes if len(each) == 2))),
    }


def _floor_rates(accepted: list[Record]) -> dict[str, float]:
    """Map each currency of these bids to its exchange rate into the floor's currency."""
    rates = {}
    for bid in accepted:
        floor, currency = bid.get("floorData") or {}, bid.get("currency") or "USD"
        if floor.get("floorCurrency", currency) != currency and (rate := _rate_of(bid)):
            rates[currency] = rate
    return rates


def _rate_of(bid: Record) -> float | None:
    converted, price = dig(bid, "floorData", "cpmAfterAdjustments"), float(bid.get("cpm") or 0)
    return float(converted) / price if converted and price else None


def _bid(bid: Record, rejected: bool, rates: Mapping[str, float]) -> tuple[Any, Record]:
    """Return a Prebid.js bid's ad unit code and its columns.

    A rejected bid's `cpm` lacks bid adjustments, so its price comes from `cpmAfterAdjustments`.
    """
    floor, reason = bid.get("floorData") or {}, bid.get("rejectionReason")
    if bid.get("status") == "bidRejected" and floor and not rejected:  # Older Prebid.js.
        rejected, reason = True, reason or _UNDER_FLOOR
    price, currency = bid.get("cpm"), bid.get("currency") or "USD"
    adjusted, floor_currency = floor.get("cpmAfterAdjustments"), floor.get("floorCurrency")
    converts = (floor_currency or currency) != currency
    if rejected and adjusted is not None:
        if converts and bid.get("currency") and (rate := rates.get(currency) or _rate_of(bid)):
            price = float(f"{float(adjusted) / rate:.12g}")
        else:
            price, currency = adjusted, floor_currency or currency
    own = {"mediaType": bid.get("mediaType"), "size": size_of(bid.get("width"), bid.get("height"))}
    return bid.get("adUnitCode"), {
        "bid": bid,
        "bidderCode": bid.get("originalBidder") or bid.get("bidderCode") or bid.get("bidder"),
        "cpm": price,
        "currency": currency,
        "floorValue": floor.get("floorValue"),
        "floorCurrency": floor_currency or currency,
        "cpmAfterAdjustments": adjusted if converts else None,
        "dealId": (deal := bid.get("dealId")),
        "floorDeals": deal and dig(floor, "enforcements", "floorDeals"),
        "accepted": not rejected,
        "rejectionReason": (reason or "unknown") if rejected else None,
        **{key: value for key, value in own.items() if value},
    }


def _by_reason(reason: str) -> BidStanding:
    if not reason:
        return BidStanding.OPEN
    return BidStanding.UNDER_FLOOR if reason == _UNDER_FLOOR.lower() else BidStanding.OUT


def _by_message(message: str) -> BidStanding:
    if message in ("", "bid available", "good", "targetingset", "rendered"):
        return BidStanding.OPEN
    out = ("bid timed out", "bid returned empty or error response", "pending")
    return BidStanding.OUT if message in out else BidStanding.UNKNOWN


def _are_in(source: Source) -> bool:
    names = set(source.columns)
    shapes = [{"eventType", "args"}, {"eventType", "args.auctionId"}, {"events.eventType"}]
    shapes += [{"auctionId", key} for key in ("bidsReceived", "bidsReceived.cpm", "adUnitCodes")]
    holders = {path.steps[0] for path in source.paths.values()}
    return any(
        all(prefix + name in names for name in shape)
        for prefix in ("", *(f"{holder}." for holder in holders))
        for shape in shapes
    )


PRESET = Preset(
    title="Prebid.js",
    priority=40,
    first_price=True,
    signatures=(("adUnitCode", "cpm"), ("bidderCode", "cpm")),
    records=NativeRecords(
        kind="a Prebid.js event",
        are_in=_are_in,
        flatten=_flatten,
        columns=_COLUMNS,
        deferred=_LISTS,
        links=_cached_wins,
        if_empty="Log the auctionEnd events, since only they list the sales that had no bid.",
        key=("auctionId", "run", "adUnitCode"),
        page=("auctionId", "timestamp"),
        are_whole=True,
    ),
    bid=("cpm",),
    floor=("floorValue", "floorData.floorValue", "floor"),
    arm=("arm", "modelVersion", "floorData.modelVersion"),
    skipped=SKIP_COLUMNS["skipped"],
    modifiers={
        "floors deals": (
            *("floorDeals", "enforcements.floorDeals"),
            *("floorData.floorDeals", "floorData.enforcements.floorDeals"),
        ),
        "real bidder": ("originalBidder",),
        "bid in floor currency": ("cpmAfterAdjustments", "floorData.cpmAfterAdjustments"),
        "auction": ("auctionId",),
        "targeted auction": ("latestTargetedAuctionId",),
        "bid status": ("status",),
    },
    standing_columns={
        ("rejectionReason",): _by_reason,
        ("statusMessage",): _by_message,
        ("dealId",): BidStanding.from_deal,
        ("accepted",): BidStanding.from_flag,
    },
    eligible_bids="accepted bids, and those rejected only for being under the floor",
    segments=_SEGMENTS,
    notes=(
        "No floor holds a bid with a dealId, in the log or in a replay, unless floorDeals is set.",
    ),
)
